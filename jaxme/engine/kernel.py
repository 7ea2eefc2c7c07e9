"""Blocks of points, one in each lane: what the work queue runs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.flow import Context, Flow
from jaxme.engine.problem import Integrand, Points
from jaxme.engine.proposals import Experience, Proposal, Space, observe
from jaxme.engine.queue import side_by_side
from jaxme.qmc.fusion import fold, pin
from jaxme.qmc.owen import mix, owen_points
from jaxme.tuning import current_tuning

# Eight replicas, not the paper's four: with three degrees of freedom, one error in 65 is
# underestimated fivefold even for a Gaussian.
REPLICAS = 8
#: The points that one of a device's lanes holds
LANE_POINTS = 256

Sampler = Flow | Space


class Task(NamedTuple):
    """A slot, and where its current points fall."""

    data: Any
    proposal: Proposal | Context
    key: Array


class Emphasis(NamedTuple):
    """How much a slot's value f at each node matters: the square of a point's weight is

    sum over nodes of ``level`` d^2, plus sum over neighbours on the first axis of
    ``slope`` (d' - d)^2, where d = ``scale`` f.
    """

    scale: Array  # (first axis, second axis)
    level: Array  # the same
    slope: Array  # (first axis - 1, second axis)


def lanes_for(sampler: Sampler) -> int:
    """The blocks that are worked on at a time."""
    lanes = current_tuning().lanes
    # A flow has many short steps, and on a CPU each costs a call.
    return max(lanes * LANE_POINTS, 1024) // sampler.block if isinstance(sampler, Flow) else lanes


def block_points(sampler: Sampler, tasks: Task, blocks: Array) -> Points:
    """For each task, this block of each replica's sequence. The replicas take turns."""
    variables, size = len(sampler.low), sampler.block // REPLICAS

    def uniform(key: Array, block: Array) -> Array:
        keys = mix(key, np.arange(REPLICAS, dtype=np.uint32))
        u = owen_points(keys, block, variables, size, sampler.low.dtype)
        return pin(u.swapaxes(1, 2).reshape(variables, -1))

    return sampler.draw(tasks.proposal, side_by_side(uniform)(tasks.key, blocks))  # type: ignore[arg-type]


def by_replica(values: Array) -> Array:
    """From a block's points on the last axis to each replica's sum."""
    return fold(fold(values, 32), REPLICAS)


def nominal_blocks(
    integrand: Integrand,
    shared: Any,
    sampler: Sampler,
    is_pilot: Any,
    rows: tuple[Task, Any],
    blocks: Array,
) -> tuple[Array, Experience | None]:
    """Sums per (node, node, replica), and what a pilot teaches if there is an ``Emphasis``."""

    def one(data: Any, points: Points, emphasis: Emphasis | None) -> Any:
        values = pin(integrand(shared, {}, data, points.values, points.volume))
        if emphasis is None:
            return by_replica(values), None
        assert isinstance(sampler, Space)

        def teach() -> Experience:
            return observe(sampler, points, _point_weights(emphasis, values))

        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(teach))
        return by_replica(values), jax.lax.cond(is_pilot, teach, lambda: nothing)

    tasks, emphasis = rows
    return side_by_side(one)(tasks.data, block_points(sampler, tasks, blocks), emphasis)


def varied_blocks(
    integrand: Integrand,
    shared: Any,
    sampler: Sampler,
    settings: dict[str, Any],
    rows: tuple[Task, dict[str, Any]],
    blocks: Array,
) -> Array:
    """Sums per (variation, node, node). What a variation leaves alone is computed once."""

    def one(data: Any, points: Points, own_settings: dict[str, Any]) -> Array:
        values_fn = jax.vmap(lambda each: integrand(shared, each, data, *points[:2]))
        return by_replica(pin(values_fn(settings | own_settings))).sum(axis=-1)

    tasks, own_settings = rows
    return side_by_side(one)(tasks.data, block_points(sampler, tasks, blocks), own_settings)


def _point_weights(emphasis: Emphasis, values: Array) -> Array:
    """Each point's weight, from a sample of the nodes. It is unrolled, since XLA reduces slowly."""
    rows, columns = values.shape[:2]
    square: Any = 0
    for j in sorted({columns // 4, columns - 1 - columns // 4}):
        for i in range(0, rows, 1 + rows // 12):
            here = values[i, j] * emphasis.scale[i, j]
            square += emphasis.level[i, j] * here**2
            if i + 1 < rows:
                above = values[i + 1, j] * emphasis.scale[i + 1, j]
                square += emphasis.slope[i, j] * (above - here) ** 2
    return pin(jnp.sqrt(square))
