"""What every stored format shares: atomic writing and a version check."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxme._version import __version__
from jaxme.errors import InputError


@contextmanager
def replacing(path: "str | os.PathLike[str]") -> Iterator[Path]:
    """Yield a temporary path that takes the place of ``path`` only once it is whole and on disk."""
    target = Path(path)
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as handle:
            os.fsync(handle.fileno())
        temporary.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"cannot write {target}: {reason}") from error
    finally:
        if temporary.exists():
            temporary.unlink()


def check_version(found: object, known: int, what: str) -> None:
    """Refuse a format version that this release cannot read."""
    if type(found) is not int or found < 1:
        raise InputError(f"{what} has format_version = {found!r}, which is not a valid version")
    if found > known:
        raise InputError(
            f"{what} has format_version {found}, from a newer jaxme; version {__version__} reads "
            f"up to {known}. Upgrade with: pip install --upgrade jaxme"
        )
