"""Paths, globs and arrays to chunks of raw events. Content, not the name, gives the format."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from jaxme.detector.events import Events
from jaxme.detector.raw import as_raw
from jaxme.errors import InputError
from jaxme.io.events.chunk import Chunk
from jaxme.io.events.delimited import csv_table
from jaxme.io.events.layouts import known_names
from jaxme.io.events.lhco import EVENT_LINE, lhco_chunks
from jaxme.io.events.lhe import lhe_chunks
from jaxme.io.events.mapping import table_chunks
from jaxme.io.events.requirements import own_conditions
from jaxme.io.events.root import root_table
from jaxme.io.events.tables import memory_table, parquet_table
from jaxme.io.text import first_bytes, numbered_lines
from jaxme.settings.input import Input

_SNIFFED_LINES = 20_000
_UNREAD = {b"PK\x03\x04": "a zip archive or workbook", b"\x89HDF": "an HDF5 file"}


class NamedColumns(Protocol):
    """A dict of arrays, a data frame, a pyarrow table, or an awkward or NumPy record array."""

    def __getitem__(self, name: Any, /) -> Any: ...


EventSource = str | os.PathLike[str] | Events | NamedColumns | Sequence["EventSource"]


class EventFile(NamedTuple):
    """An existing file, and the tree that was named after it as in file.root:tree."""

    path: Path
    tree: str = ""

    def __str__(self) -> str:
        return f"{self.path}:{self.tree}" if self.tree else str(self.path)


def expand(source: Any) -> list[Any]:
    """A flat list of ``EventFile`` and objects in memory. Globs expand in sorted order."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("the list of event files is empty")
        return [item for part in source for item in expand(part)]
    if not isinstance(source, str | os.PathLike):
        return [source]
    name = os.path.expanduser(source)
    paths, tree = _matches(name), ""
    if not paths and ":" in name:
        pattern, _, tree = name.rpartition(":")
        paths = _matches(pattern)
    if not paths:
        raise InputError(f"{name}: no such file")
    for path in paths:
        if not os.path.isfile(path):
            raise InputError(f"{path} is not a regular file. Name files, or a glob such as *.root.")
    return [EventFile(Path(path), tree) for path in paths]


def _matches(name: str) -> list[str]:
    return [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))


def chunks(source: Any, settings: Input, extras: Sequence[str] = ()) -> Iterator[Chunk]:
    """The events of one file or object in memory. ``extras`` are further columns to read."""
    if isinstance(source, Events):
        return iter([Chunk(as_raw(source))] if len(source) else [])
    if not isinstance(source, EventFile):
        return table_chunks(memory_table(source), settings, extras)
    path, kind = source.path, _format(source.path)
    if source.tree and kind != "root":
        raise InputError(f"{path} is not a ROOT file, so it has no tree {source.tree!r}")
    required = [key for key, own in own_conditions(settings).items() if own]
    if required and kind in ("lhe", "lhco"):
        raise InputError(
            f"{path} is an {kind.upper()} file, which has no columns for input.require."
            f'{required[0]}. Set that to "none" for it'
        )
    match kind:
        case "lhe":
            return lhe_chunks(path, extras)
        case "lhco" if extras:
            raise InputError(f"{path} is an LHCO file, which has no {extras[0]}")
        case "lhco":
            return lhco_chunks(path, settings)
        case "root":
            return table_chunks(root_table(path, source.tree or settings.tree), settings, extras)
        case "parquet":
            return table_chunks(parquet_table(path), settings, extras)
    return table_chunks(csv_table(path, known_names(settings)), settings, extras)


def _format(path: Path) -> str:
    start = first_bytes(path)
    if not start:
        raise InputError(f"{path} is empty")
    for magic, kind in _UNREAD.items():
        if start.startswith(magic):
            raise InputError(f"{path} is {kind}. Unpack it, or save the events as CSV or Parquet.")
    if start.startswith((b"PAR1", b"root\0")):
        with path.open("rb") as file:
            if file.read(4) != start[:4]:
                raise InputError(f"{path} is a compressed ROOT or Parquet file. Decompress it.")
        return "parquet" if start.startswith(b"PAR1") else "root"
    lines = (line.strip() for _, line in islice(numbered_lines(path), _SNIFFED_LINES))
    for line in islice((line for line in lines if line and not line.startswith("#")), 100):
        if re.match(r"<(\?xml|!--|!DOCTYPE LesHouches|LesHouchesEvents)", line, re.IGNORECASE):
            return "lhe"
        if EVENT_LINE.match(line):
            return "lhco"
    return "csv"
