"""What is averaged over an event's points to reconstruct it, at one hypothesis."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import add, dot
from jaxme.processes.lepton_jets.integrand import values_and_partons
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers import integrand as showers
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.moments import squared_pull, weighted_powers
from jaxme.processes.top_pairs.parton_level import Hypotheses
from jaxme.qmc.fusion import pin

#: Which of the four quarks' jets are displaced. The first pattern has none.
PATTERNS = np.array(list(product((False, True), repeat=4)))
QUANTITIES = (
    *(f"{name}_p{axis}" for name in ("neutrino", "top_lep", "top_had") for axis in "xyz"),
    "top_lep_mass",
    "top_had_mass",
    "pair_mass",
)


def _quantities(partons: Partons) -> list[Array]:
    leptonic = add(partons.lepton, partons.neutrino, partons.b_lep)
    hadronic = add(partons.b_had, partons.down, partons.up)
    masses = [jnp.sqrt(abs(dot(p, p))) for p in (leptonic, hadronic, add(leptonic, hadronic))]
    return [*partons.neutrino[1:], *leptonic[1:], *hadronic[1:], *masses]


def _by_pattern(
    model: Model, hypotheses: Hypotheses, slot: Any, points: Array, volume: Array
) -> tuple[list[Array], Partons, list[Array], Any]:
    """The integrand for each of ``PATTERNS``, the partons, the jets' rows, and who is lost."""
    if not model.config.detector.showers.enabled:
        values, partons = values_and_partons(model, hypotheses, slot, points, volume)
        rows = [model.jet_row(is_b, slot.jet_abs_eta[role]) for role, is_b in enumerate(IS_B)]
        return [values, *(0 * values for _ in PATTERNS[1:])], partons, rows, np.zeros(4, bool)
    terms = pin(showers.terms(model, hypotheses, slot, points, volume))
    each = []
    for pattern in PATTERNS:
        jets = ((terms.displaced if moved else terms.matched)[i] for i, moved in enumerate(pattern))
        each.append(
            (terms.rough if pattern.any() else terms.clean) * terms.common * math.prod(jets)
        )
    rows = [jet.row for jet in slot.responses]
    return each, terms.partons, rows, slot.lost


@dataclass(frozen=True)
class Posterior:
    """The integrand by pattern, and then its sum times chi^2, the quantities and their squares."""

    count: int = len(PATTERNS) + 1 + 2 * len(QUANTITIES)

    def __call__(self, shared: Any, data: Any, points: Array, volume: Array) -> Array:
        model, hypotheses = shared
        slot = data
        each, partons, rows, lost = _by_pattern(model, hypotheses, slot, points, volume)
        measured = slot.jet_energy / hypotheses.kjes[0]
        chi2 = sum(
            jnp.where(lost[role], 0, squared_pull(rows[role], measured[role], quark.e))
            for role, quark in enumerate(partons[2:])
        )
        patterns = pin(jnp.stack([values.ravel() for values in each]))
        weight = patterns.sum(axis=0, keepdims=True)
        return jnp.concatenate([patterns, weighted_powers(weight, chi2, _quantities(partons))])
