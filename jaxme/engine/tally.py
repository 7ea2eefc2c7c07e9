"""The running sums of a batch of slots, and the compiled steps that start and fill them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.kernel import REPLICA_POINTS, REPLICAS, Emphasis, Task, nominal_block
from jaxme.engine.problem import Integrand
from jaxme.engine.proposals import BINS, CELLS, Experience, Proposal, Space, adapt, make_proposal
from jaxme.engine.queue import add_blocks, replace_rows
from jaxme.qmc.owen import mix

#: Even a CPU adapts this many slots side by side, which shares the reading of the smoothing.
_LEAST_LANES = 8


class Tally(NamedTuple):
    """One row per slot. The sums are over the blocks of its current generation of points."""

    sums: Array  # (slots, first axis, second axis, replicas)
    experience: Experience
    blocks: Array
    generation: Array  # how often it has started afresh
    spent: Array  # blocks in all generations


def replicas(batch: Batch, tally: Tally) -> Array:
    """Each replica's estimate at each node."""
    each = batch.factor / (jnp.maximum(tally.blocks, 1) * REPLICA_POINTS).astype(batch.factor.dtype)
    return tally.sums * each[:, None, None, None]


def tasks(batch: Batch, proposals: Proposal, tally: Tally) -> Task:
    """What the kernel needs to draw each slot's current points."""
    return Task(batch.data, proposals, mix(batch.key, tally.generation))


def first_guesses(
    integrand: Integrand, shared: Any, space: Space, batch: Batch
) -> tuple[Any, Array]:
    """The slots' prepared data, and what the integrand expects as (slots, variables, cells)."""

    def guess(data: Any) -> tuple[Any, Array]:
        prepared = integrand.prepare(shared, data)
        return prepared, integrand.proposal(shared, prepared, space.centres)

    return jax.vmap(guess)(batch.data)


def first_proposals(lanes: int, guesses: Array, real: Array) -> tuple[Proposal, Experience]:
    """The guesses with no correlation, and no experience yet."""
    size, variables = guesses.shape[:2]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((size, *shape), guesses.dtype)

    def propose(blank: Proposal) -> Proposal:
        return make_proposal(blank.mass, jnp.eye(variables, dtype=guesses.dtype), blank.idle)

    idle = (guesses == 0).all(axis=2)
    blank = Proposal(guesses, zeros(variables, BINS + 1), zeros(variables, variables), idle)
    nothing = Experience(zeros(variables, CELLS), zeros(1 + variables, 1 + variables), zeros())
    return replace_rows(propose, max(lanes, _LEAST_LANES), blank, real), nothing


def first_tally(experience: Experience, nodes: tuple[int, int]) -> tuple[Tally, Emphasis]:
    """The state before any point is drawn."""
    size, dtype = len(experience.squares), experience.squares.dtype
    counts = (np.zeros(size, np.int32) for _ in range(3))
    tally = np.zeros((size, *nodes, REPLICAS), dtype), experience, *counts
    ones = np.ones((size, *nodes), dtype)
    # Nothing is known of the integral's size yet. This scale suits the built-in integrands.
    emphasis = 1e-6 * ones, ones, 0 * ones[:, 1:]
    return Tally._make(jax.device_put(tally)), Emphasis._make(jax.device_put(emphasis))


def integrals(
    integrand: Integrand,
    lanes: int,
    shared: Any,
    space: Space,
    batch: Batch,
    proposals: Proposal,
    emphasis: Emphasis,
    tally: Tally,
    afresh: Array,
    blocks: Array,
) -> Tally:
    """Continue each slot's sequences up to this many blocks, or start new ones where ``afresh``."""
    tally = tally._replace(
        sums=jnp.where(afresh[:, None, None, None], 0, tally.sums),
        blocks=jnp.where(afresh, 0, tally.blocks),
        generation=tally.generation + afresh,
    )
    stop = jnp.maximum(blocks, tally.blocks)
    block_fn = partial(nominal_block, integrand, shared, space)
    rows = tasks(batch, proposals, tally), emphasis
    totals = tally.sums, tally.experience
    sums, experience = add_blocks(block_fn, lanes, rows, tally.blocks, stop, totals)
    return Tally(sums, experience, stop, tally.generation, tally.spent + stop - tally.blocks)


def adaptation(
    lanes: int, space: Space, rows: tuple[Proposal, Experience], chosen: Array
) -> tuple[Proposal, Experience]:
    """Learn the chosen slots' proposals from their experience, which is then used up."""

    def learn(row: tuple[Proposal, Experience]) -> tuple[Proposal, Experience]:
        return adapt(space, *row), jax.tree.map(jnp.zeros_like, row[1])

    proposals, experience = replace_rows(learn, max(lanes, _LEAST_LANES), rows, chosen)
    return proposals, experience
