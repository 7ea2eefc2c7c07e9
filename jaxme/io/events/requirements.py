"""What an experiment asks of its objects and events before any cut: ``input.require``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from jaxme.detector.cutflow import CERTIFIED, FLAGS, TRIGGER
from jaxme.detector.raw import RawEvents
from jaxme.errors import InputError
from jaxme.io.events import cells
from jaxme.io.events.certified import is_certified, read_certified
from jaxme.io.events.conditions import Condition, parse
from jaxme.io.events.lookup import UNNUMBERED, Lookup
from jaxme.io.events.tables import Batch
from jaxme.settings.input import Input

_OBJECTS = ("electron", "muon", "lepton", "jet")
_KEYS = (*_OBJECTS, "event", "trigger")
_CMS_FLAGS = (
    *("goodVertices", "globalSuperTightHalo2016Filter", "EcalDeadCellTriggerPrimitiveFilter"),
    *("HBHENoiseFilter", "HBHENoiseIsoFilter", "BadPFMuonFilter", "BadPFMuonDzFilter"),
    *("eeBadScFilter", "ecalBadCalibFilter"),
)
#: The single-lepton triggers that ran without a prescale, from each year on
_CMS_TRIGGERS = {
    "2015": "HLT_IsoMu20 or HLT_IsoTkMu20 or HLT_Ele23_WPLoose_Gsf",
    "2016": "HLT_IsoMu24 or HLT_IsoTkMu24 or HLT_Ele27_WPTight_Gsf",
    "2017": "HLT_IsoMu27 or HLT_Ele35_WPTight_Gsf",
    "2018": "HLT_IsoMu24 or HLT_Ele32_WPTight_Gsf",
    "2022": "HLT_IsoMu24 or HLT_Ele30_WPTight_Gsf",
}
#: By layout. Each one holds for the files that have its columns.
_USUAL: Mapping[str, Mapping[str, Sequence[str]]] = {
    "nanoaod": {
        "electron": (
            "Electron_cutBased >= 4",
            "not 1.4442 < abs(Electron_eta + Electron_deltaEtaSC) < 1.566",
        ),
        "muon": ("Muon_tightId", "Muon_pfRelIso04_all < 0.15"),
        "jet": ("Jet_jetId & 2", "Jet_pt > 50 or Jet_puId > 0"),
        "event": [f"Flag_{name}" for name in _CMS_FLAGS],
    },
    "atlas": {
        "lepton": (
            *("lep_isTightID", "lep_flag & 512"),
            *("lep_ptcone30 < 0.15 * lep_pt", "lep_etcone20 < 0.15 * lep_pt"),
        ),
        "jet": (
            "jet_pt > 60000 or abs(jet_eta) > 2.4 or jet_jvt > 0.59",
            "jet_pt > 50000 or abs(jet_eta) > 2.4 or jet_jvf > 0.5",
        ),
        "event": ("passGRL", "hasGoodVertex"),
        "trigger": ("trigE or trigM",),
    },
    "atlas2025": {
        "lepton": ("lep_isTightID", "lep_isTightIso"),
        "jet": ("jet_pt > 60 or abs(jet_eta) > 2.4 or jet_jvt > 0.59",),
        "trigger": ("trigE or trigM",),
    },
}


@dataclass(frozen=True)
class Requirements:
    """Those of one source."""

    conditions: Mapping[str, Sequence[Condition]]
    columns: Mapping[str, str]  # by the name in a condition
    certified: np.ndarray | None

    def _hold(
        self, key: str, batch: Batch, counts: np.ndarray | None, notes: list[str]
    ) -> list[np.ndarray]:
        """Each condition, as (events, objects or 1). ``counts`` are those of any objects."""
        found = []
        for condition in self.conditions.get(key, ()):
            values, is_known = {}, np.ones((len(batch.rows), 1), bool)
            for name in condition.names:
                values[name] = _values(batch, self.columns[name], key, counts, notes)
                is_known = is_known & ~np.isnan(values[name])
            found.append(condition.holds(values) & is_known)
        return found

    def good(self, group: str, batch: Batch, counts: np.ndarray, notes: list[str]) -> np.ndarray:
        """Which objects of a group meet all its conditions."""
        return np.all(np.broadcast_arrays(True, *self._hold(group, batch, counts, notes)), axis=0)

    def failed(self, batch: Batch, raw: RawEvents, notes: list[str]) -> np.ndarray:
        """For each event, the first requirement that it fails, or ""."""
        passes = {CERTIFIED: self._is_certified(batch, raw, notes)}
        if triggers := self._hold("trigger", batch, None, notes):
            passes[TRIGGER] = np.any(triggers, axis=0)[:, 0]
        if flags := self._hold("event", batch, None, notes):
            passes[FLAGS] = np.all(flags, axis=0)[:, 0]
        return np.select([~each for each in passes.values()], list(passes), "")

    def _is_certified(self, batch: Batch, raw: RawEvents, notes: list[str]) -> np.ndarray:
        """CMS's simulation is all of run 1. ATLAS's has real runs, but weights or b jets."""
        if self.certified is None:
            return np.ones(len(raw), bool)
        has_truth = raw.jet_flavour is not None and raw.jet_flavour[raw.jets.present].any()
        if has_truth or (raw.weight != 1).any() or (raw.run is not None and (raw.run == 1).all()):
            notes.append("simulated or weighted events are not held to input.require.certified")
            return np.ones(len(raw), bool)
        run, block = raw.run, raw.luminosity_block
        if run is None or block is None or run.dtype.kind != "i" or block.dtype.kind != "i":
            raise InputError(
                f"{batch.source} has no whole numbers for the run and the luminosity block, which "
                "input.require.certified needs. Name their columns in input.columns"
            )
        return is_certified(self.certified, run, block)


def _values(
    batch: Batch, column: str, key: str, counts: np.ndarray | None, notes: list[str]
) -> np.ndarray:
    own, values = cells.slots(batch, column, "flag")
    if own is None or (counts is None and (own == 1).all()):
        own = np.ones(len(values), int)
    elif counts is None or (own != counts).any():
        expected = "the event" if counts is None else f"each {key}"
        raise InputError(
            f"{batch.source}: input.require.{key} needs one value for {expected}, "
            f"which {column} does not have"
        )
    if np.isnan(values[np.arange(values.shape[1]) < own[:, None]]).any():
        notes.append(f"{batch.source}: {column} has empty values, which fail input.require.{key}")
    return values


def _usual(layout: str, key: str, settings: Input) -> Sequence[str]:
    """Objects that the user picks by a column of their own get no default."""
    if not settings.require.defaults or settings.columns.named(f"{key}_good"):
        return ()
    if (layout, key) == ("nanoaod", "trigger"):
        year = "2018" if settings.year == "auto" else str(settings.year)
        return [_CMS_TRIGGERS[max(each for each in _CMS_TRIGGERS if each <= year)]]
    return _USUAL.get(layout, {}).get(key, ())


def _given(settings: Input, key: str) -> Iterator[str]:
    value = getattr(settings.require, key)
    return (each for each in ([value] if isinstance(value, str) else value) if each != "none")


def own_conditions(settings: Input) -> dict[str, list[Condition]]:
    """Those that the user wrote, by their key."""
    return {
        key: [parse(f"input.require.{key}", t) for t in _given(settings, key) if t != "auto"]
        for key in _KEYS
    }


def make_requirements(
    lookup: Lookup,
    layout: str,
    settings: Input,
    momenta: Mapping[str, Sequence[str | None]],
    notes: list[str],
) -> Requirements:
    """``momenta`` has the columns of pT or px, for each group of objects that is read."""
    source, conditions = lookup.table.source, {}

    @cache
    def column_of(name: str) -> str:
        return lookup.find(name).get(UNNUMBERED, "")

    def is_there(condition: Condition) -> bool:
        return all(map(column_of, condition.names))

    def is_of(key: str, condition: Condition) -> bool:
        """Whether it describes the collection that is read, as Jet_jetId does Jet_pt_nom."""
        first = lookup.table.short_name(str(momenta.get(key, [""])[0])).lower()
        return key not in _OBJECTS or first.startswith(condition.names[0].lower().partition("_")[0])

    applied, lacking = [], []
    for key, own in own_conditions(settings).items():
        where, texts = f"input.require.{key}", list(_given(settings, key))
        if own and key in _OBJECTS and len(momenta.get(key, ())) != 1:
            lists = ", ".join(group for group in momenta if len(momenta[group]) == 1) or "nothing"
            raise InputError(f"{where} needs a list of {key}s, but {source} has lists of: {lists}")
        absent = [name for each in own for name in each.names if not column_of(name)]
        # Triggers come and go from one run to the next.
        if absent and not (key == "trigger" and any(map(is_there, own))):
            raise InputError(
                f"{source} has no column {absent[0]}, for {where}. {lookup.near(absent[0])}"
            )
        if absent:
            notes.append(f"some input lacks the trigger {', '.join(absent)}, so the others decide")

        usual = [parse(where, text) for text in _usual(layout, key, settings) if "auto" in texts]
        possible = [each for each in usual if is_there(each) and is_of(key, each)]
        applied += [f"{key}: {', '.join(each.text for each in possible)}"] * bool(possible)
        lacking += [key] * bool(usual and not possible)
        conditions[key] = [*possible, *filter(is_there, own)]
    if applied:
        notes.append(f"required by default (input.require): {'; '.join(applied)}")
    if lacking:
        notes.append(
            f"some input lacks the usual columns, so by default nothing is required for: "
            f"{', '.join(lacking)} (input.require)"
        )
    names = [name for own in conditions.values() for each in own for name in each.names]
    certified = read_certified(settings.require.certified) if settings.require.certified else None
    return Requirements(conditions, {name: column_of(name) for name in names}, certified)
