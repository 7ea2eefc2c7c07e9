"""Matching a layout and the user's own mapping to the columns that a source has."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxme.detector.events import VARIED_WEIGHT
from jaxme.errors import InputError
from jaxme.io.events import cells
from jaxme.io.events.certified import read_certified
from jaxme.io.events.layouts import (
    CARTESIAN,
    LAYOUTS,
    OPTIONAL_JET_PARTS,
    POLAR,
    TRUTH,
    Layout,
    has_puppi_jets,
    recognise,
)
from jaxme.io.events.lookup import UNNUMBERED, Found, Lookup
from jaxme.io.events.requirements import Requirements, make_requirements, own_conditions
from jaxme.io.events.tables import Table
from jaxme.io.events.taggers import has_year, is_placeholder
from jaxme.io.events.truth import record_columns
from jaxme.io.events.weighting import weight_column
from jaxme.settings.input import AND, Input

LEPTON_GROUPS = ("electron", "muon", "lepton")
_GROUPS = (*LEPTON_GROUPS, "jet", "met")
#: How a column beside a group's pT or px may end, for each of the group's other quantities.
_ENDINGS = {
    **{part: (part,) for part in ("eta", "phi", "py", "pz")},
    "charge": ("charge", "q"),
    "mass": ("mass", "m"),
    "energy": ("energy", "e"),
}


@dataclass(frozen=True)
class Plan:
    """A layout matched to a source. No columns means a quantity was declared absent.

    Numbered columns have one entry per object, and None where that object lacks the column.
    ``experiment`` is that of the layout that the source has, even if a mapping replaces it.
    """

    layout: str
    columns: Mapping[str, Sequence[str | None]]
    settings: Input
    experiment: str
    notes: Sequence[str]
    requirements: Requirements
    record: list[str]  # the columns of a generator's record, if the truth is to come from it

    @property
    def wanted(self) -> list[str]:
        own = [name for names in self.columns.values() for name in names if name]
        return list(dict.fromkeys([*own, *self.requirements.columns.values(), *self.record]))


def make_plan(table: Table, settings: Input) -> Plan:
    """Find every quantity's columns, or say which is missing."""
    try:
        return _match(table, settings)
    except InputError:
        # One configuration must serve both a user's own files and the tables selected from them.
        if not _as_written(table.names) or settings == Input():
            raise
    # What is faulty for any file stays an error.
    own_conditions(settings)
    if settings.require.certified:
        read_certified(settings.require.certified)
    note = f"{table.source} is a standard event table, so the [input] settings were not applied"
    return replace(_match(table, Input()), notes=[note])


def _as_written(names: Sequence[str]) -> bool:
    """Whether the columns are those that ``write_events`` gives, and no others."""
    kinds = {re.sub(r"^(jet|lepton)\d+_", r"\1_", name) for name in names}
    kinds = {kind for kind in kinds if not kind.startswith(VARIED_WEIGHT)}
    needed = {"event", "weight", "jet2_btag" if "lepton2_id" in names else "jet4_btag"}
    return needed <= set(names) and kinds <= set(LAYOUTS["table"].columns)


def _match(table: Table, settings: Input) -> Plan:
    lookup = Lookup(table)
    name = recognise(table) if settings.layout == "auto" else settings.layout
    experiment = LAYOUTS[name].experiment
    own = settings.columns.choices()
    if settings.layout == "auto" and LAYOUTS[name].yields and _mapped_leptons(own):
        name = "table"
    notes: list[str] = []
    choices = _defaults(lookup, name, own, settings, notes)
    choices = _with_siblings(choices, own, lookup) | own
    found: dict[str, Found] = {}
    for quantity, choice in choices.items():
        columns = lookup.first(choice)
        if columns or choice.split("|")[-1] == "none":
            found[quantity] = columns
        elif quantity in own and _lacks_as_data_do(lookup, name, quantity, choice):
            notes.append(f"some input has no {choice.replace(AND, ', ')}, as real data have none")
        elif quantity in own:
            raise lookup.missing(quantity, choice)
    found = _one_form_each(found)
    for quantity in _required(found):
        may_be_none = quantity == "jet_btag" or quantity.endswith("_charge")
        if quantity not in found or not (found[quantity] or may_be_none):
            raise lookup.missing(quantity, choices.get(quantity, quantity))
    aligned = _align(lookup, found, choices)
    momenta = {g: aligned[momentum_of(g, aligned)[0]] for g in (*lepton_groups(aligned), "jet")}
    requirements = make_requirements(lookup, name, settings, momenta, notes)
    record = record_columns(lookup) if settings.match_truth and not found.get("jet_role") else []
    return Plan(name, aligned, settings, experiment, notes, requirements, record)


def _lacks_as_data_do(lookup: Lookup, layout: str, quantity: str, choice: str) -> bool:
    """One mapping serves simulation and data. An experiment's data lack its generator weight."""
    if quantity == "weight":
        usual = LAYOUTS[layout].columns.get("weight", "weight")
        only_simulated = bool(LAYOUTS[layout].experiment) and not lookup.find(usual)
    else:
        only_simulated = quantity in TRUTH
    return only_simulated and not lookup.is_misspelt(choice)


def _mapped_leptons(own: Mapping[str, str]) -> list[str]:
    return [group for group in LEPTON_GROUPS if own.keys() & {f"{group}_pt", f"{group}_px"}]


def _defaults(
    lookup: Lookup, name: str, own: Mapping[str, str], settings: Input, notes: list[str]
) -> dict[str, str]:
    """The layout's choices, less those that the user's mapping rules out."""
    layout = LAYOUTS[name]
    choices = dict(layout.columns)
    unused: tuple[str, ...] = ("jet_mass",) if "jet_energy" in own else ()
    if mapped := _mapped_leptons(own):
        unused += ("electron_", "muon_") if "lepton" in mapped else ("lepton_",)
    for group in _GROUPS:
        if settings.columns.named(*(f"{group}_{part}" for part in CARTESIAN)):
            unused += tuple(f"{group}_{part}" for part in POLAR)
    if name == "nanoaod" and not own.keys() & {"met_pt", "met_px"}:
        choices["met_pt"] = _cms_missing_momentum(lookup, settings, notes)
    if "jet_btag" not in own and name != "table":
        choices["jet_btag"] = _tagger(lookup, layout, settings, notes)
    if "weight" not in own:
        choices["weight"] = weight_column(lookup, choices.get("weight", "weight"), name, notes)
    return {key: value for key, value in choices.items() if not key.startswith(unused)}


def _cms_missing_momentum(lookup: Lookup, settings: Input, notes: list[str]) -> str:
    """The missing momentum must come from the same particles as the jets."""
    usual = LAYOUTS["nanoaod"].columns["met_pt"]
    if not has_puppi_jets(lookup.table, settings.year):
        return usual
    if not lookup.find("PuppiMET_pt"):
        notes.append("the jets look like PUPPI ones, but there is no PuppiMET_pt to go with them")
    return f"PuppiMET_pt|{usual}"


def _tagger(lookup: Lookup, layout: Layout, settings: Input, notes: list[str]) -> str:
    """The first of the layout's taggers that the source has, and that is not a placeholder."""
    names = layout.columns["jet_btag"].split("|")
    if settings.tag_threshold == "auto":
        names.sort(key=lambda name: not has_year(name, settings.year))
    else:
        names.sort(key=lambda name: name not in layout.discriminants)
    present = [column for name in names for column in lookup.find(name).values()]
    if len(present) < 2:
        return "|".join(names)
    for batch in lookup.table.batches_fn(present):
        for place, column in enumerate(present):
            if not is_placeholder(cells.slots(batch, column, "flag")[1]):
                if place:
                    notes.append(f"only placeholders are in {' and '.join(present[:place])}")
                return column
    return present[0]


def _with_siblings(
    choices: Mapping[str, str], own: Mapping[str, str], lookup: Lookup
) -> dict[str, str]:
    """Look for a group's other quantities beside its pT first: PuppiMET_phi for PuppiMET_pt."""
    choices = dict(choices)
    for group in _GROUPS:
        listed = "|".join({**choices, **own}.get(f"{group}_{part}", "") for part in ("pt", "px"))
        name = next(filter(lookup.find, filter(None, listed.split("|"))), "")
        if not re.fullmatch(rf"(?i)([^{AND}]+p[tx]({AND}|$))+", name):
            continue
        stems = [each[:-2] for each in name.split(AND)]
        parts = ["py", "pz"] if name[-2:].lower() == "px" else ["eta", "phi"]
        if group == "met":
            parts = [part for part in parts if part in ("phi", "py")]
        elif group != "jet":
            parts.append("charge")
        elif not own.keys() & {"jet_mass", "jet_energy"}:
            parts += ["mass", "energy"]
        for part in parts:
            siblings = [AND.join(stem + ending for stem in stems) for ending in _ENDINGS[part]]
            others = filter(None, [choices.get(f"{group}_{part}")])
            choices[f"{group}_{part}"] = "|".join([*siblings, *others])
    return choices


def _one_form_each(found: Mapping[str, Found]) -> dict[str, Found]:
    """Of a quantity that the source has in two forms, only the one that is read."""
    unused = ["jet_energy"] if found.get("jet_mass") else []
    for group in _GROUPS:
        cartesian = found.get(f"{group}_px") and not found.get(f"{group}_pt")
        unused += [f"{group}_{part}" for part in (POLAR if cartesian else CARTESIAN)]
    return {quantity: columns for quantity, columns in found.items() if quantity not in unused}


def lepton_groups(columns: Mapping[str, object]) -> list[str]:
    """The collections that hold the leptons: one per flavour, or one for both."""
    flavours = [g for g in ("electron", "muon") if columns.get(f"{g}_pt") or columns.get(f"{g}_px")]
    return flavours or ["lepton"]


def momentum_of(group: str, columns: Mapping[str, object]) -> list[str]:
    """The quantities in which a group's momentum is given."""
    parts = CARTESIAN if columns.get(f"{group}_px") else POLAR
    return [f"{group}_{part}" for part in parts if group != "met" or part not in ("eta", "pz")]


def _required(found: Mapping[str, Found]) -> list[str]:
    groups = lepton_groups(found)
    names = [name for group in (*groups, "jet") for name in momentum_of(group, found)]
    if groups != ["lepton"]:
        names += [f"{group}_charge" for group in groups]
    elif found.get("lepton_is_muon"):
        names.append("lepton_charge")
    else:
        names.append("lepton_id")
    return [*names, *momentum_of("met", found), "jet_btag"]


def _lists_renumbered(
    lookup: Lookup, found: Mapping[str, Found], choices: Mapping[str, str]
) -> dict[str, Found]:
    """The columns of a list take the numbers that their objects have in the other columns."""
    listed = [key for key in found if AND in next(filter(lookup.find, choices[key].split("|")), "")]
    renumbered = dict(found)
    for quantity in listed:
        group = quantity.partition("_")[0]
        others = (found[key] for key in found if key.startswith(group) and key not in listed)
        numbers = sorted({n for columns in others for n in columns} - {UNNUMBERED})
        if numbers and len(numbers) != len(found[quantity]):
            raise InputError(
                f"input.columns.{quantity} lists {len(found[quantity])} columns, but "
                f"{lookup.table.source} has {len(numbers)} {group}s"
            )
        if numbers:
            renumbered[quantity] = dict(zip(numbers, found[quantity].values(), strict=True))
    return renumbered


def _align(
    lookup: Lookup, found: Mapping[str, Found], choices: Mapping[str, str]
) -> dict[str, list[str | None]]:
    """Give all of a collection's quantities the same objects in the same order."""
    found = _lists_renumbered(lookup, found, choices)
    aligned: dict[str, list[str | None]] = {}
    for quantity, columns in found.items():
        if not columns or UNNUMBERED in columns:
            aligned[quantity] = list(columns.values())
            continue
        group = quantity.partition("_")[0]
        numbers = np.unique([n for key in found if key.startswith(group) for n in found[key]])
        numbers = numbers[numbers != UNNUMBERED].tolist()
        absent = [n for n in numbers if n not in columns]
        if absent and quantity.removeprefix("jet_") not in OPTIONAL_JET_PARTS:
            raise lookup.missing(quantity, choices[quantity].replace("{n}", str(absent[0])))
        aligned[quantity] = [columns.get(n) for n in numbers]
    return aligned
