"""The kinematic cuts of the selection, on simulated events inside a compiled kernel."""

import math
from functools import reduce
from itertools import combinations
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import pin
from jaxme.settings.selection import Selection


class Smeared(NamedTuple):
    """A simulated event at k = 1. Tuples hold the lepton first and then the four jets."""

    pt: tuple[Array, ...]  # measured; negative where the smearing went below zero
    eta: tuple[Array, ...]
    cos_phi: tuple[Array, ...]
    sin_phi: tuple[Array, ...]
    pair: tuple[Array, Array]  # measured (x, y) of missing momentum + lepton + jets
    weight: Any  # 1, unless the user's transfer function stands in for the configured one


def missing_momentum(event: Smeared, kjes: Any) -> tuple[Array, Array]:
    """(x, y) of the missing momentum once the jets are multiplied by ``kjes``."""
    x, y = (
        pair - event.pt[0] * unit[0] - kjes * sum(event.pt[i] * unit[i] for i in range(1, 5))
        for pair, unit in zip(event.pair, (event.cos_phi, event.sin_phi), strict=True)
    )
    return x, y


def passes_kinematics(selection: Selection, event: Smeared, channel: Any, kjes: Any) -> Array:
    """Every cut but those on tags and on the lepton's flavour. ``kjes`` may add leading axes."""
    reach = jnp.where(channel == 0, selection.electron_eta, selection.muon_eta)
    passed = jnp.abs(event.eta[1]) < selection.jet_eta
    for eta in event.eta[2:]:
        passed &= jnp.abs(eta) < selection.jet_eta
    for i, j in combinations(range(5), 2):
        cosine = event.cos_phi[i] * event.cos_phi[j] + event.sin_phi[i] * event.sin_phi[j]
        room = selection.delta_r**2 - (event.eta[i] - event.eta[j]) ** 2
        angle = jnp.minimum(jnp.sqrt(jnp.maximum(room, 0)), math.pi)
        passed &= (room <= 0) | (cosine < jnp.cos(angle))
    passed = pin(passed)  # or the angles would be compared again for every k
    passed &= (event.pt[0] > selection.lepton_pt) & (jnp.abs(event.eta[0]) < reach)
    a, b, c, d = event.pt[1:]
    softest = jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d))
    hardest = jnp.maximum(jnp.maximum(a, b), jnp.maximum(c, d))
    x, y = missing_momentum(event, kjes)
    passed &= (kjes * softest > selection.jet_pt) & (kjes * hardest > selection.leading_jet_pt)
    return passed & (x**2 + y**2 >= selection.met**2)


class JetLists(NamedTuple):
    """Any number of jets, on the first axis. Each ``pt`` may have leading axes of its own."""

    present: Array
    pt: list[Array]
    eta: Array
    phi: Array
    tagged: Array


def separation_squared(eta: Array, phi: Array, other_eta: Array, other_phi: Array) -> Array:
    """Delta R^2."""
    turns = (phi - other_phi) * (0.5 / math.pi)
    return (eta - other_eta) ** 2 + (2 * math.pi * (turns - jnp.round(turns))) ** 2


def passes_selection(
    cuts: Selection, channel: Any, lepton: tuple[Array, ...], jets: JetLists, met_squared: Array
) -> Array:
    """Whether all the jets that are present pass, and the event with them.

    ``lepton`` is (pT, eta, phi). The lepton's flavour and the number of jets are not looked at.
    """
    eta, phi = (jnp.concatenate([a[None], b]) for a, b in zip(lepton[1:], jets[2:4], strict=True))
    present = jnp.concatenate([jnp.ones_like(jets.present[:1]), jets.present])
    i, j = np.triu_indices(len(eta), 1)
    apart = separation_squared(eta[i], phi[i], eta[j], phi[j]) > cuts.delta_r**2
    passed = (apart | ~present[i] | ~present[j]).all(axis=0)
    passed &= ((abs(jets.eta) < cuts.jet_eta) | ~jets.present).all(axis=0)
    passed = pin(passed & ((jets.tagged & jets.present).sum(axis=0) >= cuts.min_tags))

    def hardest(chosen: Array) -> Array:
        each = (jnp.where(one, pt, 0) for one, pt in zip(chosen, jets.pt, strict=True))
        return reduce(jnp.maximum, each)

    for there, pt in zip(jets.present, jets.pt, strict=True):
        passed &= (pt > cuts.jet_pt) | ~there
    passed &= hardest(jets.present) > cuts.leading_jet_pt
    if cuts.tagged_jet_pt > 0:
        passed &= hardest(jets.present & jets.tagged) > cuts.tagged_jet_pt
    reach = jnp.where(channel == 0, cuts.electron_eta, cuts.muon_eta)
    passed &= (lepton[0] > cuts.lepton_pt) & (abs(lepton[1]) < reach)
    return passed & (met_squared >= cuts.met**2)
