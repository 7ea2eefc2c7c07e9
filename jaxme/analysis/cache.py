"""What an analysis has computed, found again by content. All of it may be deleted at any time."""

import hashlib
import json
import shutil
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import numpy as np

from jaxme._version import __version__
from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Arrays
from jaxme.settings import model_settings

#: Raise it when the same inputs would give other contents.
_REVISION = 4
_PROGRESS = "progress"
Kept = TypeVar("Kept")
Lists = Mapping[str, Sequence[tuple[Any, ...]]]


def digest(*parts: Any) -> str:
    """A name for arrays and for whatever JSON can hold."""
    found = hashlib.sha256(f"{__version__} {_REVISION}".encode())
    for part in parts:
        if isinstance(part, np.ndarray):
            found.update(f"{part.dtype} {part.shape}".encode())
            found.update(part.tobytes())
        else:
            found.update(json.dumps(part, sort_keys=True).encode())
    return found.hexdigest()[:24]


def theory_digest(theory: BoundTheory) -> str:
    settings = model_settings(theory.config, "grid", "integration")
    own = (
        theory.programs,
        theory.identity.fingerprints,
        [asdict(each) for each in theory.parameters],
    )
    return digest(theory.identity.revision, theory.identity.pdf, settings, own)


def kept(
    path: Path,
    make_fn: Callable[[], Kept],
    save_fn: Callable[[Kept, Path], None],
    load_fn: Callable[[Path], Kept],
) -> Kept:
    """What ``path`` holds. If it is absent or damaged, it is made first."""
    if path.exists():
        with suppress(InputError, OSError, ValueError, EOFError, BadZipFile):
            return load_fn(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    save_fn(make_fn(), path)
    return load_fn(path)


def save_json(value: Any, path: Path) -> None:
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(value, indent=1), "utf-8")


def load_json(path: Path) -> Any:
    return json.loads(path.read_text("utf-8"))


def save_arrays(arrays: Arrays, path: Path) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def load_arrays(path: Path) -> Arrays:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
        return dict(arrays)


def kept_lists(path: Path, make_fn: Callable[[], Lists]) -> Lists:
    """``kept`` for lists of records, whose fields are arrays of the same shapes in each list."""

    def save_fn(lists: Lists, path: Path) -> None:
        fields = {name: zip(*records, strict=True) for name, records in lists.items()}
        arrays = {f"{name} {i}": np.array(a) for name in lists for i, a in enumerate(fields[name])}
        save_arrays(arrays, path)

    def load_fn(path: Path) -> Lists:
        fields = defaultdict(list)
        for key, array in load_arrays(path).items():
            fields[key.rpartition(" ")[0]].append(array)
        return {name: list(zip(*arrays, strict=True)) for name, arrays in fields.items()}

    return kept(path, make_fn, save_fn, load_fn)


def progress_folder(cache: Path, *parts: Any) -> Path:
    """For the slices that a step has finished."""
    return cache / _PROGRESS / digest(*parts)


def clear_progress(cache: Path) -> None:
    """Once the analysis is written."""
    shutil.rmtree(cache / _PROGRESS, ignore_errors=True)
