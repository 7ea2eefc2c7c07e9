"""The built-in layouts, and the matching of a layout to the columns that a source has."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from jaxme.errors import InputError
from jaxme.io.events.chunk import LEPTON_JET_RADIUS, MAX_OBJECTS
from jaxme.io.events.tables import Table, plain_name
from jaxme.settings.input import Input

DIRECTION = ("pt", "eta", "phi")


@dataclass(frozen=True)
class Layout:
    """Candidate column names for each quantity, separated by "|", and the format's habits."""

    signature: tuple[str, ...]
    columns: Mapping[str, str]
    energy_unit: str = "auto"
    lepton_jet_radius: float | None = LEPTON_JET_RADIUS
    thresholds: Mapping[str, float] = field(default_factory=dict)


def _group(quantity: str, prefix: str, **names: str) -> dict[str, str]:
    return {f"{quantity}_{part}": prefix + name for part, name in names.items()}


_LOWER = {part: part for part in DIRECTION}
_DELPHES = {"pt": "PT", "eta": "Eta", "phi": "Phi"}
_JET_PARTS = (*DIRECTION, "mass", "energy", "btag", "role", "parton_energy")
_PLAIN = ("event", "weight", "met_pt", "met_phi", "lepton_id", "lepton_parton_energy", "pair_pt")
# Medium working points of CMS, and the 70% working points of ATLAS.
_CMS_TAGGERS = {"Jet_btagDeepFlavB": 0.2783, "Jet_btagDeepB": 0.4168, "Jet_btagCSVV2": 0.8484}
_ATLAS_TAGGERS = {"jet_MV2c10": 0.8244273, "jet_MV1": 0.7892}

LAYOUTS = {
    "nanoaod": Layout(
        ("Jet_pt", "Muon_pt", "Electron_pt"),
        _group("jet", "Jet_", **_LOWER, mass="mass")
        | _group("electron", "Electron_", **_LOWER, charge="charge")
        | _group("muon", "Muon_", **_LOWER, charge="charge")
        | {"met_pt": "MET_pt|PuppiMET_pt", "met_phi": "MET_phi|PuppiMET_phi"}
        | {"event": "event", "weight": "genWeight", "jet_btag": "|".join(_CMS_TAGGERS)},
        thresholds=_CMS_TAGGERS,
    ),
    "delphes": Layout(
        ("Jet.PT", "MissingET.MET"),
        _group("jet", "Jet.", **_DELPHES, mass="Mass", btag="BTag")
        | _group("electron", "Electron.", **_DELPHES, charge="Charge")
        | _group("muon", "Muon.", **_DELPHES, charge="Charge")
        | _group("met", "MissingET.", pt="MET", phi="Phi")
        | {"event": "Event.Number", "weight": "Event.Weight"},
    ),
    "atlas": Layout(
        ("lep_pt", "lep_type", "met_et"),
        _group("jet", "jet_", **_LOWER, mass="m", energy="E")
        | _group("lepton", "lep_", **_LOWER, id="type", charge="charge")
        | _group("met", "met_", pt="et", phi="phi")
        | {"event": "eventNumber", "weight": "mcWeight", "jet_btag": "|".join(_ATLAS_TAGGERS)},
        energy_unit="MeV",
        thresholds=_ATLAS_TAGGERS,
    ),
    "klfitter": Layout(
        ("lepton_is_mu", "met_met", "jet_has_btag"),
        _group("jet", "jet_", **_LOWER, energy="e", btag="has_btag")
        | _group("lepton", "lepton_", **_LOWER, is_muon="is_mu")
        | _group("met", "met_", pt="met", phi="phi")
        | {"lepton_charge": "lepton_charge|none"},
        thresholds={"jet_has_btag": 0},
    ),
    "table": Layout(
        (),
        {f"jet_{part}": f"jet{{n}}_{part}|jet_{{n}}_{part}|jet_{part}" for part in _JET_PARTS}
        | _group("lepton", "lepton_", **_LOWER)
        | {name: name for name in _PLAIN},
        lepton_jet_radius=None,
    ),
}


@dataclass(frozen=True)
class Plan:
    """A layout matched to a source. No columns means a quantity was declared absent.

    Numbered columns have one entry per object, and None where that object lacks the column.
    """

    layout: str
    columns: Mapping[str, Sequence[str | None]]
    settings: Input
    notes: Sequence[str] = ()

    @property
    def wanted(self) -> list[str]:
        return list(dict.fromkeys(n for names in self.columns.values() for n in names if n))


def known_names(settings: Input) -> list[str]:
    """Column names that mark a line of text as a header."""
    choices = [*LAYOUTS["table"].columns.values(), *vars(settings.columns).values()]
    names = [name for choice in choices for name in choice.split("|") if name not in ("", "none")]
    return [name.replace("{n}", str(n)) for name in names for n in range(1, 5)]


def make_plan(table: Table, settings: Input) -> Plan:
    """Find every quantity's columns, or say which is missing."""
    try:
        return _match(table, settings)
    except InputError:
        # One configuration must serve both a user's own files and the tables selected from them.
        if not _as_written(table.names) or settings == Input():
            raise
    note = f"{table.source} is a standard event table, so the [input] settings were not applied"
    return Plan("table", _match(table, Input(layout="table")).columns, Input(), [note])


def _as_written(names: Sequence[str]) -> bool:
    """Whether the columns are those that ``write_events`` gives, and no others."""
    kinds = {re.sub(r"^jet\d+_", "jet_", name) for name in names}
    return {"event", "weight", "jet4_btag"} <= set(names) and kinds <= set(LAYOUTS["table"].columns)


def _match(table: Table, settings: Input) -> Plan:
    name = settings.layout
    if name == "auto":
        name = next(key for key, it in LAYOUTS.items() if set(it.signature) <= set(table.names))
    own = {key: value for key, value in vars(settings.columns).items() if value}
    choices = dict(LAYOUTS[name].columns)
    if "jet_energy" in own:
        choices.pop("jet_mass", None)
    if own.keys() & {"electron_pt", "muon_pt", "lepton_pt"}:
        unused = ("lepton_",) if "lepton_pt" not in own else ("electron_", "muon_")
        choices = {key: value for key, value in choices.items() if not key.startswith(unused)}
    found: dict[str, dict[int, str]] = {}
    for quantity, choice in (choices | own).items():
        columns = next(filter(None, (_find(table, each) for each in choice.split("|"))), {})
        if columns or choice.endswith("|none") or choice == "none":
            found[quantity] = columns
        elif quantity in own:
            raise _missing(table, quantity, choice)
    for quantity in _required(found):
        may_be_none = quantity in ("jet_mass", "jet_btag") or quantity.endswith("_charge")
        if quantity not in found or not (found[quantity] or may_be_none):
            raise _missing(table, quantity, choices.get(quantity, quantity))
    return Plan(name, _align(table, found, choices | own), settings)


def _required(found: Mapping[str, dict[int, str]]) -> list[str]:
    groups = [group for group in ("electron", "muon") if found.get(f"{group}_pt")] or ["lepton"]
    names = [f"{group}_{part}" for group in (*groups, "jet") for part in DIRECTION]
    if groups != ["lepton"]:
        names += [f"{group}_charge" for group in groups]
    elif found.get("lepton_is_muon"):
        names.append("lepton_charge")
    else:
        names.append("lepton_id")
    return [*names, "met_pt", "met_phi", "jet_btag"] + ["jet_mass"] * (not found.get("jet_energy"))


def _find(table: Table, name: str) -> dict[int, str]:
    """The columns that a name or pattern stands for, by object number (-1 if it has none)."""
    if table.names.count(name) == 1:
        return {-1: name}
    pattern = re.compile(re.escape(plain_name(name)).replace(r"\{n\}", r"(\d{1,30})"))
    columns: dict[int, str] = {}
    for column in table.names:
        if match := pattern.fullmatch(plain_name(column)):
            number = int(match[1]) if match.groups() else -1
            if number in columns:
                raise InputError(f"{table.source}: column {column} appears twice. Remove one.")
            if number > MAX_OBJECTS:
                raise InputError(
                    f"{table.source}: column {column} is above the limit of {MAX_OBJECTS} objects"
                )
            columns[number] = column
    return columns


def _align(
    table: Table, found: Mapping[str, dict[int, str]], choices: Mapping[str, str]
) -> dict[str, list[str | None]]:
    """Give all of a collection's quantities the same objects in the same order."""
    aligned: dict[str, list[str | None]] = {}
    for quantity, columns in found.items():
        group = quantity.partition("_")[0]
        numbers = sorted({n for key in found if key.startswith(group) for n in found[key]} - {-1})
        if not columns or -1 in columns:
            aligned[quantity] = list(columns.values())
            continue
        absent = [n for n in numbers if n not in columns]
        if absent and quantity not in ("jet_role", "jet_parton_energy"):
            raise _missing(table, quantity, choices[quantity].replace("{n}", str(absent[0])))
        aligned[quantity] = [columns.get(n) for n in numbers]
    return aligned


def _missing(table: Table, quantity: str, choice: str) -> InputError:
    name = choice.split("|")[0].replace("{n}", "1")
    near = get_close_matches(name, table.names, n=4, cutoff=0.5) or table.names[:8]
    return InputError(
        f"{table.source} has no column {name}. Add it, or name the column to use with "
        f"input.columns.{quantity}. Its columns include: {', '.join(near)[:300] or 'none'}."
    )
