"""Room on disk for what a run cannot hold in memory."""

import os
import pickle
import tempfile
import weakref
from pathlib import Path
from typing import Any

from jaxme.errors import InputError


class Spool:
    """Its file has no name, and goes with this object or with the process, however that ends."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder or tempfile.gettempdir()
        try:
            self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
        except OSError as error:
            raise self._refusal(error) from None
        weakref.finalize(self, self._file.close)

    def _refusal(self, error: OSError) -> InputError:
        return InputError(f"cannot write the selected events to {self._folder}: {error.strerror}")

    def put(self, value: Any) -> int:
        """Returns its place."""
        place = self._file.seek(0, os.SEEK_END)
        try:
            pickle.dump(value, self._file, protocol=5)
            self._file.flush()
        except OSError as error:
            raise self._refusal(error) from None
        return place

    def get(self, place: int) -> Any:
        self._file.seek(place)
        return pickle.load(self._file)
