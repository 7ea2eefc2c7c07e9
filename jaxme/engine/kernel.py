"""One block of points of one slot: what the work queue runs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Integrand
from jaxme.engine.proposals import Experience, Points, Proposal, Space, draw, observe
from jaxme.qmc.fusion import fold, pin
from jaxme.qmc.owen import mix, owen_points

# Eight replicas, not the paper's four: with three degrees of freedom, one error in 65 is
# underestimated fivefold even for a Gaussian.
REPLICAS = 8
REPLICA_POINTS = 32
BLOCK_POINTS = REPLICAS * REPLICA_POINTS


class Task(NamedTuple):
    """A slot, and where its current points fall."""

    data: Any
    proposal: Proposal
    key: Array


class Emphasis(NamedTuple):
    """How much a slot's value f at each node matters: the square of a point's weight is

    sum over nodes of ``level`` d^2, plus sum over neighbours on the first axis of
    ``slope`` (d' - d)^2, where d = ``scale`` f.
    """

    scale: Array  # (first axis, second axis)
    level: Array  # the same
    slope: Array  # (first axis - 1, second axis)


def block_points(space: Space, task: Task, block: Array) -> Points:
    """This block of each replica's sequence. The replicas take turns."""
    variables = len(space.low)
    keys = mix(task.key, np.arange(REPLICAS, dtype=np.uint32))
    u = owen_points(keys, block, variables, REPLICA_POINTS, space.low.dtype)
    return draw(space, task.proposal, pin(u.swapaxes(1, 2).reshape(variables, -1)))


def nominal_block(
    integrand: Integrand, shared: Any, space: Space, row: tuple[Task, Emphasis], block: Array
) -> tuple[Array, Experience]:
    """Sums per (node, node, replica), and what the points teach."""
    task, emphasis = row
    points = block_points(space, task, block)
    values = pin(integrand(shared, {}, task.data, points.values, points.volume))
    sums = fold(fold(values, BLOCK_POINTS // 8), REPLICAS)
    return sums, observe(points, _weight(emphasis, values))


def varied_block(
    integrand: Integrand,
    shared: Any,
    space: Space,
    settings: dict[str, Any],
    row: tuple[Task, dict[str, Any]],
    block: Array,
) -> Array:
    """Sums per (variation, node, node). What a variation leaves alone is computed once."""
    task, own_settings = row
    settings = settings | own_settings
    points = block_points(space, task, block)
    values = jax.vmap(lambda each: integrand(shared, each, task.data, *points[:2]))(settings)
    return fold(fold(pin(values), BLOCK_POINTS // 8), REPLICAS).sum(axis=-1)


def _weight(emphasis: Emphasis, values: Array) -> Array:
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
