"""Further integrals over the very points that gave a result, such as posterior moments."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.kernel import BLOCK_POINTS, Task, block_points
from jaxme.engine.problem import Moments
from jaxme.engine.proposals import Proposal, Space
from jaxme.engine.queue import add_blocks
from jaxme.engine.tally import Tally, tasks
from jaxme.qmc.fusion import fold, pin


def moment_integrals(
    moments: Moments,
    lanes: int,
    shared: Any,
    space: Space,
    batch: Batch,
    proposals: Proposal,
    tally: Tally,
) -> Array:
    """Each slot's, as (slots, moments), in the batch's units."""

    def block_fn(task: Task, block: Array) -> Array:
        points = block_points(space, task, block)
        values = pin(moments(shared, task.data, points.values, points.volume))
        return fold(values, BLOCK_POINTS // 8).sum(axis=-1)

    blocks, dtype = tally.blocks, batch.factor.dtype
    sums = jnp.zeros((len(blocks), moments.count), dtype)
    sums = add_blocks(block_fn, lanes, tasks(batch, proposals, tally), 0 * blocks, blocks, sums)
    return sums * (batch.factor / (jnp.maximum(blocks, 1) * BLOCK_POINTS).astype(dtype))[:, None]
