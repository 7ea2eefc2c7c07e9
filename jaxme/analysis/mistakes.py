"""Gathering a user's mistakes, so that one run reports them all."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxme.errors import InputError


class Mistakes:
    """Those of one analysis file."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.found: list[str] = []

    def add(self, where: str, text: str) -> None:
        line = f"{where}: {text}" if where else text
        if line not in self.found:
            self.found.append(line)

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Note an ``InputError``, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.add(where, str(error))

    def report(self) -> None:
        """Raise them, if there are any."""
        if self.found:
            lines = "".join("\n- " + line.replace("\n", "\n  ") for line in self.found)
            raise InputError(f"{self.path} has {len(self.found)} mistake(s):{lines}")
