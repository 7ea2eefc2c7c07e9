"""A run that saves each chunk as it finishes, and so can be killed and continued."""

import hashlib
import json
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.io.weights import to_table
from jaxme.processes.identity import Identity, code_differences
from jaxme.run.workers import Finished

FINGERPRINTS = "functions"


class Store:
    """The finished chunks of one run, in a folder beside its output."""

    def __init__(self, output: Path, identity: dict[str, Any], overwrite: bool) -> None:
        self.folder = output.with_name(output.name + ".partial")
        text = json.dumps(identity, sort_keys=True)
        record = self.folder / "run.json"
        if record.exists():
            earlier = record.read_text(errors="replace")
            if not (changes := _changes(earlier, text)):
                text = earlier
            elif overwrite:
                self.remove()
            else:
                raise InputError(
                    f"{self.folder} holds an unfinished run with different {', '.join(changes)}. "
                    "Repeat that run's command to finish it, or pass --overwrite to discard it"
                )
        self._prefix = hashlib.sha256(text.encode()).hexdigest()[:16]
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

    def jax_version(self, number: int) -> str:
        """The version of JAX that computed the chunk."""
        metadata = pq.read_schema(self._path(number)).metadata or {}
        return metadata.get(b"jax_version", b"unknown").decode()

    def save(self, chunk: Finished) -> None:
        table = to_table(chunk.columns).replace_schema_metadata({"jax_version": chunk.jax_version})
        with replacing(self._path(chunk.number)) as temporary:
            pq.write_table(table, temporary, use_dictionary=False, write_page_checksum=True)

    def remove(self) -> None:
        shutil.rmtree(self.folder)


def _changes(earlier: str, now: str) -> list[str]:
    """What differs between two runs' identities. Fingerprints may differ by their rounding."""
    after = json.loads(now)
    with suppress(ValueError, AttributeError, TypeError, KeyError):
        before = json.loads(earlier)
        code = [Identity(fingerprints=each.pop(FINGERPRINTS)) for each in (before, after)]
        keys = [key for key in after if before.get(key) != after[key]]
        return keys + code_differences(*code)
    return ["settings, or version of jaxme"]
