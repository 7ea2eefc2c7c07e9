"""Events to their likeliest assignment, and to posterior means and widths.

A mean is the integral of (mu W) times a quantity over that of mu W, from the density's own points.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Chain, Decay
from jaxme.detector.assignment import Assignment, roles_of
from jaxme.detector.events import ROLE_NAMES, Events
from jaxme.detector.transfer import jet_shape
from jaxme.engine.integrate import integrate
from jaxme.engine.problem import Slots
from jaxme.engine.result import sum_rows
from jaxme.physics.vectors import dot
from jaxme.processes.declared import Declared
from jaxme.processes.integrand import terms
from jaxme.processes.reaction import Reaction
from jaxme.processes.sampling import Sampling
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weigh import integrals, update_status
from jaxme.processes.weights import Arrays
from jaxme.qmc.fusion import pin

#: The quantities are summed in this unit of GeV, which keeps their squares within float32.
_UNIT = 1000.0
#: An assignment that lacks a jet gives no masses, so it must be this much likelier to be named.
_LOST_ODDS = 10.0


class Assumption(NamedTuple):
    """What a reconstruction takes as given, besides the one point of its theory's grid."""

    signal_fraction: float
    sigmas: Mapping[str, np.ndarray]  # by process, and then by channel


def patterns_of(chain: Chain) -> np.ndarray:
    """Which of the quarks' jets are displaced. The first pattern has none."""
    return np.array(list(product((False, True), repeat=len(chain.quarks))), bool)


def jet_columns(chain: Chain) -> list[str]:
    """Named after the quarks' roles, and numbered where a role repeats."""
    names = [f"{ROLE_NAMES[role]}_jet" for role in roles_of(chain)]
    counts = Counter(names)
    return [n if counts[n] == 1 else f"{n}_{names[: i + 1].count(n)}" for i, n in enumerate(names)]


def _quantities(chain: Chain) -> dict[str, tuple[str, str]]:
    """By column: a node, and a component of its momentum or "mass"."""
    tops = {path: path for path in chain.children()}
    nodes = dict(zip(("neutrino", "antineutrino"), chain.legs("neutrino"), strict=False)) | tops
    momenta = {f"{name}_p{axis}": (path, axis) for name, path in nodes.items() for axis in "xyz"}
    masses = {path: path for path in tops if path in chain.resonances} | {"pair": ""}
    return momenta | {f"{name}_mass": (path, "mass") for name, path in masses.items()}


def _value(chain: Chain, decay: Decay, path: str, part: str) -> Array:
    p = decay.total(chain, path)
    return jnp.sqrt(abs(dot(p, p))) if part == "mass" else getattr(p, part)


@dataclass(frozen=True)
class Posterior:
    """The integrand by pattern, and then its sum times chi^2, the quantities and their squares."""

    reaction: Reaction

    @property
    def count(self) -> int:
        chain = self.reaction.chain
        return len(patterns_of(chain)) + 1 + 2 * len(_quantities(chain))

    def __call__(self, shared: Any, data: Assignment, points: Array, volume: Array) -> Array:
        (model, tables), chain = shared, self.reaction.chain
        decay, factors = pin(terms(self.reaction, model, tables, (data, data), points, volume))
        each = []
        for pattern in patterns_of(chain):
            jets = [(factors.displaced if d else factors.matched)[i] for i, d in enumerate(pattern)]
            missing = factors.rough if pattern.any() else factors.clean
            value = factors.common * math.prod(0 if jet is None else jet for jet in jets)
            each.append((value if missing is None else value * missing).ravel())
        by_pattern = pin(jnp.stack(each))

        chi2 = jnp.zeros_like(volume)
        for i, quark in enumerate(decay.of(chain.quarks)):
            mean, width, *_ = jet_shape(self.reaction.response(model).jet_row(data, i), quark.e)
            measured = data.jet_energy[i] / (tables.kjes[0] * model.flavour_scale(chain.is_b[i]))
            chi2 += jnp.where(data.lost[i], 0, ((measured - mean) / width) ** 2).ravel()
        values = jnp.stack([_value(chain, decay, *q).ravel() for q in _quantities(chain).values()])
        powers = jnp.concatenate([chi2[None], values / _UNIT, (values / _UNIT) ** 2])
        weight = by_pattern.sum(axis=0, keepdims=True)
        return jnp.concatenate([by_pattern, jnp.where(weight > 0, weight * powers, 0)])


def likeliest(chain: Chain, slots: Slots, chances: np.ndarray, events: int) -> Arrays:
    """The slot whose term with no displaced jet is largest. ``chances`` is (slots, patterns).

    For its probability a displaced jet counts as none, as in a sample's ``jetN_role``. So a slot
    with a lost quark also collects the terms in which that quark's jet is displaced.
    """
    patterns, quarks = patterns_of(chain), len(chain.quarks)
    jets = np.where(patterns[None], 0, slots.labels["jets"][:, None] + 1)
    jets = jets.reshape(chances.size, quarks)
    for twins in map(list, chain.twins):
        rising = np.sort(jets[:, twins], axis=1)
        jets[:, twins] = np.where(rising[:, :1] == 0, rising[:, ::-1], rising)
    named = np.column_stack([np.repeat(slots.owner, len(patterns)), jets])
    distinct, place = np.unique(named, axis=0, return_inverse=True)
    totals = np.bincount(place.ravel(), chances.ravel(), len(distinct))

    complete_slot = (slots.labels["jets"] >= 0).all(axis=1)
    order = np.lexsort((-chances[:, 0] * np.where(complete_slot, _LOST_ODDS, 1), slots.owner))
    best = order[np.diff(slots.owner[order], prepend=-1) > 0]
    best = place.reshape(chances.shape)[best[chances[best, 0] > 0], 0]

    owner = distinct[:, 0]
    numbers, probability = np.zeros((events, quarks), np.int8), np.full(events, np.nan)
    numbers[owner[best]] = distinct[best, 1:]
    probability[owner[best]] = totals[best]
    complete = np.bincount(owner, totals * (distinct[:, 1:] > 0).all(axis=1), events)
    columns = dict(zip(jet_columns(chain), numbers.T, strict=True))
    return columns | {"assignment_probability": probability, "complete_probability": complete}


def scale_odds(chance: np.ndarray, factor: float) -> np.ndarray:
    """The chance p' with p' / (1 - p') = factor p / (1 - p)."""
    return factor * chance / (factor * chance + 1 - chance)


def _columns(reaction: Reaction, slots: Slots, moments: np.ndarray, events: int) -> list[Arrays]:
    """Those of the assignment, and those of the posterior."""
    chain, totals = reaction.chain, sum_rows(moments, slots.owner, events)
    count, names = len(patterns_of(chain)), list(_quantities(chain))
    whole = totals[:, :count].sum(axis=1, keepdims=True)
    named = likeliest(chain, slots, np.nan_to_num(moments[:, :count] / whole[slots.owner]), events)
    chance = named["assignment_probability"]
    named["assignment_probability"] = scale_odds(chance, reaction.true_odds)

    chi2, means, squares = np.split((totals / whole)[:, count:].T, [1, 1 + len(names)])
    posterior = {"chi2": chi2[0]}
    for name, mean, square in zip(names, means, squares, strict=True):
        posterior[name] = _UNIT * mean
        posterior[f"{name}_width"] = _UNIT * np.sqrt(np.maximum(square - mean**2, 0))
    return [named, posterior]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def reconstruct(theory: BoundTheory, events: Events, given: Assumption) -> Arrays:
    """One batch, for a theory whose grid is one point. No row depends on the others.

    signal_probability = f P_sig / (f P_sig + (1 - f) P_bkg), where P_bkg is the mean of all other
    processes. All else assumes the signal.
    """
    signal, *others = theory.processes
    assert isinstance(signal, Declared) and isinstance(signal.integrator, Sampling)
    slots = signal.integrator.slots(signal, theory.model, events)
    problem = signal.integrator.problem(signal, theory.model)
    found = integrate(replace(problem, moments=Posterior(signal.reaction)), slots, len(events))
    assert found.moments is not None
    named, posterior = _columns(signal.reaction, slots, found.moments, len(events))

    log_signal = found.log_density[:, 0, 0] - np.log(given.sigmas["signal"])[events.channel]
    status, odds_against = found.status, np.zeros(len(events))
    for process in others:
        rival = integrals(theory, process, events)
        update_status(status, process.name, rival)
        log_rival = rival.log_density[:, 0, 0] - np.log(given.sigmas[process.name])[events.channel]
        prior = np.float64(1 - given.signal_fraction) / given.signal_fraction / len(others)
        odds_against += prior * np.exp(log_rival - log_signal)
    return {
        "event": events.event,
        **named,
        "signal_probability": 1 / (1 + odds_against),
        "log_probability": log_signal,
        **posterior,
        "status": status.astype(str),
    }
