"""Events to the columns of their reconstruction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.integrate import integrate
from jaxme.engine.problem import Slots
from jaxme.engine.result import sum_rows
from jaxme.processes.interface import Request, make_problem
from jaxme.processes.lepton_jets.posterior import PATTERNS, QUANTITIES, UNIT, Posterior
from jaxme.processes.theory import Theory
from jaxme.processes.weigh import integrals, update_status
from jaxme.processes.weights import Arrays

JET_COLUMNS = ("b_lep_jet", "b_had_jet", "light_jet_1", "light_jet_2")
#: An assignment that lacks a jet gives no masses, so it must be this much likelier to be named.
_LOST_ODDS = 10.0
#: A showered model is a little too sure. In the Tevatron training sample, the odds that the named
#: assignment is right are those of the posterior times this, to 3%.
TRUE_OVER_POSTERIOR_ODDS = 0.86


class Assumption(NamedTuple):
    """What a reconstruction takes as given, besides the one point of its theory's grid."""

    signal_fraction: float
    signal_sigma: np.ndarray  # by channel
    background_sigma: np.ndarray | None


def _likeliest(slots: Slots, chances: np.ndarray, events: int) -> Arrays:
    """The slot whose term with no displaced jet is largest. ``chances`` is (slots, patterns).

    For its probability a displaced jet counts as none, as in a sample's ``jetN_role``. So a slot
    with a lost quark also collects the terms in which that quark's jet is displaced.
    """
    jets = np.where(PATTERNS[None], 0, slots.labels["jets"][:, None] + 1).reshape(-1, 4)
    light = np.sort(jets[:, 2:], axis=1)
    jets[:, 2:] = np.where(light[:, :1] == 0, light[:, ::-1], light)
    named = np.column_stack([np.repeat(slots.owner, len(PATTERNS)), jets])
    distinct, place = np.unique(named, axis=0, return_inverse=True)
    totals = np.bincount(place.ravel(), chances.ravel(), len(distinct))
    complete_slot = (slots.labels["jets"] >= 0).all(axis=1)
    order = np.lexsort((-chances[:, 0] * np.where(complete_slot, _LOST_ODDS, 1), slots.owner))
    best = order[np.diff(slots.owner[order], prepend=-1) > 0]
    best = place.reshape(chances.shape)[best[chances[best, 0] > 0], 0]
    owner = distinct[:, 0]
    numbers, probability = np.zeros((events, 4), np.int8), np.full(events, np.nan)
    numbers[owner[best]] = distinct[best, 1:]
    probability[owner[best]] = totals[best]
    complete = np.bincount(owner, totals * (distinct[:, 1:] > 0).all(axis=1), events)
    columns = dict(zip(JET_COLUMNS, numbers.T, strict=True))
    return columns | {"assignment_probability": probability, "complete_probability": complete}


def scale_odds(chance: np.ndarray, factor: float) -> np.ndarray:
    """The chance p' with p' / (1 - p') = factor p / (1 - p)."""
    return factor * chance / (factor * chance + 1 - chance)


def _posterior(means: np.ndarray) -> Arrays:
    """From (events, moments)."""
    chi2, first, second = np.split(means[:, len(PATTERNS) :].T, [1, 1 + len(QUANTITIES)])
    columns = {"chi2": chi2[0]}
    for name, mean, square in zip(QUANTITIES, first, second, strict=True):
        columns[name] = UNIT * mean
        columns[f"{name}_width"] = UNIT * np.sqrt(np.maximum(square - mean**2, 0))
    return columns


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def reconstruct(theory: Theory, events: Events, given: Assumption) -> Arrays:
    """One batch, for a theory whose grid is one point. No row depends on the others.

    signal_probability = f P_sig / (f P_sig + (1 - f) P_bkg). All else assumes a top pair.
    """
    signal = theory.processes[0]
    slots = signal.assignments(theory.model, events)
    problem = make_problem(signal, theory.model, Request(theory.programs[0]))
    found = integrate(replace(problem, moments=Posterior()), slots, len(events))
    assert found.moments is not None
    totals = sum_rows(found.moments, slots.owner, len(events))
    whole = totals[:, : len(PATTERNS)].sum(axis=1, keepdims=True)
    chances = np.nan_to_num(found.moments[:, : len(PATTERNS)] / whole[slots.owner])
    named = _likeliest(slots, chances, len(events))
    if theory.config.detector.showers.enabled:
        posterior = named["assignment_probability"]
        named["assignment_probability"] = scale_odds(posterior, TRUE_OVER_POSTERIOR_ODDS)

    log_signal = found.log_density[:, 0, 0] - np.log(given.signal_sigma)[events.channel]
    status, odds_against = found.status, np.zeros(len(events))
    if given.background_sigma is not None:
        rival = integrals(theory, theory.processes[1], events)
        update_status(status, "background", rival)
        log_rival = rival.log_density[:, 0, 0] - np.log(given.background_sigma)[events.channel]
        prior = np.float64(1 - given.signal_fraction) / given.signal_fraction
        odds_against = prior * np.exp(log_rival - log_signal)
    return {
        "event": events.event,
        **named,
        "signal_probability": 1 / (1 + odds_against),
        "log_probability": log_signal,
        **_posterior(totals / whole),
        "status": status.astype(str),
    }
