"""Values that no real event has. Each check looks at one event alone.

Only a value that the analysis uses can make an event invalid. A jet's mass never does, and nor
does anything about an object that is outside the cuts.
"""

from collections.abc import Iterator

import numpy as np

from jaxme.detector.raw import Objects, RawEvents, distance, total

SAME_DIRECTION = 1e-4
MAX_ETA = 50.0
MAX_PHI = 2 * np.pi + 0.01

#: A reason, and the events or objects that it applies to.
Check = tuple[str, np.ndarray]


def event_defects(raw: RawEvents) -> Iterator[Check]:
    """Reasons to distrust the numbers that an event has one of."""
    yield "the weight is not a finite number", ~np.isfinite(raw.weight)
    yield "the missing momentum is not a finite number", ~np.isfinite(raw.met_pt + raw.met_phi)
    yield "the missing momentum is negative", raw.met_pt < 0
    yield "the missing momentum's phi is beyond 2 pi", np.abs(raw.met_phi) > MAX_PHI


def momentum_defects(name: str, objects: Objects) -> list[Check]:
    """Reasons to distrust an object's momentum, as (events, slots)."""
    checks = (
        ("pT is not a finite number", ~np.isfinite(objects.pt)),
        ("pT is zero or negative", objects.pt <= 0),
        ("eta is not a finite number", ~np.isfinite(objects.eta)),
        ("phi is not a finite number", ~np.isfinite(objects.phi)),
        (f"|eta| is above {MAX_ETA:g}", np.abs(objects.eta) > MAX_ETA),
        ("phi is beyond 2 pi", np.abs(objects.phi) > MAX_PHI),
    )
    return [(f"{name}'s {reason}", wrong) for reason, wrong in checks]


def set_aside(
    objects: Objects, checks: list[Check], pt_cut: float, eta_cut: float, needed: int
) -> tuple[np.ndarray, list[Check]]:
    """The faulty objects that fail the cuts whatever their faults hide, and the events' defects.

    Such an object does its event no harm. It is blamed only if fewer than ``needed`` objects are
    inside the cuts, when the event is lost anyway and the fault is the likely cause.
    """
    size = np.abs(objects.eta)
    outside = (objects.pt <= pt_cut) | ((size >= eta_cut) & (size <= MAX_ETA))
    faulty = objects.present & np.any([wrong for _, wrong in checks], axis=0)
    enough = (objects.present & ~outside).sum(axis=1, keepdims=True) >= needed
    harmless = faulty & outside & enough
    blamed = faulty & ~harmless
    return harmless, [(reason, (wrong & blamed).any(axis=1)) for reason, wrong in checks]


def visible_energy(raw: RawEvents, leptons: np.ndarray, jets: np.ndarray) -> np.ndarray:
    """The summed momenta of the chosen leptons and jets, plus the missing momentum."""
    jet_energy = raw.jets.pt * np.cosh(raw.jets.eta)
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
