"""Configurations to and from TOML."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import tomli_w

from jaxme.checks import require_type
from jaxme.errors import InputError
from jaxme.io.files import check_version, replacing
from jaxme.io.pdf_search import beside
from jaxme.io.records import convert, read_toml
from jaxme.settings import Config

FORMAT_VERSION = 1
PRESETS = (
    *("tevatron", "lhc", "tevatron-v2", "lhc-v2", "delphes-cms"),
    *("tevatron-dilepton", "lhc-dilepton", "tevatron-dilepton-v2"),
)
_NO_BASE = "none"
_INNER_LIST = re.compile(r"\[\n([-+\d.e,\s]+)\]")


def load_config(source: "str | PathLike[str] | Config" = "tevatron", **sections: Any) -> Config:
    """A preset, a TOML file or a ``Config``, with any sections' keys replaced.

    Args:
        source: "tevatron" or "lhc", either with "-v2" or "-dilepton", "tevatron-dilepton-v2",
            "delphes-cms", a file or a ``Config``.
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
    return convert(Config, sections, "")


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
        table = read_toml(path)
    except OSError as error:
        raise InputError(
            f"configuration {str(source)!r} is neither a preset ({', '.join(PRESETS)}) nor a "
            f"readable file: {error.strerror}"
        ) from None
    if not table:
        raise InputError(f"{path} holds no setting; for the defaults, give the preset {PRESETS[0]}")
    if (base := table.pop("base", PRESETS[0])) not in (*PRESETS, _NO_BASE):
        raise InputError(f"{path}: base = {base!r} is not a preset ({', '.join(PRESETS)})")
    physics = table.get("physics")
    pdf = physics.get("pdf") if isinstance(physics, dict) else None
    if isinstance(pdf, str):
        table["physics"]["pdf"] = beside(pdf, path.parent)
    match table:
        case {"input": {"check_beams": _} as saved} if base == _NO_BASE:
            # One that was saved whole before there were requirements keeps its selection.
            saved.setdefault("require", {"defaults": False})
    if "input" in table:
        table["input"] = input_beside(table["input"], path.parent)
    return table if base == _NO_BASE else _merge(_read(base), _with_effort(table))


def input_beside(table: Any, folder: Path) -> Any:
    """An [input] of a file in ``folder``, with the whole path of its certified blocks."""
    match table:
        case {"require": {"certified": str(name)}} if name:
            path = folder.absolute() / Path(name).expanduser()
            return _merge(table, {"require": {"certified": str(path)}})
    return table


def _merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merge(base[key], value) if nested else value
    return merged
