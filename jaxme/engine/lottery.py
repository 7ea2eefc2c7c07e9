"""Leave out slots that are expected to add little, without a bias.

A slot takes part with the chance p = min(1, expected share / certain share), and then counts 1 / p
times. The sum stays unbiased whatever the guesses. It gains the variance sum of (1 - p) term^2.
"""

import jax
import numpy as np

from jaxme.engine.problem import Slots
from jaxme.qmc.owen import mix

_SALT = 0x107E
_CHANCE = "chance by lot"


def take_slots(slots: Slots, rows: np.ndarray) -> Slots:
    """Those of a mask."""
    places = np.flatnonzero(rows)
    return jax.tree.map(lambda array: np.take(array, places, axis=0), slots)


@np.errstate(invalid="ignore")
def flattened(logs: np.ndarray, owner: np.ndarray, power: float) -> np.ndarray:
    """Guesses from their logarithms: each over its event's largest, to this power, and positive.

    The power is below 1, since a guess that is too low costs far more than the reverse.
    """
    is_first = np.diff(owner, prepend=-1) > 0
    highest = np.maximum.reduceat(logs, np.flatnonzero(is_first))[is_first.cumsum() - 1]
    return np.exp(np.fmax(power * (logs - highest), -30))


def draw_slots(slots: Slots, expected: np.ndarray, certain_share: float) -> Slots:
    """Those that take part. ``expected`` is positive."""
    share = expected / np.bincount(slots.owner, expected)[slots.owner]
    chance = np.minimum(share / certain_share, 1)
    drawn = mix(slots.key, _SALT) < chance * 2.0**32
    slots = take_slots(slots._replace(labels=slots.labels | {_CHANCE: chance}), drawn)
    return slots._replace(factor=slots.factor / chances_of(slots))


def chances_of(slots: Slots) -> np.ndarray:
    """Those of the lottery, and 1 without one."""
    drawn = isinstance(slots.labels, dict) and _CHANCE in slots.labels
    return slots.labels[_CHANCE] if drawn else np.broadcast_to(1.0, len(slots.owner))
