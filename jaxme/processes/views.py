"""Events as a ``Process`` and W + jets read them: a lepton and four jets, or the whole."""

from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.assignment import direction_of, objects_of, plane_of, read_assignments
from jaxme.detector.events import Events, lepton_columns
from jaxme.detector.parts.radiation import radiation_factor
from jaxme.processes.assignments import event_keys, list_jets
from jaxme.qmc.owen import mix
from jaxme.settings import Config


class Views(NamedTuple):
    """One row per view, in the order of the events. Directions are unit three-vectors."""

    owner: Any  # row of the event in its batch
    key: Any  # uint32, from the event's content and the seed alone
    log_weight: Any  # ln of the extra jets' density, a factor of both processes; not yet applied
    lepton_id: Any
    channel: Any
    lepton_energy: Any
    lepton_direction: Any  # (views, 3)
    jet_energy: Any  # (views, 4)
    jet_direction: Any  # (views, 4, 3)
    jet_abs_eta: Any  # (views, 4)
    jet_tagged: Any  # (views, 4)
    visible: Any  # (views, 2) measured pT of the lepton and four jets
    extra: Any  # (views, 2) measured pT of the other jets
    met: Any  # (views, 2)
    jet_b_odds: Any  # (views, 4): how much likelier the tagger's score is for a b, given the tag
    jet_number: Any  # (views, 4): their places in the event


class WholeEvents(NamedTuple):
    """One row per event. Leptons and jets are in falling pT, and absent jets hold any number."""

    channel: Any
    lepton_id: Any  # (events, leptons)
    lepton_energy: Any
    lepton_direction: Any
    jet_present: Any  # (events, selection.max_jets)
    jet_energy: Any
    jet_direction: Any
    jet_tagged: Any
    met: Any


def whole_events(events: Events, config: Config) -> WholeEvents:
    def jets(values: np.ndarray) -> np.ndarray:
        spare = (0, config.selection.max_jets)
        return np.pad(np.nan_to_num(values), ((0, 0), spare))[:, : config.selection.max_jets]

    codes, pt, eta, phi = (lepton_columns(events, part) for part in ("id", "pt", "eta", "phi"))
    present = jets(events.jet_pt) > 0
    return WholeEvents(
        channel=events.channel,
        lepton_id=codes.astype(np.int32),
        lepton_energy=pt * np.cosh(eta),
        lepton_direction=direction_of(eta, phi),
        jet_present=present,
        jet_energy=np.where(present, jets(events.jet_pt * np.cosh(events.jet_eta)), 50.0),
        jet_direction=direction_of(jets(events.jet_eta), jets(events.jet_phi)),
        jet_tagged=jets(events.jet_btag) > 0,
        met=plane_of(events.met_pt, events.met_phi),
    )


def make_views(events: Events, config: Config) -> Views:
    """The four leading jets of each event, or with ``extra_jets = "sum"`` every choice of four."""
    summed = config.selection.extra_jets == "sum"
    listing, number = list_jets(
        config,
        events,
        objects_of(events),
        lambda count: np.array(list(combinations(range(count if summed else 4), 4))),
    )
    found = read_assignments(listing)
    with np.errstate(divide="ignore"):
        log_weight = np.log(radiation_factor(config, listing))
    shared = {name: value for name, value in found._asdict().items() if name in Views._fields}
    return Views(
        owner=listing.owner,
        key=mix(event_keys(events)[listing.owner], number, config.integration.seed),
        log_weight=log_weight,
        lepton_id=events.lepton_id[listing.owner].astype(np.int32),
        channel=found.leptons[0].flavour,
        lepton_energy=found.leptons[0].energy,
        lepton_direction=found.leptons[0].direction,
        jet_b_odds=np.ones(listing.jets.shape),
        jet_number=listing.jets,
        **shared,
    )
