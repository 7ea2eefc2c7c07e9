"""A run that saves each chunk as it finishes, and so can be killed and continued."""

import glob
import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pyarrow as pa
import pyarrow.parquet as pq

from jaxme.density.weights import Columns
from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.io.weights import to_table


class Store:
    """The finished chunks of one run, in a folder beside its output."""

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        text, record = json.dumps(identity, sort_keys=True), self.folder / "run.json"
        self._prefix = hashlib.sha256(text.encode()).hexdigest()[:16]
        if record.exists() and (earlier := record.read_text()) != text:
            if not overwrite:
                raise InputError(
                    f"{self.folder} holds an unfinished run with different "
                    f"{_changes(earlier, text)}. Repeat that run's command to finish it, "
                    "or pass --overwrite to discard it"
                )
            self.remove()
        self.folder.mkdir(exist_ok=True)
        with replacing(record) as temporary:
            temporary.write_text(text)

    def _path(self, number: int) -> Path:
        return self.folder / f"{self._prefix}-{number:07d}.parquet"

    def read(self, number: int) -> pa.Table:
        with pq.ParquetFile(self._path(number), page_checksum_verification=True) as file:
            return file.read(use_threads=False)

    def has(self, number: int) -> bool:
        """Whether the chunk is there and whole."""
        with suppress(OSError, pa.ArrowException):
            return len(self.read(number)) > 0
        return False

    def save(self, number: int, columns: Columns) -> None:
        with replacing(self._path(number)) as temporary:
            pq.write_table(
                to_table(columns), temporary, use_dictionary=False, write_page_checksum=True
            )

    def remove(self) -> None:
        shutil.rmtree(self.folder)


def _changes(earlier: str, now: str) -> str:
    with suppress(ValueError, AttributeError):
        before, after = json.loads(earlier), json.loads(now)
        return ", ".join(key for key in after if before.get(key) != after[key]) or "settings"
    return "settings"


@contextmanager
def claim(output: Path, overwrite: bool) -> Iterator[None]:
    """Be the only run aimed at ``output``. The system frees the lock however the process ends."""
    if not output.parent.is_dir() or output.is_dir():
        raise InputError(f"cannot write {output}: it must be a file in a folder that exists")
    lock = filelock.FileLock(output.with_name(f".{output.name}.lock"))
    try:
        with lock.acquire(timeout=0):
            if output.exists() and not overwrite:
                raise InputError(f"{output} already exists; pass --overwrite to replace it")
            for leftover in output.parent.glob(glob.escape(f".{output.name}.") + "*.tmp"):
                leftover.unlink()
            yield
    except filelock.Timeout:
        raise InputError(
            f"another run is writing {output}; wait for it, or choose another name"
        ) from None
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror or error}") from error
