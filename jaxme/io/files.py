"""What every stored format shares: safe, atomic writing and a version check."""

import errno
import glob
import hashlib
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxme._version import __version__
from jaxme.errors import InputError


def as_path(key: str, value: object) -> Path:
    """An argument that names a file."""
    if not isinstance(value, str | os.PathLike) or not Path(value).name:
        raise InputError(f"{key} must name a file, and is {repr(value)[:60]}")
    return Path(value)


def sha256_of(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def refuse_input(path: Path, inputs: Iterable[object]) -> None:
    """Refuse an output that is among these paths, globs and trees, or lists of them."""
    for each in inputs:
        if isinstance(each, list | tuple):
            refuse_input(path, each)
        elif isinstance(each, str | os.PathLike) and path.exists():
            text = os.path.expanduser(each)
            patterns = text, text.rpartition(":")[0]
            named = (n for p in patterns for n in (p, *glob.glob(p, recursive=True)))
            if any(os.path.exists(name) and path.samefile(name) for name in named):
                raise InputError(f"{path} is also an input; choose another name for the output")


def refuse_weight_file(path: Path) -> None:
    """Its integrals may have taken days, so only other weights replace it."""
    metadata = None
    if path.is_file():
        import pyarrow.parquet as pq  # slow to import, and the help never needs it

        with suppress(OSError, ValueError):
            metadata = pq.read_schema(path).metadata
    if metadata and b"jaxme" in metadata:
        raise InputError(f"{path} is a weight file; choose another name, or delete it first")


@contextmanager
def replacing(path: "str | os.PathLike[str]", weights: bool = False) -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` only once it is whole and on disk."""
    target = as_path("the path", path)
    if not weights:
        refuse_weight_file(target)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as handle:
            os.fsync(handle.fileno())
        temporary.replace(target)
        _sync_folder(target.parent)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {target}: {reason}") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _sync_folder(folder: Path) -> None:
    """Put a rename on disk. Until then a crash can undo it, yet keep a deletion that came later."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folder, and a drop folder cannot be read
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


def check_version(found: object, known: int, what: str) -> None:
    """Refuse a format version that this release cannot read."""
    if type(found) is not int or found < 1:
        raise InputError(f"{what} has format_version = {found!r}, which is not a valid version")
    if found > known:
        raise InputError(
            f"{what} has format_version {found}, from a newer jaxme; version {__version__} reads "
            f"up to {known}. Upgrade with: pip install --upgrade jaxme"
        )


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
