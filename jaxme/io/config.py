"""Configurations to and from TOML."""

import difflib
import math
import re
import tomllib
import typing
from collections.abc import Mapping
from dataclasses import asdict, is_dataclass
from importlib import resources
from os import PathLike
from pathlib import Path
from types import UnionType
from typing import Any

import tomli_w

from jaxme.checks import require_type
from jaxme.errors import InputError
from jaxme.io.files import check_version, replacing
from jaxme.io.pdf_search import beside
from jaxme.settings import Config

FORMAT_VERSION = 1
PRESETS = ("tevatron", "lhc", "tevatron-v2", "lhc-v2")
_NO_BASE = "none"
_INNER_LIST = re.compile(r"\[\n([-+\d.e,\s]+)\]")
_KINDS = {bool: "true or false", int: "a whole number", float: "a finite number", str: "text"}


def load_config(source: "str | PathLike[str] | Config" = "tevatron", **sections: Any) -> Config:
    """A preset, a TOML file or a ``Config``, with any sections' keys replaced.

    Args:
        source: "tevatron", "lhc", "tevatron-v2", "lhc-v2", a file or a ``Config``.
        sections: For any table of docs/configuration.md, a dict of the keys to change.

    >>> load_config("lhc", integration={"precision": 0.01}).integration.precision
    0.01
    """
    if isinstance(source, Config):
        if not sections:
            return source
        return config_from_dict(_merge(config_to_dict(source), _with_effort(sections)))
    require_type("config", source, str | PathLike, "a Config, a preset's name or a file")
    table = _read(source)
    try:
        config = config_from_dict(table)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return load_config(config, **sections)


def save_config(config: "str | PathLike[str] | Config", path: "str | PathLike[str]") -> None:
    """Write every setting, so that the file does not depend on a preset.

    Args:
        config: A ``Config``, a preset's name or a file.
        path: The TOML file to write.

    >>> jaxme.save_config(jaxme.load_config("lhc", selection={"met": 30}), "analysis.toml")
    >>> jaxme.load_config("analysis.toml").selection.met
    30.0
    """
    config = load_config(config)
    with replacing(path) as temporary:
        text = tomli_w.dumps({"base": _NO_BASE, **config_to_dict(config)})
        temporary.write_text(_INNER_LIST.sub(_one_line, text), "utf-8")


def _one_line(numbers: re.Match[str]) -> str:
    return "[" + " ".join(numbers[1].split()).rstrip(",") + "]"


def config_to_dict(config: Config) -> dict[str, Any]:
    """Plain data for TOML or JSON."""
    return {"format_version": FORMAT_VERSION, **asdict(config)}


def config_from_dict(table: Mapping[str, Any]) -> Config:
    """The inverse of ``config_to_dict``."""
    check_version(table.get("format_version", FORMAT_VERSION), FORMAT_VERSION, "the configuration")
    sections = {k: v for k, v in _with_effort(table).items() if k != "format_version"}
    return _convert(Config, sections, "")


def _with_effort(table: Mapping[str, Any]) -> Mapping[str, Any]:
    """A precision that is given without an effort is meant, even if it is the default one."""
    integration = table.get("integration")
    if isinstance(integration, Mapping) and "precision" in integration:
        return {**table, "integration": {"effort": "precision", **integration}}
    return table


def _read(source: "str | PathLike[str]") -> dict[str, Any]:
    if source in PRESETS:
        return tomllib.loads(
            (resources.files("jaxme") / "data" / f"{source}.toml").read_text("utf-8")
        )
    path = Path(source)
    try:
        raw = path.read_bytes()
        table = tomllib.loads(
            raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        )
    except OSError as error:
        raise InputError(
            f"configuration {str(source)!r} is neither a preset ({', '.join(PRESETS)}) nor a "
            f"readable file: {error.strerror}"
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML in UTF-8: {error}") from None
    if not table:
        raise InputError(f"{path} holds no setting; for the defaults, give the preset {PRESETS[0]}")
    if (base := table.pop("base", PRESETS[0])) not in (*PRESETS, _NO_BASE):
        raise InputError(f"{path}: base = {base!r} is not a preset ({', '.join(PRESETS)})")
    physics = table.get("physics")
    pdf = physics.get("pdf") if isinstance(physics, dict) else None
    if isinstance(pdf, str):
        table["physics"]["pdf"] = beside(pdf, path.parent)
    return table if base == _NO_BASE else _merge(_read(base), _with_effort(table))


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merge(base[key], value) if nested else value
    return merged


def _convert(kind: Any, value: Any, key: str) -> Any:
    """Turn plain data into the annotated type, naming the key that does not fit."""
    if is_dataclass(kind):
        return _section(kind, value, key)
    options = typing.get_args(kind)
    if typing.get_origin(kind) is tuple:
        if not isinstance(value, list | tuple):
            raise InputError(f"{key} = {value!r} is not allowed: it must be a list")
        return tuple(_convert(options[0], item, key) for item in value)
    if isinstance(kind, UnionType):
        for option in options[:-1]:
            try:
                return _convert(option, value, key)
            except InputError:
                continue
        return _convert(options[-1], value, key)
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
    return kind(
        **{name: _convert(hints[name], item, prefix + name) for name, item in table.items()}
    )
