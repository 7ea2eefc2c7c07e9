"""Traced kernels, kept beside JAX's compilation cache.

That cache is keyed by the traced program, so it saves none of the seconds that Python takes to
trace one. These files are keyed by what the trace is made from: the package's source, the versions
and settings of JAX, and the kernel's static arguments and shapes. A damaged one is made again.
"""

import hashlib
import importlib.util
import os
import pickle
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from inspect import isfunction
from pathlib import Path
from typing import Any

import jax
import numpy as np

_PACKAGE = Path(__file__).resolve().parents[1]
_DIGEST_BYTES = 32
#: The settings of JAX that change what a function traces to.
_SETTINGS = ("jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")


def _source_digest() -> str:
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


# Taken now, so that an upgrade under a running process cannot file old traces as new ones.
_SOURCE = _source_digest()


def _spelled(value: Any) -> Any:
    """All that equality compares of a static value. A ``repr`` may be only a summary."""
    if value is None or isinstance(value, bool | int | float | str | np.dtype):
        return value
    if isinstance(value, tuple | list):
        return [_spelled(part) for part in value]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled((value.node_data(), value.children()))
    if isinstance(value, type):
        return value.__module__, value.__qualname__, getattr(value, "_fields", ())
    if is_dataclass(value):
        compared = [getattr(value, each.name) for each in fields(value) if each.compare]
        return _spelled((type(value), compared))
    # Only a function of the package itself, and no closure, is known by its name.
    name = f"{value.__module__}.{value.__qualname__}" if isfunction(value) else ""
    if name.startswith("jaxme.") and "<" not in name:
        return name
    raise TypeError(f"{value!r} cannot be part of a key")


def _path(signature: Any, platform: str) -> Path | None:
    """None if nothing is kept: without a local cache, or if the signature cannot be spelled out."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    caching = folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]
    if not (caching and __file__.endswith(".py") and importlib.util.find_spec("flatbuffers")):
        return None
    settings = [jax.config.values.get(key) for key in _SETTINGS]
    try:
        origin = _SOURCE, jax.__version__, np.__version__, settings, platform, _spelled(signature)
    except TypeError:
        return None
    return Path(folder, "jaxme-traces", hashlib.sha256(repr(origin).encode()).hexdigest())


def _read(path: Path) -> tuple[Any, Any] | None:
    with suppress(OSError):
        content = path.read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() == digest:
            program, result_tree = pickle.loads(body)
            return jax.export.deserialize(program), result_tree
    return None


def _write(path: Path, exported: Any, result_tree: Any) -> None:
    """All or nothing. A cache that cannot be written only costs time."""
    body = pickle.dumps((exported.serialize(), result_tree))
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, path)


def traced(
    signature: Any, fn: Callable[..., Any], leaves: list[Any], platform: str
) -> tuple[Callable[..., Any], Any]:
    """``fn(*leaves)`` as a function that returns a flat list, and the tree of those results."""
    path = _path(signature, platform)
    if path is not None and (kept := _read(path)) is not None:
        return kept[0].call, kept[1]
    trees = []

    def flat_fn(*arrays: Any) -> list[Any]:
        results, tree = jax.tree.flatten(fn(*arrays))
        trees.append(tree)
        return results

    jitted = jax.jit(flat_fn)
    jitted.trace(*leaves)
    if path is not None:
        # A user's function may call what JAX cannot export. It is then traced in every run.
        with suppress(ValueError, NotImplementedError):
            exported = jax.export.export(jitted)(*leaves)
            _write(path, exported, trees[0])
            return exported.call, trees[0]
    return jitted, trees[0]
