"""How many blocks each slot gets next.

A slot whose variance is s^2 / n after n blocks is given n = gain * s (Neyman allocation), which
reaches any total variance at the least cost. For a precision, each event has the gain that just
reaches it. Otherwise all events share one gain: a block then buys the same fall in the fit's
noise wherever it is spent, and an event that is hard to integrate does not take over the run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.noise import Noise

#: The plan aims at this fraction of the error, so that few events need a second look.
_MARGIN = 0.88
#: Beyond this sum of its slots' s, an event's gain rises in step, up to this factor. So a whole
#: sample of hard events is no noisier than usual, and only the very hardest are given up on.
_TYPICAL, _MOST = 0.8, 3
#: A slot takes part in a round of adaptation if it would otherwise need this many times its blocks.
_WORTH = 4
#: The last adaptation lowers the blocks that a slot needs to about this share.
_LAST_GAIN = 0.8
#: A slot keeps its pilot value if its reach is below this times the precision.
_NEGLIGIBLE = 0.1
#: With a common gain, a slot gets more points if it turns out to need this many times its blocks.
_SURPRISE = 2.5
#: A slot that needs this many times its blocks adapts again, up to this many fresh starts in all.
_RELEARN, _GENERATIONS = 8, 12


class Goal(NamedTuple):
    """When an event is done."""

    error: Array  # (events,): the relative error to reach, if there is no common gain
    gain: Array  # common to all events, or 0
    limit: Array  # blocks per slot


class Plan(NamedTuple):
    """One row per slot."""

    afresh: Array  # whether to adapt and start again
    blocks: Array  # to have afterwards, or 0 to stay as it is
    busy: Array  # for the whole batch: whether there is anything to do


def _needed(goal: Goal, batch: Batch, noise: Noise, blocks: Array) -> Array:
    spread = jnp.sqrt(noise.variance * blocks.astype(noise.variance.dtype))
    total = batch.by_event(spread)
    for_precision = total / (_MARGIN * goal.error) ** 2
    for_influence = goal.gain * jnp.clip(total / _TYPICAL, 1, _MOST)
    return spread * jnp.where(goal.gain > 0, for_influence, for_precision)[batch.owner]


def _whole(goal: Goal, blocks: Array) -> Array:
    return jnp.clip(jnp.round(blocks), 1, goal.limit.astype(blocks.dtype)).astype(jnp.int32)


def pilot_plan(
    goal: Goal, batch: Batch, noise: Noise, blocks: Array, size: Array, doubt: Array
) -> Plan:
    """``size`` blocks for the slots that are costly, or would matter if ``doubt`` times larger."""
    chosen = _needed(goal, batch, noise, blocks) > _WORTH * size.astype(doubt.dtype)
    chosen |= doubt * noise.reach > goal.error[batch.owner]
    chosen &= size <= goal.limit
    return Plan(chosen, jnp.where(chosen, size, 0), chosen.any())


def main_plan(goal: Goal, batch: Batch, noise: Noise, blocks: Array) -> Plan:
    """The fresh points that give the result."""
    chosen = noise.reach > _NEGLIGIBLE * goal.error[batch.owner]
    needed = _whole(goal, _LAST_GAIN * _needed(goal, batch, noise, blocks))
    return Plan(chosen, jnp.where(chosen, needed, 0), chosen.any())


def further_plan(
    goal: Goal, batch: Batch, noise: Noise, blocks: Array, generation: Array
) -> tuple[Plan, Array, Array]:
    """More points where the goal was missed. Also, by event, whether it was and the error."""
    needed = _needed(goal, batch, noise, blocks)
    have = blocks.astype(needed.dtype)
    error = jnp.sqrt(batch.by_event(noise.variance))
    missed = (error > goal.error)[batch.owner] & (needed > have)
    short = jnp.where(goal.gain > 0, needed > _SURPRISE * have, missed)
    wanted = jnp.where(short, _whole(goal, jnp.ceil(jnp.minimum(needed, 2 * have))), 0)
    # A slot that is far from its goal has found a region that its proposal neglects.
    afresh = (wanted > blocks) & (needed >= _RELEARN * have) & (generation < _GENERATIONS)
    unmet = batch.by_event(short.astype(jnp.int32)) > 0
    return Plan(afresh, wanted, (wanted > blocks).any()), unmet, error
