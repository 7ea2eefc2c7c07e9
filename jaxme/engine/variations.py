"""How an integral changes with further settings, from a part of the points that gave it.

A ratio from common points is far better known than either integral, so a fraction of the points
will do. The integral itself stays the same, bit for bit, whatever is varied.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.interpolation import Axes, on_grid
from jaxme.engine.kernel import lanes_for, varied_blocks
from jaxme.engine.problem import Integrand
from jaxme.engine.queue import add_blocks
from jaxme.engine.schedule import Level, Outcome
from jaxme.engine.tally import tasks
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix

#: A slot with less than this share of its event takes part only by lot, and then counts for the
#: others too. Simply leaving such slots out would bias every event's slope the same way.
_CERTAIN_SHARE = 0.05
_LOTTERY = 0x107


def varied_ratios(
    integrand: Integrand,
    level: Level,
    outcome: Outcome,
    settings: dict[str, Array],
    by_slot: dict[str, Any],
    thinning: Array,
    sources: Array,
    tilts: Array | None,
) -> Array:
    """ln (varied integral / nominal one), as (events, variations, first axis, second axis)."""
    axes, shared, sampler = level
    batch, tally, reach = outcome.batch, outcome.tally, outcome.reach
    dtype = batch.factor.dtype
    # Against a strong rival every slot's reach is small, so it is taken relative to their sum.
    share = reach / jnp.clip(batch.by_event(reach), 1e-30, 1)[batch.owner]
    chance = jnp.minimum(share / _CERTAIN_SHARE, 1)
    drawn = (mix(batch.key, _LOTTERY) >> 8).astype(dtype) < chance * 2.0**24
    blocks = jnp.where(drawn, jnp.maximum((tally.blocks + thinning // 2) // thinning, 1), 0)
    rows = tasks(batch, tally), by_slot
    count = jax.tree.leaves(by_slot)[0].shape[1]
    sums = jnp.zeros((len(blocks), count, *(len(axis.nodes) for axis in axes)), dtype)
    blocks_fn = partial(varied_blocks, integrand, shared, sampler, settings)
    sums = add_blocks(blocks_fn, lanes_for(sampler), rows, 0 * blocks, blocks, sums)
    weight = jnp.where(drawn, batch.factor / (chance * blocks.astype(dtype)), 0)
    values = (sums * weight[:, None, None, None])[:, sources]
    if tilts is not None:

        def slopes_fn(data: Any, own: dict[str, Any]) -> Array:
            return jax.vmap(lambda each: integrand.slope(shared, each, data))(settings | own)

        slopes = pin(jax.vmap(slopes_fn)(batch.data, by_slot))
        values *= jnp.exp(tilts[None, :, None, None] * slopes[:, sources])
    return _log_ratios(axes, batch, values.swapaxes(0, 1))


def _log_ratios(axes: Axes, batch: Batch, values: Array) -> Array:
    """From each slot's integrals, as (settings, slots, nodes, nodes).

    A node at which some of them are empty says nothing of their ratios.
    """
    filled = jax.vmap(batch.by_event)(values) != 0
    known = (filled | ~filled.any(axis=(2, 3), keepdims=True)).all(axis=0)
    values = jnp.where(known[batch.owner][None], values, values[:1])
    logs = jax.lax.map(lambda each: on_grid(axes, batch, each)[0], values)
    return jnp.where(logs[:1] > -jnp.inf, logs[1:] - logs[:1], 0).swapaxes(0, 1)
