"""Values that no real event has. Each check looks at one event alone."""

from collections.abc import Iterator

import numpy as np

from jaxme.detector.raw import Objects, RawEvents, distance, total

SAME_DIRECTION = 1e-4
# Single precision leaves a massless jet with a mass up to this share of its energy below zero.
MASS_ROUNDING = 2e-3
MAX_ETA = 50.0
MAX_PHI = 2 * np.pi + 0.01

Check = tuple[str, np.ndarray]


def value_defects(raw: RawEvents) -> Iterator[Check]:
    """Reasons to distrust the stored numbers, each with the events it applies to."""
    yield "the weight is not a finite number", ~np.isfinite(raw.weight)
    yield "the missing momentum is not a finite number", ~np.isfinite(raw.met_pt + raw.met_phi)
    yield "the missing momentum is negative", raw.met_pt < 0
    yield "the missing momentum's phi is beyond 2 pi", np.abs(raw.met_phi) > MAX_PHI
    yield from _object_defects("a lepton", raw.leptons)
    unknown = raw.leptons.present & ~np.isin(np.abs(raw.lepton_id), (11, 13))
    yield "the lepton id is not 11, -11, 13 or -13", unknown.any(axis=1)
    yield from _object_defects("a jet", raw.jets)
    floor = -MASS_ROUNDING * raw.jets.pt * np.cosh(raw.jets.eta)
    for reason, wrong in (
        ("a jet's mass is not a finite number", ~np.isfinite(raw.jet_mass)),
        ("a jet's mass is negative", raw.jet_mass < floor),
        ("a jet's tag is not 0 or 1", ~np.isin(raw.jet_btag, (0, 1))),
    ):
        yield reason, (wrong & raw.jets.present).any(axis=1)


def _object_defects(name: str, objects: Objects) -> Iterator[Check]:
    for reason, wrong in (
        ("pT is not a finite number", ~np.isfinite(objects.pt)),
        ("eta is not a finite number", ~np.isfinite(objects.eta)),
        ("phi is not a finite number", ~np.isfinite(objects.phi)),
        ("pT is zero or negative", objects.pt <= 0),
        (f"|eta| is above {MAX_ETA:g}", np.abs(objects.eta) > MAX_ETA),
        ("phi is beyond 2 pi", np.abs(objects.phi) > MAX_PHI),
    ):
        yield f"{name}'s {reason}", (wrong & objects.present).any(axis=1)


def visible_energy(raw: RawEvents, leptons: np.ndarray, jets: np.ndarray) -> np.ndarray:
    """The energy of the chosen leptons and jets, plus the missing momentum."""
    jet_energy = np.hypot(raw.jets.pt * np.cosh(raw.jets.eta), raw.jet_mass)
    lepton_energy = raw.leptons.pt * np.cosh(raw.leptons.eta)
    return total(jet_energy, jets) + total(lepton_energy, leptons) + raw.met_pt


def closest_pair(jets: Objects) -> np.ndarray:
    """Each event's smallest Delta R between two present jets."""
    closest = np.full(len(jets.pt), np.inf)
    for slot in range(1, jets.pt.shape[1]):
        rows = np.flatnonzero(jets.present[:, slot])
        eta, phi = jets.eta[rows], jets.phi[rows]
        gaps = distance(eta[:, :slot], phi[:, :slot], eta[:, [slot]], phi[:, [slot]])
        nearest = gaps.min(axis=1, where=jets.present[rows, :slot], initial=np.inf)
        closest[rows] = np.minimum(closest[rows], nearest)
    return closest


def first_defect(checks: list[Check]) -> np.ndarray:
    """Each event's first reason, or the empty string."""
    reasons = np.full(len(checks[0][1]), "", dtype=object)
    for reason, wrong in reversed(checks):
        reasons[wrong] = reason
    return reasons
