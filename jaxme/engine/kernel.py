"""One block of points of one slot: what the work queue runs."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Integrand
from jaxme.engine.proposals import CELLS
from jaxme.qmc.fusion import pin
from jaxme.qmc.maps import apply_map
from jaxme.qmc.owen import mix, owen_points

# Eight replicas, not the paper's four: with three degrees of freedom, one error in 65 is
# underestimated fivefold even for a Gaussian.
REPLICAS = 8
REPLICA_POINTS = 64
BLOCK_POINTS = REPLICAS * REPLICA_POINTS


class Task(NamedTuple):
    """A slot with the state of its integration."""

    data: Any
    maps: Any  # (variables, bins + 1)
    key: Any
    emphasis: Any  # (nodes, nodes): how much each hypothesis counts in the adaptation


def draw(maps: Array, u: Array) -> tuple[Array, Array]:
    """Points of shape (variables, points), and one over their density."""
    points, slopes = zip(*(apply_map(*pair) for pair in zip(maps, u, strict=True)), strict=True)
    return pin((jnp.stack(points), math.prod(slopes[1:], start=slopes[0])))


def _points(task: Task, block: Array) -> tuple[Array, Array]:
    """This block of each replica's sequence, one replica after the other."""
    variables = len(task.maps)
    keys = mix(task.key, np.arange(REPLICAS, dtype=np.uint32))
    u = owen_points(keys, block, variables, REPLICA_POINTS, task.maps.dtype)
    return draw(task.maps, u.reshape(variables, -1))


@dataclass(frozen=True)
class Block:
    """Sums per (node, node, replica), weight per (variable, cell), and the squared weight."""

    integrand: Integrand

    def __call__(self, shared: Any, item: tuple[Task, Array]) -> tuple[Array, Array, Array]:
        task, block = item
        points, volume = _points(task, block)
        values = pin(self.integrand(shared, {}, task.data, points, volume))
        sums = values.reshape(*values.shape[:2], REPLICAS, REPLICA_POINTS).sum(axis=-1)
        return sums, *_histograms(task, points, values)


@dataclass(frozen=True)
class VariedBlock:
    """Sums per (variation, node, node). What a variation leaves alone is computed once."""

    integrand: Integrand

    def __call__(self, shared: tuple[Any, dict[str, Array]], item: tuple[Task, Array]) -> Array:
        constants, settings = shared
        task, block = item
        points, volume = _points(task, block)
        values = jax.vmap(lambda each: self.integrand(constants, each, task.data, points, volume))
        return pin(values(settings)).sum(axis=-1)


def _histograms(task: Task, points: Array, values: Array) -> tuple[Array, Array]:
    variables = len(task.maps)
    # At most four nodes per axis steer the adaptation. Unrolled, since XLA reduces slowly.
    nodes = product(
        *(np.linspace(0, n - 1, min(n, 4)).round().astype(int) for n in values.shape[:2])
    )
    weight = pin(jnp.sqrt(sum((values[node] * task.emphasis[node]) ** 2 for node in nodes)))
    low, high = task.maps[:, :1], task.maps[:, -1:]
    cell = jnp.clip((points - low) * (CELLS / (high - low)), 0, CELLS - 1).astype(jnp.int32)
    cell += CELLS * jnp.arange(variables, dtype=jnp.int32)[:, None]
    seen = (
        jnp.zeros(variables * CELLS, points.dtype)
        .at[pin(cell)]
        .add(weight[None], mode="promise_in_bounds")
    )
    return seen.reshape(variables, CELLS), (weight**2).sum()
