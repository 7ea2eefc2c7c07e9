"""The running sums of a batch of slots."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.kernel import REPLICAS, Emphasis, Sampler, Task, lanes_for, nominal_blocks
from jaxme.engine.problem import Integrand
from jaxme.engine.queue import add_blocks
from jaxme.qmc.owen import mix


class Tally(NamedTuple):
    """One row per slot. The sums are over the blocks of its current generation of points."""

    proposals: Any
    experience: Any  # None if the proposals do not adapt
    sums: Array  # (slots, first axis, second axis, replicas)
    blocks: Array
    generation: Array  # how often it has started afresh


def replicas(sampler: Sampler, batch: Batch, tally: Tally) -> Array:
    """Each replica's estimate at each node."""
    points = jnp.maximum(tally.blocks, 1) * (sampler.block // REPLICAS)
    return tally.sums * (batch.factor / points.astype(batch.factor.dtype))[:, None, None, None]


def tasks(batch: Batch, tally: Tally) -> Task:
    """What the kernel needs to draw each slot's current points."""
    return Task(batch.data, tally.proposals, mix(batch.key, tally.generation))


def restarted(tally: Tally, chosen: Array) -> Tally:
    """The chosen slots forget their points, and will draw from new sequences."""
    return tally._replace(
        sums=jnp.where(chosen[:, None, None, None], 0, tally.sums),
        blocks=jnp.where(chosen, 0, tally.blocks),
        generation=tally.generation + chosen,
    )


def extended(
    integrand: Integrand,
    shared: Any,
    sampler: Sampler,
    batch: Batch,
    tally: Tally,
    blocks: Array,
    emphasis: Emphasis | None = None,
    is_pilot: Any = False,
) -> Tally:
    """Continue each slot's sequences up to this many blocks."""
    stop = jnp.maximum(blocks, tally.blocks)
    blocks_fn = partial(nominal_blocks, integrand, shared, sampler, is_pilot)
    rows, totals = (tasks(batch, tally), emphasis), (tally.sums, tally.experience)
    sums, experience = add_blocks(blocks_fn, lanes_for(sampler), rows, tally.blocks, stop, totals)
    return tally._replace(sums=sums, experience=experience, blocks=stop)
