"""From the moments of ``posterior`` to the columns of a lepton + jets event."""

import numpy as np

from jaxme.engine.problem import Slots
from jaxme.engine.result import sum_rows
from jaxme.processes.lepton_jets.posterior import PATTERNS, QUANTITIES
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.moments import means_and_widths
from jaxme.processes.weights import Arrays

JET_COLUMNS = ("b_lep_jet", "b_had_jet", "light_jet_1", "light_jet_2")
#: An assignment that lacks a jet gives no masses, so it must be this much likelier to be named.
_LOST_ODDS = 10.0
#: A showered model is a little too sure. In the Tevatron training sample, the odds that the named
#: assignment is right are those of the posterior times this, to 3%.
TRUE_OVER_POSTERIOR_ODDS = 0.86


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


def columns_of(
    model: Model, slots: Slots, moments: np.ndarray, events: int
) -> tuple[Arrays, Arrays]:
    """Those of the assignment, and those of the posterior."""
    totals = sum_rows(moments, slots.owner, events)
    whole = totals[:, : len(PATTERNS)].sum(axis=1, keepdims=True)
    chances = np.nan_to_num(moments[:, : len(PATTERNS)] / whole[slots.owner])
    named = _likeliest(slots, chances, events)
    if model.config.detector.showers.enabled:
        posterior = named["assignment_probability"]
        named["assignment_probability"] = scale_odds(posterior, TRUE_OVER_POSTERIOR_ODDS)
    return named, means_and_widths(QUANTITIES, (totals / whole)[:, len(PATTERNS) :])
