"""Further integrals over the very points that gave a result, such as posterior moments."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.engine.kernel import Task, block_points, by_replica, lanes_for
from jaxme.engine.problem import Moments, Points
from jaxme.engine.queue import add_blocks, side_by_side
from jaxme.engine.schedule import Level, Outcome
from jaxme.engine.tally import tasks
from jaxme.qmc.fusion import pin


def moment_integrals(moments: Moments, level: Level, outcome: Outcome) -> Array:
    """Each slot's, as (slots, moments), in the batch's units."""
    _, shared, sampler = level
    batch, blocks = outcome.batch, outcome.tally.blocks

    def one(data: Any, points: Points) -> Array:
        return by_replica(pin(moments(shared, data, points.values, points.volume))).sum(axis=-1)

    def blocks_fn(some: Task, numbers: Array) -> Array:
        return side_by_side(one)(some.data, block_points(sampler, some, numbers))

    rows = tasks(batch, outcome.tally)
    sums = jnp.zeros((len(blocks), moments.count), batch.factor.dtype)
    sums = add_blocks(blocks_fn, lanes_for(sampler), rows, 0 * blocks, blocks, sums)
    points = (jnp.maximum(blocks, 1) * sampler.block).astype(sums.dtype)
    return sums * (batch.factor / points)[:, None]
