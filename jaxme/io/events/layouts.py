"""The built-in layouts: where each kind of file keeps each quantity."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from jaxme.io.events.chunk import LEPTON_JET_RADIUS
from jaxme.io.events.tables import Table, plain_name, run_together
from jaxme.io.events.taggers import CMS_TAGGERS
from jaxme.settings.input import AND, Input

POLAR = ("pt", "eta", "phi")
CARTESIAN = ("px", "py", "pz")


@dataclass(frozen=True)
class Layout:
    """Candidate column names for each quantity, separated by "|", and the format's habits.

    A file has the layout if it has the columns of ``signature``. ``discriminants`` are preferred
    for the tag once the user sets a threshold. A layout that ``yields`` leaves a file whose
    leptons the user has mapped to that mapping alone, which may be meant to leave columns out.
    """

    signature: tuple[str, ...]
    columns: Mapping[str, str]
    experiment: str = ""
    energy_unit: str = "auto"
    lepton_jet_radius: float | None = LEPTON_JET_RADIUS
    discriminants: tuple[str, ...] = ()
    yields: bool = False


def _group(quantity: str, prefix: str, **names: str) -> dict[str, str]:
    return {f"{quantity}_{part}": prefix + name for part, name in names.items()}


_LOWER = {part: part for part in POLAR}
_DELPHES = {"pt": "PT", "eta": "Eta", "phi": "Phi"}
#: A jet may lack these.
OPTIONAL_JET_PARTS = ("mass", "energy", "role", "source", "parton_energy", "flavour", "tag_score")
_JET_PARTS = (*POLAR, *CARTESIAN, *OPTIONAL_JET_PARTS[:2], "btag", *OPTIONAL_JET_PARTS[2:])
_LEPTON_PARTS = (*POLAR, *CARTESIAN, "id", "parton_energy")
_PLAIN = (
    *(f"met_{part}" for part in ("pt", "phi", "px", "py")),
    "pair_pt",
    "true_mt",
    "true_decay",
)
_DATASET = {
    "dataset": "channelNumber|mcChannelNumber",
    "sum_of_weights": "SumWeights|sum_of_weights",
}
_ATLAS_IDS = {"event": "eventNumber", "run": "runNumber", "luminosity_block": "lbNumber|lumiBlock"}
_ATLAS_IDS |= _DATASET | {"jet_flavour": "jet_trueflav|jet_truthflav"}
_ATLAS_TAGGERS = ("GN2v01", "GN2v00", "DL1dv01", "DL1dv00", "DL1r", "DL1", "MV2c10")
_ATLAS_FLAGS = [f"jet_isbtagged_{t}_{point}" for t in _ATLAS_TAGGERS for point in (77, 70, 85, 60)]
_ATLAS_SCORES = tuple(f"jet_{tagger}" for tagger in _ATLAS_TAGGERS)
#: What only simulation has
TRUTH = (
    *("jet_role", "jet_source", "jet_flavour", "jet_parton_energy"),
    *("lepton_parton_energy", "pair_pt", "true_mt", "true_decay", "dataset", "sum_of_weights"),
)

LAYOUTS = {
    "nanoaod": Layout(
        ("Jet_pt", "Muon_pt", "Electron_pt"),
        _group("jet", "Jet_", **_LOWER, mass="mass", flavour="hadronFlavour|Jet_partonFlavour")
        | _group("electron", "Electron_", **_LOWER, charge="charge")
        | _group("muon", "Muon_", **_LOWER, charge="charge")
        | {"met_pt": "MET_pt|PFMET_pt|PuppiMET_pt", "met_phi": "MET_phi|PFMET_phi|PuppiMET_phi"}
        | {"event": "event", "run": "run", "luminosity_block": "luminosityBlock"}
        | {"weight": "genWeight", "jet_btag": "|".join(CMS_TAGGERS)},
        experiment="CMS",
    ),
    "delphes": Layout(
        ("Jet.PT", "MissingET.MET"),
        _group("jet", "Jet.", **_DELPHES, mass="Mass", btag="BTag", flavour="Flavor")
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
        | _ATLAS_IDS
        | {"weight": "mcWeight", "jet_btag": "jet_MV2c10|jet_MV1"},
        experiment="ATLAS",
        energy_unit="MeV",
    ),
    "atlas2025": Layout(
        ("lep_pt", "lep_type", "met", "jet_btag_quantile"),
        _group("jet", "jet_", **_LOWER, energy="e", btag="btag_quantile")
        | _group("lepton", "lep_", **_LOWER, id="type", charge="charge")
        | _ATLAS_IDS
        | {"met_pt": "met", "met_phi": "met_phi", "weight": "mcWeight"},
        experiment="ATLAS",
        yields=True,
    ),
    "analysistop": Layout(
        ("el_pt", "mu_pt", "met_met", "jet_e"),
        _group("jet", "jet_", **_LOWER, energy="e")
        | _group("electron", "el_", **_LOWER, charge="charge")
        | _group("muon", "mu_", **_LOWER, charge="charge")
        | _group("met", "met_", pt="met", phi="phi")
        | _ATLAS_IDS
        | {"weight": "weight_mc", "jet_btag": "|".join([*_ATLAS_FLAGS, *_ATLAS_SCORES])},
        experiment="ATLAS",
        energy_unit="MeV",
        discriminants=_ATLAS_SCORES,
        yields=True,
    ),
    "klfitter": Layout(
        ("lepton_is_mu", "met_met", "jet_has_btag"),
        _group("jet", "jet_", **_LOWER, energy="e", btag="has_btag")
        | _group("lepton", "lepton_", **_LOWER, is_muon="is_mu")
        | _group("met", "met_", pt="met", phi="phi")
        | {"lepton_charge": "lepton_charge|none"},
        experiment="ATLAS",
    ),
    "table": Layout(
        (),
        {f"jet_{part}": f"jet{{n}}_{part}|jet_{{n}}_{part}|jet_{part}" for part in _JET_PARTS}
        | {f"lepton_{p}": f"lepton_{p}|lepton{{n}}_{p}|lepton_{{n}}_{p}" for p in _LEPTON_PARTS}
        | {name: name for name in _PLAIN}
        | {"lepton_charge": "lepton_charge|lep_charge|lepton_q|lep_q|lepton{n}_charge"}
        | {"event": "event|event_number|evt", "run": "run|run_number"}
        | {"luminosity_block": "luminosity_block|lumi_block|lumi"}
        | {"weight": "weight"}
        | _DATASET,
        lepton_jet_radius=None,
    ),
}


def _loosely(names: Iterable[str]) -> set[str]:
    return {run_together(plain_name(name)) for name in names}


def recognise(table: Table) -> str:
    """The name of the layout whose signature the table has.

    In another letter case it also takes one of the layout's taggers: names such as jet_pt and
    muon_pt alone could be anyone's.
    """
    exact = {table.short_name(name) for name in table.names}
    loose = _loosely(exact)
    for name, layout in LAYOUTS.items():
        taggers = _loosely(layout.columns["jet_btag"].split("|"))
        respelt = loose >= _loosely(layout.signature) and loose & taggers
        if exact.issuperset(layout.signature) or respelt:
            return name
    raise AssertionError("the event table has no signature, so it matches anything")


def has_puppi_jets(table: Table, year: int | str) -> bool:
    """Whether a NanoAOD's jets are PUPPI ones, as in all of Run 3, and not CHS ones."""
    title = table.titles.get("nJet", "").lower()
    if "puppi" in title or "chs" in title:
        return "puppi" in title
    if year != "auto" and str(year) >= "2022":
        return True
    # The taggers that came with Run 3. Only CHS jets have a pile-up id.
    names = _loosely(table.names)
    newer = _loosely(["Jet_btagPNetB", "Jet_btagUParTAK4B", "Jet_btagRobustParTAK4B"])
    return bool(names & newer) and not names & _loosely(["Jet_puId"])


def known_names(settings: Input) -> list[str]:
    """Column names that mark a line of text as a header."""
    choices = [choice for layout in LAYOUTS.values() for choice in layout.columns.values()]
    choices += (each.replace(AND, "|") for each in settings.columns.choices().values())
    names = [name for choice in choices for name in choice.split("|") if name not in ("", "none")]
    return [name.replace("{n}", str(n)) for name in names for n in range(1, 5)]
