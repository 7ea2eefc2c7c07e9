"""Removing entries of JAX's compilation cache that a kill or a full disk cut short.

JAX writes an entry in place and never overwrites one, so it would warn and compile again in every
later run. An entry is one compressed stream, and is whole if that stream unpacks to its end.
"""

import importlib
import json
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path

from jaxme.errors import InputError
from jaxme.io.files import replacing

#: Lists the entries found whole, with their size and time, so that each is unpacked only once.
_LEDGER = ".jaxme-checked.json"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


@cache
def repair_cache(folder: str | None) -> None:
    """Once per process. An entry that another process is still writing is only compiled again."""
    if not folder:
        return
    ledger = Path(folder) / _LEDGER
    known: object = {}
    with suppress(OSError, ValueError):
        known = json.loads(ledger.read_text())
    whole = {}
    for entry in Path(folder).glob("*-cache"):
        with suppress(OSError):
            status = entry.stat()
            stamp = [status.st_size, status.st_mtime_ns]
            checked = isinstance(known, dict) and known.get(entry.name) == stamp
            if checked or _is_whole(entry.read_bytes()):
                whole[entry.name] = stamp
            else:
                entry.unlink()
                entry.with_name(entry.name.removesuffix("cache") + "atime").unlink(missing_ok=True)
    if whole != known:
        with suppress(InputError), replacing(ledger) as temporary:
            temporary.write_text(json.dumps(whole))


def _is_whole(content: bytes) -> bool:
    """JAX packs with Zstandard where that is installed, and otherwise with zlib."""
    libraries = ("compression.zstd", "zstandard") if content.startswith(_ZSTD_MAGIC) else ("zlib",)
    for name in libraries:
        with suppress(ImportError):
            library = importlib.import_module(name)
            try:
                return bool(library.decompress(content))
            except getattr(library, "ZstdError", zlib.error):
                return False
    return True  # Another installation wrote it, and only that one can tell.
