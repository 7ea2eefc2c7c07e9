"""Paths, globs and arrays to chunks of raw events. Content, not the name, gives the format."""

import glob
import os
import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from jaxme.detector.events import Events
from jaxme.detector.raw import as_raw
from jaxme.errors import InputError
from jaxme.io.events.chunk import Chunk
from jaxme.io.events.delimited import csv_table
from jaxme.io.events.layouts import known_names
from jaxme.io.events.lhco import EVENT_LINE, lhco_chunks
from jaxme.io.events.lhe import lhe_chunks
from jaxme.io.events.mapping import table_chunks
from jaxme.io.events.root import root_table
from jaxme.io.events.tables import memory_table, parquet_table
from jaxme.io.events.text import first_bytes, numbered_lines
from jaxme.settings.input import Input

_SNIFFED_LINES = 20_000
_UNREAD = {b"PK\x03\x04": "a zip archive or workbook", b"\x89HDF": "an HDF5 file"}


def expand(source: Any) -> list[Any]:
    """A flat list of existing files and objects in memory. Globs expand in sorted order."""
    if isinstance(source, list | tuple):
        if not source:
            raise InputError("the list of event files is empty")
        return [item for part in source for item in expand(part)]
    if not isinstance(source, str | os.PathLike):
        return [source]
    name = os.path.expanduser(source)
    paths = [name] if os.path.exists(name) else sorted(glob.glob(name, recursive=True))
    if not paths:
        raise InputError(f"{name}: no such file")
    for path in paths:
        if not os.path.isfile(path):
            raise InputError(f"{path} is not a regular file. Name files, or a glob such as *.root.")
    return [Path(path) for path in paths]


def chunks(source: Any, settings: Input) -> Iterator[Chunk]:
    """The events of one file or object in memory."""
    if isinstance(source, Events):
        return iter([Chunk(as_raw(source))] if len(source) else [])
    if not isinstance(source, Path):
        return table_chunks(memory_table(source), settings)
    match _format(source):
        case "lhe":
            return lhe_chunks(source)
        case "lhco":
            return lhco_chunks(source, settings)
        case "root":
            return table_chunks(root_table(source, settings.tree), settings)
        case "parquet":
            return table_chunks(parquet_table(source), settings)
    return table_chunks(csv_table(source, known_names(settings)), settings)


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
        if re.match(r"(<\?xml.*?\?>\s*)?<LesHouchesEvents", line, re.IGNORECASE):
            return "lhe"
        if EVENT_LINE.match(line):
            return "lhco"
    return "csv"
