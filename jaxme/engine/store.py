"""Compiled kernels, kept in the folder of JAX's compilation cache.

That cache is keyed by the traced program, so it saves none of the seconds of tracing. Here a kernel
is filed by its program too, but a second, small file leads to it from its origin (``digests``). So
a later run traces nothing, and an upgrade compiles only what it changed. A damaged file is made
again.
"""

import copyreg
import hashlib
import math
import os
import pickle
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib.version
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from jaxme.engine.digests import digest_of, origin_digest, program_digest
from jaxme.machine import processor
from jaxme.qmc.fusion import compiler_options

#: Raise it when files that are already stored must not be loaded.
_FORMAT = 2
_DIGEST_BYTES = 32
#: Stands in the file of a kernel that JAX could not serialise.
_LEFT_TO_JAX = "left to JAX"
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"
#: The settings of JAX that change the code made from one program. A version may lack some.
_COMPILER_SETTINGS = (
    "jax_disable_most_optimizations",
    "jax_optimization_level",
    "jax_exec_time_optimization_effort",
    "jax_memory_fitting_level",
    "jax_memory_fitting_effort",
)
_compiling = threading.Lock()


class Program(NamedTuple):
    """A compiled function from a flat list of arrays to another, and the tree of those results."""

    run: Callable[..., list[Any]]
    result_tree: Any


def find_or_compile(
    signature: Any, fn: Callable[..., Any], leaves: list[Any], spent: list[int], device: Any
) -> Program:
    """``fn(*leaves)`` for the current device. ``signature`` is all that its trace depends on."""
    folder = _folder(device)
    origin = origin_digest((signature, spent))
    if folder and origin and (entry := _read(folder / origin)):
        name, result_tree = entry
        if run := _load(_read(folder / name), device):
            return Program(run, result_tree)

    trees = []

    def jaxme_kernel(*arrays: Any) -> list[Any]:
        results, tree = jax.tree.flatten(fn(*arrays))
        trees.append(tree)
        return results

    traced = jax.jit(jaxme_kernel, donate_argnums=spent).trace(*leaves)
    lowered = traced.lower()
    text = lowered.as_text()
    # LAPACK and callbacks, which a user's function may call, are only set up by the lowering.
    if folder is None or "custom_call" in text:
        return Program(lowered.compile(compiler_options(device.platform)), trees[0])
    name = program_digest(traced, text)
    run = _kept_or_compiled(folder / name, lowered, device)
    if origin:
        _write(folder / origin, (name, trees[0]))
    return Program(run, trees[0])


def _kept_or_compiled(path: Path, lowered: Any, device: Any) -> Any:
    options = compiler_options(device.platform)
    kept = _read(path)
    if kept == _LEFT_TO_JAX:
        return lowered.compile(options)
    if run := _load(kept, device):
        return run
    with _outside_jax_cache():
        run = lowered.compile(options)
    try:
        with _keeping_default_layout():
            _write(path, serialize(run))
    except (ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        _write(path, _LEFT_TO_JAX)
    return run


@contextmanager
def _outside_jax_cache() -> Iterator[None]:
    """A kernel that JAX loads from its cache is serialised without its code, so none may enter."""
    with _compiling:
        before = jax.config.values[_LEAST_TIME]
        jax.config.update(_LEAST_TIME, math.inf)
        try:
            yield
        finally:
            jax.config.update(_LEAST_TIME, before)


def _default_layout() -> Any:
    """The memory layout in an ordinary array's type, or None where JAX's types have none."""
    return getattr(jax.core.ShapedArray((), "float32"), "layout", None)


@contextmanager
def _keeping_default_layout() -> Iterator[None]:
    """Pickle that layout as a reference.

    JAX 0.12 compares it by identity but pickles a copy. A loaded kernel's results would then have
    types unlike any other array's, and a loop that carries them could not be traced.
    """
    layout = _default_layout()
    with _compiling:
        if pickle.loads(pickle.dumps(layout)) == layout:
            yield
            return
        copyreg.pickle(type(layout), lambda _: (_default_layout, ()))
        try:
            yield
        finally:
            del copyreg.dispatch_table[type(layout)]


def _folder(device: Any) -> Path | None:
    """One for each compiler and device, and None without a local cache."""
    cache = jax.config.values["jax_compilation_cache_dir"]
    if not cache or "://" in cache or not jax.config.values["jax_enable_compilation_cache"]:
        return None
    versions = jax.__version__, jaxlib.version.__version__, device.client.platform_version
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    flags += [jax.config.values.get(name) for name in _COMPILER_SETTINGS]
    hardware = processor(), device.platform, device.device_kind, device.id
    target = digest_of(_FORMAT, versions, flags, compiler_options(device.platform), hardware)
    return Path(cache, f"jaxme-{target[:16]}")


def _load(kept: Any, device: Any) -> Any:
    """None if there is nothing to load, or the device refuses it."""
    if kept is None or kept == _LEFT_TO_JAX:
        return None
    code, argument_tree, result_tree = kept
    with suppress(jax.errors.JaxRuntimeError):
        return deserialize_and_load(code, argument_tree, result_tree, device.client, [device])
    return None


def _read(path: Path) -> Any:
    """None unless the file is whole."""
    with suppress(OSError):
        content = path.read_bytes()
        digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
        if hashlib.sha256(body).digest() == digest:
            return pickle.loads(body)
    return None


def _write(path: Path, value: Any) -> None:
    """All or nothing. A cache that cannot be written only costs time."""
    body = pickle.dumps(value)
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            os.replace(draft, path)
