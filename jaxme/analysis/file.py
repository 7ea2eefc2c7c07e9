"""From an analysis file to its ``Plan``."""

import glob
import math
import os
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import (
    CALIBRATION,
    SIGNAL,
    SIGNAL_FRACTION,
    Background,
    Plan,
    Resolution,
    ScaleFactor,
    Signal,
    Source,
    Systematic,
    check_name,
)
from jaxme.checks import require, require_whole
from jaxme.detector.responses import response_of
from jaxme.errors import InputError
from jaxme.io.config import PRESETS, input_beside, load_config
from jaxme.io.events.sources import expand
from jaxme.io.files import check_version
from jaxme.io.records import convert, read_toml
from jaxme.settings import Config
from jaxme.settings.parameters import GRID_NAMES, SHIPPED, SHOWER_PARAMETERS

FORMAT_VERSION = 1
#: Keys that take one value or a list of them
_LISTS = ("files", "down_files", "weights", "samples", "jets", "leptons", "met", "tag_efficiency")
#: What a sample of one part may say beside its files
_OF_A_SOURCE = ("cross_section", "sum_of_weights", "factor", "dataset", "input")
_BEYOND_ALL = 1e9
_SECTIONS = ("input", "data", "training", "signal", "background", "scale_factors", "systematics")
Entry = TypeVar("Entry", Signal, Background, ScaleFactor, Systematic)


@dataclass(frozen=True)
class _Top:
    """The keys outside any section."""

    format_version: int = FORMAT_VERSION
    title: str = "Top-quark mass"
    config: str = PRESETS[0]
    blind: str = ""
    experiments: int = 300
    seed: int = 0
    kjes: float | None = None
    dilepton: str = ""
    luminosity: float | None = None
    jet_resolution: Resolution | None = None
    theory: str = ""
    parameters: tuple[str, ...] | str = ()
    priors: dict[str, tuple[float, ...]] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    # The sections are read apart. They stand here to be suggested for a misspelt name.
    input: None = None
    data: None = None
    training: None = None
    signal: None = None
    scale_factors: None = None
    background: None = None
    systematics: None = None


class _Place(NamedTuple):
    """What a file's entries are read against."""

    folder: Path
    config: Config
    mistakes: Mistakes


def read_plan(path: Path, mistakes: Mistakes) -> Plan:
    """The plan without the parts that have ``mistakes``."""
    try:
        table = _closed(read_toml(path))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    check_version(table.get("format_version", FORMAT_VERSION), FORMAT_VERSION, str(path))
    folder = path.absolute().parent
    top = _top(table, mistakes)
    config = None
    with mistakes.at("config"):
        config = load_config(top.config if top.config in PRESETS else _path(folder, top.config))
    if config and "input" in table:
        with mistakes.at(""):
            config = load_config(config, input=input_beside(table["input"], folder))
    place = _Place(folder, config or Config(), mistakes)
    plan = Plan(
        path=path,
        table={key: value for key, value in table.items() if key != "blind"},
        config=place.config,
        data=_plain_sources("data", table, place),
        training=_plain_sources("training", table, place),
        signals=_entries(Signal, "signal", table, place),
        backgrounds=_entries(Background, "background", table, place),
        scale_factors=tuple(
            _placed(each, folder) for each in _entries(ScaleFactor, "scale_factors", table, place)
        ),
        systematics=tuple(
            _with_paths(each, top.jet_resolution, folder)
            for each in _entries(Systematic, "systematics", table, place)
        ),
        title=top.title,
        blind=top.blind,
        experiments=top.experiments,
        seed=top.seed,
        kjes=1.0 if top.kjes is None else top.kjes,
        dilepton=Path(_path(folder, top.dilepton)) if top.dilepton else None,
        luminosity=top.luminosity,
        theory=top.theory,
        parameters=(top.parameters,) if isinstance(top.parameters, str) else top.parameters,
        priors=top.priors,
        fixed=top.fixed,
    )
    plan = replace(plan, systematics=tuple(_with_profile(s, plan.config) for s in plan.systematics))
    _check_together(plan, table, mistakes)
    if config is None:
        mistakes.report()  # No event can be read without it.
    _check_grid(plan, mistakes)
    _check_topology(plan, mistakes)
    return plan


def _closed(value: Any, key: str = "") -> Any:
    """The table with a number that JSON can hold in place of a range's end at inf."""
    if isinstance(value, dict):
        return {name: _closed(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_closed(item, key) for item in value]
    return _BEYOND_ALL if key in ("pt", "eta") and value == math.inf else value


def _listed(table: Mapping[str, Any]) -> dict[str, Any]:
    return {k: [v] if k in _LISTS and not isinstance(v, list) else v for k, v in table.items()}


def _top(table: Mapping[str, Any], mistakes: Mistakes) -> _Top:
    top = _Top()
    for key, value in _listed(table).items():
        if key not in _SECTIONS:
            with mistakes.at(""):
                top = replace(top, **{key: getattr(convert(_Top, {key: value}, ""), key)})
    with mistakes.at(""):
        check_name("title", top.title)
    with mistakes.at(""):
        require_whole("experiments", top.experiments, 20, 20_000)
    with mistakes.at(""):
        require_whole("seed", top.seed, 0, 2**31)
    with mistakes.at(""):
        fine = top.luminosity is None or 0 < top.luminosity <= 10_000
        require(fine, "luminosity", top.luminosity, "in 1/fb, above 0 and up to 10,000")
    if not table.get("data"):
        mistakes.add("", "data is missing: give a path, a glob or a list of them")
    if table.get("blind") == "":
        mistakes.add("", "blind is empty: give a phrase, or leave the key out")
    return top


def _path(folder: Path, name: str) -> str:
    return str(folder / os.path.expanduser(name))


def _files(folder: Path, names: tuple[str, ...], mistakes: Mistakes, where: str) -> tuple[str, ...]:
    """Every file that the names match, or none if one of them matches nothing."""
    found: list[str] = []
    for name in names:
        # The folder's own name is no pattern.
        plain = _path(folder, name)
        pattern = plain if os.path.exists(plain) else _path(Path(glob.escape(str(folder))), name)
        try:
            found += map(str, expand(pattern))
        except InputError as error:
            mistakes.add(where, str(error).replace(pattern, plain))
            return ()
    return tuple(found)


def label(section: str, name: object) -> str:
    """How a message names an entry."""
    return f"[[{section}]] {name!r}"


def _background_names(table: Mapping[str, Any]) -> list[Any]:
    entries = table.get("background", [])
    entries = entries if isinstance(entries, list) else []
    default = "background" if len(entries) == 1 else "background {}"
    return [
        each.get("name", default.format(number)) if isinstance(each, dict) else None
        for number, each in enumerate(entries, 1)
    ]


def _plain_sources(key: str, table: Mapping[str, Any], place: _Place) -> tuple[Source, ...]:
    """Of the data or the training sample, whose weights stay as they are."""
    with place.mistakes.at(""):
        entry = _with_sources(_listed({"files": table.get(key, [])}), place)
        sources = convert(tuple[Source, ...], entry["files"], key)
        if any(each != Source(each.files, input=each.input) for each in sources):
            raise InputError(f"a part of {key} takes only files and input")
        return _found(sources, place.folder, place.mistakes, key)
    return ()


def _entries(
    kind: type[Entry], section: str, table: Mapping[str, Any], place: _Place
) -> tuple[Entry, ...]:
    entries, (folder, _, mistakes) = table.get(section, []), place
    if not isinstance(entries, list) or not all(isinstance(each, dict) for each in entries):
        mistakes.add("", f"each entry of {section} must be a table, headed [[{section}]]")
        return ()
    found = []
    for number, entry in enumerate(entries, 1):
        if kind is Background:
            entry = {"name": _background_names(table)[number - 1], **entry}
        where = label(section, entry.get("name", number))
        with mistakes.at(where):
            record = convert(kind, _with_sources(_listed(entry), place), "")
            keys = [each.name for each in fields(kind) if each.name.endswith("files")]
            sources = {key: _found(getattr(record, key), folder, mistakes, where) for key in keys}
            if all(len(sources[key]) == len(getattr(record, key)) for key in keys):
                found.append(replace(record, **sources))
    return tuple(found)


def _with_sources(entry: dict[str, Any], place: _Place) -> dict[str, Any]:
    """The entry with its files as a list of parts. Those that are only named are one part."""
    shared = {key: entry.pop(key) for key in _OF_A_SOURCE if key in entry and "files" in entry}
    for key in ("files", "down_files"):
        parts = [_listed(each) for each in entry.get(key, ()) if isinstance(each, dict)]
        named = [each for each in entry.get(key, ()) if not isinstance(each, dict)]
        if shared and parts:
            raise InputError(f"{next(iter(shared))} belongs in each part of {key}")
        if parts or named:
            parts += [{"files": named, **shared}] if named else []
            entry[key] = [_with_input(part, place) for part in parts]
    return entry


def _with_input(part: dict[str, Any], place: _Place) -> dict[str, Any]:
    """A part's own input has only the keys that differ from the configuration's."""
    if "input" not in part:
        return part
    config = load_config(place.config, input=input_beside(part["input"], place.folder))
    return part | {"input": asdict(config.input)}


def _found(
    sources: tuple[Source, ...], folder: Path, mistakes: Mistakes, where: str
) -> tuple[Source, ...]:
    """Those whose files exist, with the paths of these."""
    paths = [_files(folder, source.files, mistakes, where) for source in sources]
    return tuple(replace(s, files=files) for s, files in zip(sources, paths, strict=True) if files)


def _placed(entry: Any, folder: Path) -> Any:
    return replace(entry, file=_path(folder, entry.file)) if entry and entry.file else entry


def _with_paths(record: Systematic, resolution: Resolution | None, folder: Path) -> Systematic:
    """With the correctionlib files and parton densities that lie beside the analysis file."""
    placed = partial(_placed, folder=folder)
    local = _path(folder, record.pdf)
    return replace(
        record,
        jets=tuple(map(placed, record.jets)),
        leptons=tuple(map(placed, record.leptons)),
        met=tuple(map(placed, record.met)),
        jet_resolution=placed(record.jet_resolution or resolution),
        pdf=local if record.pdf and os.path.isdir(local) else record.pdf,
    )


def _with_profile(record: Systematic, config: Config) -> Systematic:
    usual = response_of(config).whole_event and not record.pdf
    return record if record.profile is not None else replace(record, profile=usual)


def _repeats(values: list[Any]) -> list[Any]:
    return [value for value, count in Counter(values).items() if count > 1]


def _check_together(plan: Plan, table: Mapping[str, Any], mistakes: Mistakes) -> None:
    written = table.get("signal", [])
    varied = [each for each in plan.signals if each.parameters]
    if isinstance(written, list) and len(written) - len(varied) < 2:
        mistakes.add("", "a calibration needs [[signal]] at two or more masses")
    for name in plan.priors.keys() & GRID_NAMES:
        mistakes.add("priors", f"{name} takes none: the calibration needs it free")
    for name, value in plan.fixed.items():
        if name not in SHOWER_PARAMETERS or value != SHIPPED[name].nominal:
            mistakes.add("fixed", "it takes fsr = 0 and jet_mass_scale = 1, as they are simulated")
    for mt, *_ in _repeats([each.truth for each in plan.signals]):
        mistakes.add("[[signal]]", f"mt = {mt:g} stands twice; list both files in one entry")
    for name in _repeats([each.name for each in plan.backgrounds]):
        mistakes.add(label("background", name), "two backgrounds have this name")
    names = [CALIBRATION, SIGNAL_FRACTION, *(each.name for each in plan.systematics)]
    for name in _repeats(names):
        mistakes.add(label("systematics", name), "the budget has this name already")
    unknown = [each.name for each in plan.backgrounds if not plan.has_yield(each)]
    for sample in plan.backgrounds:
        if sample.name in unknown and len(sample.files) == 1 and sample.files[0].cross_section:
            mistakes.add(label("background", sample.name), "cross_section needs a luminosity")
    if len(unknown) > 1:
        mistakes.add(
            "[[background]]",
            f"the data can give one yield, but {', '.join(map(repr, unknown))} all lack events",
        )
    elif unknown and not plan.config.background.enabled:
        mistakes.add(
            label("background", unknown[0]),
            "events is missing, and without background.enabled the data cannot give it",
        )
    samples = [SIGNAL, *_background_names(table)]
    for section in ("scale_factors", "systematics"):
        for entry in getattr(plan, section):
            for name in (name for name in entry.samples if name not in samples):
                problem = f"samples has {name!r}, which is none of {', '.join(map(repr, samples))}"
                mistakes.add(label(section, entry.name), problem)
    for name in _repeats([each.name for each in plan.scale_factors]):
        mistakes.add(label("scale_factors", name), "two scale factors have this name")
    corrected = [each.name for each in plan.scale_factors if each.correction]
    for each in plan.systematics:
        where = label("systematics", each.name)
        if each.scale_factor and each.scale_factor not in corrected:
            known = ", ".join(map(repr, corrected)) or "there is none"
            mistakes.add(where, f"scale_factor must name one that has a correction: {known}")
        if not each.samples and not any(map(each.varies, samples)):
            mistakes.add(where, "there is no background whose normalisation could change")


def _check_topology(plan: Plan, mistakes: Mistakes) -> None:
    scales = plan.config.grid.kjes_values
    if plan.config.selection.measures_scale and "kjes" in plan.table:
        mistakes.add("", "kjes is for a dilepton config; lepton + jets events measure it")
    elif "kjes" in plan.table and not scales[0] <= plan.kjes <= scales[-1]:
        mistakes.add("", f"kjes = {plan.kjes:g} is not inside the config's grid.kjes")
    if not plan.config.selection.measures_scale and plan.dilepton:
        mistakes.add("", "dilepton belongs in the file of the lepton + jets analysis")


def _check_grid(plan: Plan, mistakes: Mistakes) -> None:
    masses, scales = plan.config.grid.mt_values, plan.config.grid.kjes_values
    if min(len(masses), len(scales)) < 4 or not scales[0] < 1 < scales[-1]:
        mistakes.add("config", "grid.mt and grid.kjes need 4 values each, and k = 1 inside")
    for mt in (each.truth[0] for each in plan.signals):
        if not masses[0] < mt < masses[-1]:
            span = f"{masses[0]:g} to {masses[-1]:g}"
            mistakes.add("[[signal]]", f"mt = {mt:g} is not inside the config's grid.mt, {span}")
