"""A generic detector, which is no experiment's. docs/simulation.md lists its numbers."""

import cmath
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxme.detector.matching import NO_QUARK, match_jets
from jaxme.detector.raw import Objects
from jaxme.simulation.pythia import JET_RADIUS, Collision, Momentum

MOST_JETS = 6
NEUTRINO_COLUMNS = ("true_neutrino_pz", "true_antineutrino_pz")
_LEPTON_PT = 20.0
_LEPTON_ETA = {11: 1.1, 13: 2.0}
#: Below the presets' cut, so that jets can be rescaled before the selection.
_JET_PT = 15.0
_JET_ETA = 2.5
_MET_NOISE = 5.0
_B_RATE, _LIGHT_RATE = 0.65, 0.05
#: A quark this near gives a jet its flavour.
_FLAVOUR_RADIUS = 0.4
Row = dict[str, Any]


def _scaled(true: Momentum, factor: float) -> Momentum:
    return true._replace(pt=factor * true.pt, mass=factor * true.mass, energy=factor * true.energy)


def _measured_lepton(true: Momentum, rng: np.random.Generator) -> Momentum:
    """Electrons: sigma_E / E = 0.15 / sqrt(E) (+) 0.03. Muons: 0.002 pT (+) 0.025 in curvature."""
    if abs(true.code) == 11:
        return _scaled(true, 1 + rng.normal() * math.hypot(0.15 / math.sqrt(true.energy), 0.03))
    return _scaled(true, 1 / (1 + rng.normal() * math.hypot(0.002 * true.pt, 0.025)))


def _measured_jet(true: Momentum, rng: np.random.Generator) -> Momentum:
    """sigma_E / E = 0.8 / sqrt(E) (+) 0.05."""
    return _scaled(true, 1 + rng.normal() * math.hypot(0.8 / math.sqrt(true.energy), 0.05))


def _as_objects(momenta: list[Momentum]) -> Objects:
    pt, eta, phi = np.reshape([each[:3] for each in momenta], (1, -1, 3)).transpose(2, 0, 1)
    return Objects(np.ones(pt.shape, bool), pt, eta, phi)


def _jet_truths(jets: list[Momentum], quarks: list[Momentum], mirror: int) -> Iterator[Row]:
    match = match_jets(_as_objects(jets), _as_objects(quarks))
    for jet, place, has_role in zip(jets, match.quark[0], match.has_role[0], strict=True):
        codes = {abs(quark.code) for quark in quarks if quark.distance(jet) < _FLAVOUR_RADIUS}
        truth: Row = {"flavour": max(codes & {4, 5}, default=0)}
        if place != NO_QUARK:
            source = quarks[place]
            truth["source"] = source.role
            truth["parton_energy"] = source.energy
            truth["parton_eta"] = mirror * source.eta
            truth["parton_phi"] = source.phi
            if has_role:
                truth["role"] = source.role
        yield truth


def _tags(flavours: list[int], at_least_one: bool, rng: np.random.Generator) -> np.ndarray:
    rates = np.where(np.array(flavours) == 5, _B_RATE, _LIGHT_RATE)
    tags = rng.random(len(rates)) < rates
    while at_least_one and not tags[:4].any():
        tags = rng.random(len(rates)) < rates
    return tags.astype(int)


def lepton_names(count: int) -> list[str]:
    """How the columns of the leptons begin."""
    return ["lepton"] if count == 1 else ["lepton1", "lepton2"]


def _lepton_columns(collision: Collision, leptons: list[Momentum], mirror: int) -> Row:
    row: Row = {}
    pairs = sorted(zip(leptons, collision.leptons, strict=True), key=lambda pair: -pair[0].pt)
    for name, (lepton, true) in zip(lepton_names(len(pairs)), pairs, strict=True):
        row[f"{name}_id"] = mirror * lepton.code
        row[f"{name}_pt"] = lepton.pt
        row[f"{name}_eta"] = mirror * lepton.eta
        row[f"{name}_phi"] = lepton.phi
        row[f"{name}_parton_energy"] = true.energy
    for name, neutrino in zip(NEUTRINO_COLUMNS, collision.neutrinos, strict=False):
        row[name] = mirror * neutrino.pt * math.sinh(neutrino.eta)
    return row


def observe(collision: Collision, rng: np.random.Generator) -> Row | None:
    """The event's row of the table, or None if it lacks the leptons and jets to be stored."""
    leptons = [_measured_lepton(each, rng) for each in collision.leptons]
    if any(p.pt < _LEPTON_PT or abs(p.eta) > _LEPTON_ETA[abs(p.code)] for p in leptons):
        return None
    measured = [_measured_jet(jet, rng) for jet in collision.jets]
    jets = [jet for jet in measured if jet.pt > _JET_PT and abs(jet.eta) < _JET_ETA]
    jets.sort(key=lambda jet: -jet.pt)
    if not (4 if len(leptons) == 1 else 2) <= len(jets) <= MOST_JETS:
        return None
    if min(lepton.distance(jet) for lepton in leptons for jet in jets) < JET_RADIUS:
        return None

    # What is measured too high is missing on the other side.
    true_sum = sum(each.plane for each in (*collision.leptons, *collision.jets))
    measured_sum = sum(each.plane for each in (*leptons, *measured))
    missing = collision.invisible + true_sum - measured_sum + complex(*rng.normal(0, _MET_NOISE, 2))
    # The CP image of a proton-antiproton event is reflected along the beam. Two leptons need none.
    mirror = int(rng.choice([-1, 1])) if len(leptons) == 1 else 1
    row = _lepton_columns(collision, leptons, mirror)
    row |= {"met_pt": abs(missing), "met_phi": cmath.phase(missing)}
    row |= {f"weight_{name}": weight for name, weight in collision.weights.items()}
    row |= collision.incoming or {}
    if collision.pair is not None:
        row |= {"pair_pt": collision.pair.pt, "true_pair_mass": collision.pair.mass}
    truths = list(_jet_truths(jets, collision.quarks, mirror))
    # W + jets are slow to make and rarely tagged, so each is stored with a tag on a leading jet.
    tags = _tags([truth["flavour"] for truth in truths], collision.pair is None, rng)
    for number, (jet, tag, truth) in enumerate(zip(jets, tags, truths, strict=True), 1):
        seen = {
            "pt": jet.pt,
            "eta": mirror * jet.eta,
            "phi": jet.phi,
            "mass": jet.mass,
            "btag": tag,
        }
        row |= {f"jet{number}_{name}": value for name, value in (seen | truth).items()}
    return row
