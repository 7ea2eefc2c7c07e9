"""Views: the ways of seeing an event as a lepton and exactly four jets."""

import math
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.events import Events, least_jets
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


def _view_table(events: Events, config: Config) -> np.ndarray:
    """For each view: its event, its number within that event, and its four jets."""
    counts = np.isfinite(events.jet_pt).sum(axis=1)
    summed = config.selection.extra_jets == "sum"
    rows = [
        (owner, number, *jets)
        for owner, count in enumerate(counts)
        for number, jets in enumerate(combinations(range(count if summed else 4), 4))
    ]
    return np.array(rows, np.int32).reshape(-1, 6)


def make_views(events: Events, config: Config) -> Views:
    """The four leading jets of each event, or with ``extra_jets = "sum"`` every choice of four."""
    summed = config.selection.extra_jets == "sum"
    table = _view_table(events, config)
    owner, number, pick = table[:, 0], table[:, 1], (table[:, :1], table[:, 2:])
    jet_eta, jet_pt = events.jet_eta[pick], events.jet_pt[pick]
    all_jets = np.nan_to_num(plane_of(events.jet_pt, events.jet_phi))
    four = all_jets[pick].sum(axis=1)
    others = np.isfinite(events.jet_pt[owner])
    np.put_along_axis(others, table[:, 2:], False, axis=1)
    radiation = np.where(others, _log_radiation(events, config)[owner], 0).sum(axis=1)
    return Views(
        owner=owner,
        key=mix(event_keys(events)[owner], number, config.integration.seed),
        log_weight=radiation if summed else np.zeros(len(owner)),
        lepton_id=events.lepton_id[owner].astype(np.int32),
        channel=events.channel[owner],
        lepton_energy=(events.lepton_pt * np.cosh(events.lepton_eta))[owner],
        lepton_direction=direction_of(events.lepton_eta, events.lepton_phi)[owner],
        jet_energy=jet_pt * np.cosh(jet_eta),
        jet_direction=direction_of(jet_eta, events.jet_phi[pick]),
        jet_abs_eta=np.abs(jet_eta),
        jet_tagged=events.jet_btag[pick].astype(bool),
        visible=four + plane_of(events.lepton_pt, events.lepton_phi)[owner],
        extra=_ordered_sum(np.where(others[..., None], all_jets[owner], 0)),
        met=plane_of(events.met_pt, events.met_phi)[owner],
        jet_b_odds=np.ones(jet_pt.shape),
        jet_number=table[:, 2:],
    )


def _ordered_sum(vectors: np.ndarray) -> np.ndarray:
    """Sum over jets one by one, so that a batch's padding cannot change the rounding."""
    return np.cumsum(vectors, axis=1)[:, -1]


def plane_of(pt: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.stack([pt * np.cos(phi), pt * np.sin(phi)], axis=-1)


def direction_of(eta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    return np.concatenate([plane_of(1 / np.cosh(eta), phi), np.tanh(eta)[..., None]], axis=-1)


def event_keys(events: Events) -> np.ndarray:
    """A hash of coarsely rounded angles, which survives a change of file format or jet scale."""
    jets = np.sort(events.jet_eta[:, : least_jets(events)]).T
    angles = [events.lepton_eta, np.cos(events.lepton_phi), *jets]
    if events.lepton2_eta is not None:
        angles.append(events.lepton2_eta)
    return mix(*(np.floor(angle * 61.8034 + 0.3183).astype(np.int64) for angle in angles))


def _log_radiation(events: Events, config: Config) -> np.ndarray:
    """Each jet's density per dE dOmega if it is radiation: light, dpT/pT^2, flat in eta."""
    cuts, rate = config.selection, config.detector.tags.light
    density = (
        cuts.jet_pt / events.jet_pt**2 * np.cosh(events.jet_eta) / (4 * math.pi * cuts.jet_eta)
    )
    with np.errstate(divide="ignore"):
        return np.log(density * np.where(events.jet_btag, rate, 1 - rate))
