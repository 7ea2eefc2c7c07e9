"""From TOML to frozen records, with a message for the key that does not fit."""

import difflib
import json
import math
import tomllib
import typing
from collections.abc import Mapping
from dataclasses import is_dataclass
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

from jaxme.errors import InputError

_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def read_toml(path: Path) -> dict[str, Any]:
    """In UTF-8, UTF-16 or UTF-32. An ``OSError`` is left to the caller."""
    raw = path.read_bytes()
    try:
        return tomllib.loads(raw.decode(json.detect_encoding(raw)))
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None


def convert(kind: Any, value: Any, key: str) -> Any:
    """Turn plain data into the annotated type, naming the key that does not fit."""
    if is_dataclass(kind):
        return _section(kind, value, key)
    options = [option for option in typing.get_args(kind) if option is not NoneType]
    if typing.get_origin(kind) is dict:
        if not isinstance(value, Mapping):
            raise InputError(f"{key} = {value!r} is not allowed: it must be a table")
        return {name: convert(options[1], item, f"{key}.{name}") for name, item in value.items()}
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{key} = {value!r} is not allowed: it must be a list")
        return tuple(convert(options[0], item, key) for item in value)
    if isinstance(kind, UnionType):
        for option in options[:-1]:
            try:
                return convert(option, value, key)
            except InputError:
                continue
        return convert(options[-1], value, key)
    value = value.item() if hasattr(value, "item") else value
    if kind is float and type(value) in (int, float) and math.isfinite(value):
        return float(value)
    if kind is not float and type(value) is kind:
        return value
    raise InputError(f"{key} = {value!r} is not allowed: it must be {_KINDS[kind]}")


def _section(kind: Any, table: Any, key: str) -> Any:
    if not isinstance(table, Mapping):
        raise InputError(f"{key} = {table!r} is not allowed: it must be a table of settings")
    hints, prefix = typing.get_type_hints(kind), f"{key}." if key else ""
    for name in table:
        if name not in hints:
            close = difflib.get_close_matches(name, hints, n=1)
            hint = f"did you mean {close[0]}?" if close else f"known here: {', '.join(hints)}"
            raise InputError(f"unknown key {prefix}{name}; {hint}")
    return kind(**{name: convert(hints[name], item, prefix + name) for name, item in table.items()})
