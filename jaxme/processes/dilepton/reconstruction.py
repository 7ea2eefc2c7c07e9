"""What is averaged over a dilepton event's points to reconstruct it, and the columns from that."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Slots
from jaxme.engine.result import sum_rows
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import add, dot
from jaxme.processes.dilepton.integrand import terms
from jaxme.processes.top_pairs.moments import means_and_widths, squared_pull, weighted_powers
from jaxme.processes.weights import Arrays

_PARTICLES = ("neutrino", "antineutrino", "top", "antitop")
QUANTITIES = (
    *(f"{name}_p{axis}" for name in _PARTICLES for axis in "xyz"),
    "top_mass",
    "antitop_mass",
    "pair_mass",
)


def _quantities(partons: Partons) -> list[Array]:
    top = add(partons.lepton, partons.neutrino, partons.b_lep)
    antitop = add(partons.down, partons.up, partons.b_had)
    masses = [jnp.sqrt(abs(dot(p, p))) for p in (top, antitop, add(top, antitop))]
    return [*partons.neutrino[1:], *partons.up[1:], *top[1:], *antitop[1:], *masses]


@dataclass(frozen=True)
class Posterior:
    """The integrand, its part with no stray jet, and then its ``weighted_powers``."""

    count: int = 3 + 2 * len(QUANTITIES)

    def __call__(self, shared: Any, data: Any, points: Array, volume: Array) -> Array:
        model, hypotheses = shared
        found = terms(model, hypotheses, data, data, points, volume)
        weight = found.total().reshape(1, -1)
        matched = (found.common * found.matched[0] * found.matched[1]).reshape(1, -1)
        measured = data.jet_energy / hypotheses.kjes[0]
        chi2 = sum(
            squared_pull(model.jet_row(True, data.jet_abs_eta[jet]), measured[jet], quark.e)
            for jet, quark in enumerate((found.partons.b_lep, found.partons.b_had))
        )
        powers = weighted_powers(weight, chi2, _quantities(found.partons))
        return jnp.concatenate([weight, matched, powers])


def columns_of(slots: Slots, moments: np.ndarray, events: int) -> tuple[Arrays, Arrays]:
    """Those of the assignment whose term with no stray jet is largest, and of the posterior."""
    totals = sum_rows(moments, slots.owner, events)
    chance = np.nan_to_num(moments[:, 1] / totals[slots.owner, 0])
    order = np.lexsort((-chance, slots.owner))
    best = order[np.diff(slots.owner[order], prepend=-1) > 0]
    best = best[chance[best] > 0]
    numbers = np.zeros((events, 2), np.int8)
    numbers[slots.owner[best]] = slots.labels["jets"][best] + 1
    probability = np.full(events, np.nan)
    probability[slots.owner[best]] = chance[best]
    named = {
        "b_top_jet": numbers[:, 0],
        "b_antitop_jet": numbers[:, 1],
        "assignment_probability": probability,
        "complete_probability": np.bincount(slots.owner, chance, events),
    }
    return named, means_and_widths(QUANTITIES, totals[:, 2:] / totals[:, :1])
