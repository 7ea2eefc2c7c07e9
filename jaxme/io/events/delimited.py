"""CSV as people save it: any common separator, with titles, comments and blank rows."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path

import pyarrow as pa

from jaxme.errors import InputError
from jaxme.io.events.chunk import CHUNK_EVENTS
from jaxme.io.events.tables import Batch, Table, plain_name
from jaxme.io.limits import MAX_LINE_LENGTH
from jaxme.io.text import numbered_lines

MAX_PREAMBLE_LINES = 1000
_SEPARATORS = ",;\t| "
_MIN_COLUMNS = 8
_BATCH_CHARACTERS = 2**24
_DECIMAL = {mark: re.compile(rf"\d\{mark}\d+([eEdD][-+]?\d+)?\]?\s*$") for mark in ".,"}
_UNIT = re.compile(r"\W*([^\W\d]\S{0,11})?\W*")

Row = tuple[int, list[str]]


def csv_table(path: Path, known: Iterable[str]) -> Table:
    """A delimited text file. ``known`` column names tell its header from a title."""
    header_line, separator, names = _find_header(path, {plain_name(name) for name in known})

    def batches(wanted: list[str]) -> Iterator[Batch]:
        rows = _rows(path, header_line, separator, names)
        places = [names.index(name) for name in wanted]
        decimal_comma = None
        while part := _next_rows(rows, places):
            cells = list(zip(*(row for _, row in part), strict=True))
            if decimal_comma is None:
                decimal_comma = _uses_decimal_comma([column[:200] for column in cells])
            columns = {n: pa.array(c, pa.string()) for n, c in zip(wanted, cells, strict=True)}
            yield Batch(str(path), columns, [line for line, _ in part], True, decimal_comma)

    return Table(str(path), names, batches)


def _next_rows(rows: Iterator[Row], places: list[int]) -> list[Row]:
    """The wanted cells of the next batch, which ends early if they are long."""
    part, characters = [], 0
    for number, cells in islice(rows, CHUNK_EVENTS):
        kept = [cells[place] for place in places]
        part.append((number, kept))
        characters += sum(map(len, kept))
        if characters > _BATCH_CHARACTERS:
            break
    return part


def _split(line: str, separator: str) -> list[str]:
    line = line.strip() if separator == " " else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _find_header(path: Path, known: set[str]) -> tuple[int, str, list[str]]:
    """The line and separator that give the most known names; of equals, the last line."""
    best: tuple[tuple[int, bool], int, str, list[str]] | None = None
    for number, line in islice(numbered_lines(path), MAX_PREAMBLE_LINES):
        splits = [(separator, _split(line, separator)) for separator in _SEPARATORS]
        for separator, cells in reversed(splits):
            hits = sum(plain_name(cell) in known for cell in cells)
            score = (hits, hits > 0 and not line.startswith("#"))
            if hits and (best is None or score >= best[0]):
                best = score, number, separator, cells
        numeric = max(
            sum(bool(re.match(r"\[?[-+]?\.?\d", c)) for c in cells) for _, cells in splits
        )
        if best and best[0][0] > 1 and numeric >= _MIN_COLUMNS and not line.startswith("#"):
            break
    if best is None:
        raise InputError(
            f"{path} is not Parquet, ROOT, LHE or LHCO, and its first {MAX_PREAMBLE_LINES} lines "
            "have no CSV header with a column such as lepton_pt. Add the header, or name your "
            "columns under [input.columns]."
        )
    _, number, separator, names = best
    names = [
        name.strip() for name in (names[1:] if names[0] == "#" and separator == " " else names)
    ]
    while not names[-1]:
        names.pop()
    return number, separator, names


def _rows(path: Path, header_line: int, separator: str, names: list[str]) -> Iterator[Row]:
    """Data rows as wide as the header, with their line numbers. A row of units is skipped."""
    number, complete, inside_row = header_line, True, False
    length = 0

    def lines() -> Iterator[str]:
        nonlocal number, complete, inside_row, length
        for index, line in islice(numbered_lines(path), header_line, None):
            if not inside_row:
                if line.lstrip().startswith("#") and not re.match(r"#(N/A|\w+[!?]|DIV/0!)", line):
                    continue
                number = index
                length = 0
            length += len(line)
            if length > MAX_LINE_LENGTH + 1:
                raise csv.Error(f"longer than the limit of {MAX_LINE_LENGTH} characters")
            complete, inside_row = line.endswith("\n"), True
            yield line.strip() if separator == " " else line

    try:
        for cells in csv.reader(lines(), delimiter=separator, skipinitialspace=True):
            inside_row = False
            if not "".join(cells).strip() or [c.strip() for c in cells] == names:
                continue
            if number == header_line + 1 and all(map(_UNIT.fullmatch, cells)):
                continue
            if len(cells) != len(names):
                cells = _fit(f"{path}, row {number}", cells, names, complete)
            yield number, cells
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Is a quote left open?") from error


def _fit(where: str, cells: list[str], names: list[str], complete: bool) -> list[str]:
    """Allow empty cells after the last column, and rows that stop before their absent jets."""
    if len(cells) > len(names):
        if "".join(cells[len(names) :]).strip():
            raise InputError(
                f"{where}: {len(cells)} cells, but the header ends at column {len(names)}, "
                f"{names[-1]}. Look for a stray separator or an unquoted decimal comma."
            )
        return cells[: len(names)]
    omitted = [plain_name(name) for name in names[len(cells) :]]
    jets_only = all(re.match(r"jet\d+_", name) for name in omitted)
    if not (
        complete and jets_only and re.search(r"_(pt|px|role|source|parton_energy)$", omitted[0])
    ):
        raise InputError(
            f"{where}, column {names[len(cells)]}: the row ends after {len(cells)} of "
            f"{len(names)} cells. The file is truncated, or this line is not an event: "
            "start a comment with #."
        )
    return cells + [""] * len(omitted)


def _uses_decimal_comma(columns: list[tuple[str, ...]]) -> bool:
    counts = {
        mark: sum(bool(pattern.search(cell)) for column in columns for cell in column)
        for mark, pattern in _DECIMAL.items()
    }
    return counts[","] > counts["."]
