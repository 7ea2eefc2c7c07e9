"""Leave out slots that are expected to add little, without a bias.

A slot takes part with the chance p = min(1, expected share / certain share), and then counts 1 / p
times. The sum stays unbiased whatever the guesses. It gains the variance sum of (1 - p) term^2.
"""

import jax
import numpy as np

from jaxme.engine.problem import Slots
from jaxme.engine.result import Integrals, sum_rows
from jaxme.qmc.owen import mix

_SALT = 0x107E


def take_slots(slots: Slots, rows: np.ndarray) -> Slots:
    return jax.tree.map(lambda array: array[rows], slots)


def draw_slots(slots: Slots, expected: np.ndarray, certain_share: float) -> Slots:
    """Those that take part, with their ``chance`` among the labels. ``expected`` is positive."""
    share = expected / np.bincount(slots.owner, expected)[slots.owner]
    chance = np.minimum(share / certain_share, 1)
    drawn = mix(slots.key, _SALT) < chance * 2.0**32
    slots = take_slots(slots._replace(labels=slots.labels | {"chance": chance}), drawn)
    return slots._replace(factor=slots.factor / slots.labels["chance"])


def allow_for_lottery(slots: Slots, found: Integrals, log_rival: np.ndarray | None) -> Integrals:
    """Add its variance to the errors, and undo the logarithm's bias as ``engine.noise`` does."""
    assert found.by_slot is not None
    events = len(found.error)
    rival = -np.inf if log_rival is None else log_rival[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        shares = np.nan_to_num(found.by_slot / np.exp(found.log_density)[slots.owner])
        own_share = np.nan_to_num(1 / (1 + np.exp(rival - found.log_density)))
    terms = (1 - slots.labels["chance"])[:, None, None] * shares**2
    variance = sum_rows(terms, slots.owner, events)
    peak = found.log_density.reshape(events, -1).argmax(axis=1)
    at_peak = variance.reshape(events, -1)[np.arange(events), peak]
    return found._replace(
        log_density=found.log_density + variance * own_share / 2,
        error=np.sqrt(found.error**2 + at_peak),
    )
