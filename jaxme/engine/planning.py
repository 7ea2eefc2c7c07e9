"""How many points each slot gets next.

A slot whose variance is s^2 / n after n points is given n = gain * s (Neyman allocation), which
reaches any total variance at the least cost. For a precision, each event has the gain that reaches
it. Otherwise all events share one gain: a point then buys the same fall in the fit's noise wherever
it is spent, and an event that is hard to integrate does not take over the run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.noise import Noise
from jaxme.engine.problem import Pilot

#: A plan aims at this fraction of a precision at the peak, since its pilots may have been lucky.
#: On average over the grid it allows this multiple.
_MARGIN, _SLACK = 0.62, 1.1
#: Beyond this sum of its slots' s, an event's gain rises in step, up to this factor. So a whole
#: sample of hard events is hardly noisier than usual, and only the very hardest are given up on.
_TYPICAL, _MOST = 16, 2
#: A slot takes part in a pilot if it would otherwise need this many times its points.
_WORTH = 4


class Goal(NamedTuple):
    """What the plans aim at."""

    error: Array  # each event's, if there is no common gain
    gain: Array  # common to all events, or 0
    limit: Array  # points per slot


def needed_points(goal: Goal, batch: Batch, noise: Noise, points: Array) -> Array:
    """From the noise that these ``points`` have left."""
    spread = jnp.sqrt(noise.variance * points)
    total = batch.by_event(spread)
    at_peak = batch.by_event(noise.at_peak * points / (spread + 1e-20))
    for_precision = jnp.maximum(total / _SLACK**2, at_peak / _MARGIN**2) / goal.error**2
    for_influence = goal.gain * jnp.clip(total / _TYPICAL, 1, _MOST)
    return spread * jnp.where(goal.gain > 0, for_influence, for_precision)[batch.owner]


def pilot_points(goal: Goal, noise: Noise, needed: Array, pilot: Pilot) -> Array:
    """For the slots that are costly, or would matter if they were ``doubt`` times larger."""
    chosen = (needed > _WORTH * pilot.points) | (pilot.doubt * noise.reach > goal.error)
    chosen &= (pilot.points > 0) & (pilot.points <= goal.limit)
    return jnp.where(chosen, jnp.maximum(pilot.points, pilot.share * needed), 0)
