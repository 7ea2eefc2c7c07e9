"""Columns of any type to numbers, with a message for the first cell that is not one."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxme.detector.events import ROLE_NAMES
from jaxme.errors import InputError
from jaxme.io.events.chunk import pad
from jaxme.io.events.spreadsheet import unprotect
from jaxme.io.events.tables import Batch
from jaxme.io.limits import MAX_OBJECTS, MAX_TEXT
from jaxme.io.text import plain_numbers

_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", "--", "\\n"}
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), 1.0) | dict.fromkeys(
    ("false", "f", "no", "n"), 0.0
)
_LISTS = pa.ListArray | pa.LargeListArray | pa.FixedSizeListArray
_MAX_NUMBER_TEXT = 64
_INTEGER = re.compile(r"(0|-?[1-9]\d{0,18})([.,]0*)?")


def _is_text(array: pa.Array) -> bool:
    return array.type in (pa.string(), pa.large_string(), pa.string_view())


def _decoded(batch: Batch, name: str, array: pa.Array, rows: np.ndarray, limit: int) -> pa.Array:
    """The plain values. A text of over ``limit`` characters is refused before it is copied."""
    array = array.storage if isinstance(array, pa.ExtensionArray) else array
    coded = isinstance(array, pa.DictionaryArray)
    values = array.dictionary if coded else array
    if _is_text(values):
        lengths = pc.utf8_length(values.cast(pa.large_string()))
        lengths = (lengths.take(array.indices) if coded else lengths).fill_null(0).to_numpy()
        if lengths.max(initial=0) > limit:
            problem = f"{lengths.max()} characters, above the limit of {limit}"
            raise batch.error(rows[lengths.argmax()], name, problem)
    elif pa.types.is_binary(values.type) or pa.types.is_large_binary(values.type):
        raise InputError(f"{batch.source}: column {name} holds bytes, not numbers or text")
    return array.dictionary_decode() if coded else array


def _listed(batch: Batch, name: str) -> pa.Array:
    """The column, as lists if its texts are lists such as "[1.5, 2]" or "[1.5 2]"."""
    array = batch.columns[name]
    if not (_is_text(array) and batch.from_text and pc.any(pc.starts_with(array, "[")).as_py()):
        return array
    separator = r"[;\s]+|,\s+" if batch.decimal_comma else r"[,;\s]+"
    lists = []
    for row, text in enumerate(array.to_pylist()):
        if text.strip() and not re.fullmatch(r"\[[^][]*\]\s*", text):
            raise batch.error(row, name, f"{text[:40]!r} is not a list in square brackets")
        items = [item for item in re.split(separator, text.strip(" []")) if item]
        _check_count(batch, name, row, len(items))
        lists.append(items)
    return pa.array(lists, pa.list_(pa.string()))


def _check_count(batch: Batch, name: str, row: int, count: int) -> None:
    if count > MAX_OBJECTS:
        problem = f"{count} objects in one event, above the limit of {MAX_OBJECTS}"
        raise batch.error(row, name, problem)


def _flat(batch: Batch, name: str) -> tuple[np.ndarray | None, pa.Array, np.ndarray]:
    """Each event's count if the column holds lists, all its values, and the row of each."""
    rows = np.arange(len(batch.columns[name]))
    array = _decoded(batch, name, _listed(batch, name), rows, MAX_TEXT)
    if not isinstance(array, _LISTS):
        return None, array, rows
    counts = pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64)
    _check_count(batch, name, int(counts.argmax()), counts.max())
    rows = rows.repeat(counts)
    return counts, _decoded(batch, name, array.flatten(), rows, _MAX_NUMBER_TEXT), rows


def _number(text: str, decimal_comma: bool, flag: bool) -> float:
    text = text.strip().lower()
    if text in _MISSING:
        return np.nan
    if flag and text in _FLAGS:
        return _FLAGS[text]
    mark, group = (",", ".") if decimal_comma else (".", ",")
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{group}' \xa0\u202f]\d{{3}})+[{mark}]\d*", text):
        text = re.sub(rf"[{group}' \xa0\u202f]", "", text)
    if group in text and not re.fullmatch(r"[-+]?\d+\.0", text):
        raise ValueError(f"is not a number with this file's decimal mark, {mark!r}")
    with suppress(ValueError):
        if "_" not in text:
            return float(plain_numbers(text.replace(mark, ".")))
    raise ValueError("is not a number")


NO_SUCH_ROLE = "is not a role: use b_lep, b_had, light, b_top, b_antitop or an empty cell"


def _role(text: str) -> float:
    text = text.strip().lower()
    if text in _MISSING:
        return 0
    if text not in ROLE_NAMES:
        raise ValueError(NO_SUCH_ROLE)
    return ROLE_NAMES.index(text)


def _convert(batch: Batch, name: str, array: pa.Array, rows: np.ndarray, kind: str) -> np.ndarray:
    """Flat cells as float64; ``rows`` gives each cell's row."""
    if not _is_text(array):
        tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal)
        if not any(test(array.type) for test in (*tests, pa.types.is_boolean, pa.types.is_null)):
            raise InputError(f"{batch.source}: column {name} holds {array.type}, not numbers")
        return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    array = array.cast(pa.string())
    if kind != "role" and not batch.decimal_comma:
        with suppress(pa.ArrowInvalid):
            filled = pc.if_else(pc.equal(array, ""), None, array)
            return filled.cast(pa.float64()).to_numpy(zero_copy_only=False)
    parse_fn: Callable[[str], float] = _role
    if kind != "role":
        parse_fn = partial(_number, decimal_comma=batch.decimal_comma, flag=kind == "flag")
    values = np.empty(len(array))
    for index, text in enumerate(array.to_pylist()):
        try:
            values[index] = parse_fn(text or "")
        except ValueError as error:
            raise batch.error(rows[index], name, f"{text[:40]!r} {error}") from None
    return values


def slots(batch: Batch, name: str, kind: str = "number") -> tuple[np.ndarray | None, np.ndarray]:
    """A column as (events, slots) floats, after each event's count if the column holds lists.

    ``kind`` is "number", "flag" (which may be spelled True or False) or "role".
    """
    counts, array, rows = _flat(batch, name)
    values = _convert(batch, name, array, rows, kind)
    return counts, values[:, None] if counts is None else pad(counts, values)[1]


def single(batch: Batch, name: str) -> np.ndarray:
    """One float per event. A list of one counts as its element."""
    counts, values = slots(batch, name)
    if counts is not None and values.shape[1] > 1:
        raise batch.error(int(counts.argmax()), name, f"{counts.max()} values in place of one")
    return values[:, 0]


def particles(batch: Batch, names: list[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each event's count, and each column's values end to end. They are too many to pad."""
    counts, values = [], []
    for name in names:
        array = batch.columns[name]
        flat = array.flatten().to_numpy(zero_copy_only=False) if isinstance(array, _LISTS) else None
        if flat is None or flat.dtype.kind not in "iuf":
            raise InputError(f"{batch.source}: column {name} does not hold lists of numbers")
        counts.append(pc.list_value_length(array).fill_null(0).to_numpy().astype(np.int64))
        for row in np.flatnonzero(counts[-1] != counts[0])[:1]:
            problem = f"{counts[-1][row]} value(s), but {names[0]} has {counts[0][row]}"
            raise batch.error(row, name, problem)
        values.append(flat)
    return counts[0], values


def identifiers(batch: Batch, name: str) -> np.ndarray:
    """Event ids as int64 if all are integers that fit, and otherwise as text."""
    array = _decoded(batch, name, batch.columns[name], np.arange(len(batch.rows)), MAX_TEXT)
    if isinstance(array, _LISTS):
        counts, array, _ = _flat(batch, name)
        assert counts is not None
        for row in np.flatnonzero(counts != 1)[:1]:
            raise batch.error(row, name, f"{counts[row]} values in place of one")
    if pa.types.is_nested(array.type):
        raise InputError(f"{batch.source}: column {name} holds {array.type}, not numbers or text")
    if pa.types.is_integer(array.type) and not array.null_count:
        with suppress(pa.ArrowInvalid):
            return array.cast(pa.int64()).to_numpy()
    texts = ["" if cell is None or cell != cell else str(cell) for cell in array.to_pylist()]
    if batch.from_text:
        texts = [unprotect(text.strip()) for text in texts]
    for row, text in enumerate(texts):
        if not text:
            raise batch.error(row, name, "the id is empty. Fill it in, or remove the column.")
        if "\ufffd" in text:
            raise batch.error(row, name, f"{text!r} is not UTF-8. Save the file as UTF-8.")
    if batch.from_text or not _is_text(array):
        matches = [_INTEGER.fullmatch(text) for text in texts]
        if all(matches):
            with suppress(OverflowError):
                return np.array([int(match[1]) for match in matches if match], dtype=np.int64)
    return np.array(texts, dtype=str)
