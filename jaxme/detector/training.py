"""The parts of a simulated sample from which each piece of the detector is learned."""

from typing import NamedTuple

import numpy as np

from jaxme.detector.events import (
    DECAY_NAMES,
    LIGHT,
    NO_ROLE,
    ONE_LEPTON,
    TWO_LEPTONS,
    Events,
    least_jets,
    lepton_columns,
)
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.selection import Selection

MIN_ENTRIES = 100


class Sample(NamedTuple):
    """Matched objects: measured and true energy, the energy at the pT cut, and event weights."""

    measured: np.ndarray
    parton: np.ndarray
    threshold: np.ndarray
    weight: np.ndarray


def of_topology(events: Events, config: Config) -> tuple[Events, list[str]]:
    """The events whose true decay is the one that the model describes, and a count of the rest."""
    if events.true_decay is None:
        return events, []
    own = ONE_LEPTON if config.selection.light_quarks else TWO_LEPTONS
    is_other = np.isin(events.true_decay, np.setdiff1d(range(len(DECAY_NAMES)), own))
    if not is_other.any():
        return events, []
    decays, counts = np.unique(events.true_decay[is_other].astype(int), return_counts=True)
    listed = ", ".join(f"{n} with {DECAY_NAMES[d]}" for d, n in zip(decays, counts, strict=True))
    if is_other.all():
        raise InputError(
            f"no selected event is a top pair with {DECAY_NAMES[own]}. There are {listed}"
        )
    return events[~is_other], [
        f"{is_other.sum()} of the {len(events)} selected events are not learned from: {listed}. "
        "Keep them in the samples that calibrate"
    ]


def axis_correction(events: Events, config: Config) -> float:
    """The factor on the light quarks' energies that gives the W its mass along the *jets'* axes.

    The density puts each parton exactly on its jet's axis. A shower draws the W's two jets towards
    each other, so the true energies on those axes give too light a W, and k would come out low by
    as much. The transfer functions are therefore learned against the corrected energies.
    """
    assert events.jet_role is not None and events.jet_parton_energy is not None
    light = (events.jet_role == LIGHT) & (events.jet_parton_energy > 0)
    pick = light & (light.sum(axis=1) == 2)[:, None]
    if pick.sum() < 2 * MIN_ENTRIES:
        raise InputError(
            f"only {pick.sum() // 2} selected events have both light jets matched; at least "
            f"{MIN_ENTRIES} are needed. Give more simulation"
        )
    energy, eta, phi = (
        a[pick].reshape(-1, 2) for a in (events.jet_parton_energy, events.jet_eta, events.jet_phi)
    )
    opening = np.cosh(eta[:, 0] - eta[:, 1]) - np.cos(phi[:, 0] - phi[:, 1])
    return config.physics.w_mass / float(
        np.median(np.sqrt(2 * (energy / np.cosh(eta)).prod(axis=1) * opening))
    )


def jet_sample(events: Events, config: Config, is_b: bool, region: int) -> Sample:
    """The truth-matched jets of one flavour and |eta| region."""
    assert events.jet_role is not None and events.jet_parton_energy is not None
    flavour = (events.jet_role != NO_ROLE) & ((events.jet_role != LIGHT) == is_b)
    regions = np.digitize(np.abs(events.jet_eta), config.detector.jets.eta_edges)
    pick = flavour & (regions == region) & (events.jet_parton_energy > 0)
    stretch = np.cosh(events.jet_eta[pick])
    weight = np.broadcast_to(events.weight[:, None], pick.shape)[pick]
    cut = config.selection.jet_pt * stretch
    parton = events.jet_parton_energy[pick] * (1 if is_b else axis_correction(events, config))
    return Sample(events.jet_pt[pick] * stretch, parton, cut, weight)


def lepton_sample(events: Events, config: Config, channel: int) -> Sample:
    """The leptons of one flavour whose true energy is known."""
    codes, pt, eta, true = (lepton_columns(events, p) for p in ("id", "pt", "eta", "parton_energy"))
    pick = (np.abs(codes) == 11 + 2 * channel) & (true > 0)
    stretch = np.cosh(eta[pick])
    weight = events.weight[pick.nonzero()[0]]
    return Sample(pt[pick] * stretch, true[pick], config.selection.lepton_pt * stretch, weight)


def measured_pair_pt(events: Events) -> np.ndarray:
    """The size of missing momentum + leptons + jets, for events with no extra jet."""
    total = events.met_pt * np.exp(1j * events.met_phi)
    total += (lepton_columns(events, "pt") * np.exp(1j * lepton_columns(events, "phi"))).sum(axis=1)
    jets = (events.jet_pt * np.exp(1j * events.jet_phi))[:, : least_jets(events)]
    return np.abs(total + jets.sum(axis=1))


def recoil_sample(events: Events) -> Events:
    """The events on which the recoil is learned: a jet for each quark, and no other.

    Any other jet carries much of the pair's recoil itself. The model adds extra jets explicitly,
    and an event with radiation in a quark's place is as well balanced as one without.
    """
    assert events.pair_pt is not None and events.jet_role is not None
    count = least_jets(events)
    matched = (events.jet_role[:, :count] != NO_ROLE).all(axis=1)
    return events[
        matched & (np.isfinite(events.jet_pt).sum(axis=1) == count) & (events.pair_pt >= 0)
    ]


def tag_probes(tagged: np.ndarray, pt: np.ndarray, cuts: Selection) -> np.ndarray:
    """The jets whose event would pass the cuts without their tag, so whose rate is unbiased."""

    def others(flags: np.ndarray) -> np.ndarray:
        return flags.sum(axis=1, keepdims=True) - flags

    probe = others(tagged) >= cuts.min_tags
    if cuts.tagged_jet_pt > 0:
        probe &= others(tagged & (pt > cuts.tagged_jet_pt)) > 0
    return probe
