"""The selection's kinematic cuts, on simulated events inside a compiled kernel."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.couplings import Z_MASS
from jaxme.physics.vectors import FourVector, Plane, transverse
from jaxme.qmc.fusion import pin
from jaxme.settings.selection import Selection


class SeenLepton(NamedTuple):
    """The flavour, and so the pT, may have leading axes."""

    flavour: Any
    pt: Array  # negative where the smearing went below zero
    eta: Array
    phi: Array


class JetLists(NamedTuple):
    """Any number of jets, on the first axis. Each ``pt`` may have leading axes of its own."""

    present: Any
    pt: Any
    eta: Any
    phi: Any
    tagged: Any


class Observed(NamedTuple):
    """Simulated events."""

    weight: Array  # zero if the event fails the selection. The axes of flavours and of k lead.
    #: By the names in ``Events``, one array for each lepton or each jet, the quarks' first
    columns: dict[str, Sequence[Any]]


def angles_of(particles: Sequence[FourVector]) -> tuple[Array, Array, Array]:
    """pT, eta and phi, each as (particles, points)."""
    pt = jnp.stack([transverse(p) for p in particles])
    eta = jnp.arcsinh(jnp.stack([p.z for p in particles]) / pt)
    return pin((pt, eta, jnp.stack([jnp.arctan2(p.y, p.x) for p in particles])))


def separation_squared(eta: Array, phi: Array, other_eta: Array, other_phi: Array) -> Array:
    """Delta R^2."""
    turns = (phi - other_phi) * (0.5 / math.pi)
    return (eta - other_eta) ** 2 + (2 * math.pi * (turns - jnp.round(turns))) ** 2


def passes_kinematics(
    cuts: Selection, leptons: Sequence[SeenLepton], jets: JetLists, met: Plane
) -> Array:
    """Whether all the jets that are present pass, and the event with them.

    The tags, the leptons' flavours and the number of jets are not looked at.
    """
    eta = jnp.concatenate([*(each.eta[None] for each in leptons), jets.eta])
    phi = jnp.concatenate([*(each.phi[None] for each in leptons), jets.phi])
    present = jnp.concatenate([jnp.ones(eta[: len(leptons)].shape, bool), jets.present])
    i, j = np.triu_indices(len(eta), 1)
    apart = separation_squared(eta[i], phi[i], eta[j], phi[j]) > cuts.delta_r**2
    passed = (apart | ~present[i] | ~present[j]).all(axis=0)
    # Or the angles would be compared again for every k.
    passed = pin(passed & ((abs(jets.eta) < cuts.jet_eta) | ~jets.present).all(axis=0))

    leading = []
    for there, pt in zip(jets.present, jets.pt, strict=True):
        passed &= (pt > cuts.jet_pt) | ~there
        leading.append(there & (pt > cuts.leading_jet_pt))
    if cuts.leading_jet_pt > 0:
        passed &= reduce(jnp.logical_or, leading or [False])
    for lepton in leptons:
        reach = jnp.where(lepton.flavour == 0, cuts.electron_eta, cuts.muon_eta)
        passed &= (lepton.pt > cuts.lepton_pt) & (abs(lepton.eta) < reach)
    for one, other in combinations(leptons, 2):
        opening = pin(2 * (jnp.cosh(one.eta - other.eta) - jnp.cos(one.phi - other.phi)))
        mass = jnp.sqrt(jnp.maximum(one.pt * other.pt * opening, 0))
        near_z = (one.flavour == other.flavour) & (abs(mass - Z_MASS) < cuts.z_window)
        passed &= (mass > cuts.lepton_pair_mass) & ~near_z
    return passed & (met[0] ** 2 + met[1] ** 2 >= cuts.met**2)


def columns_of(leptons: Sequence[SeenLepton], jets: JetLists, met: Plane) -> dict[str, Any]:
    """What is measured, as in ``Observed``."""
    parts = SeenLepton._fields
    columns = {f"lepton_{part}": [getattr(each, part) for each in leptons] for part in parts}
    return (
        columns
        | {f"jet_{part}": list(rows) for part, rows in jets._asdict().items()}
        | {"met": list(met)}
    )
