"""One block of the fast method: what the work queue runs."""

import math
from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.model import Model
from jaxme.density.signal.integrand import integrand
from jaxme.density.signal.parton_level import Hypotheses
from jaxme.density.signal.proposals import CELLS
from jaxme.density.signal.slots import Slot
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

    slot: Slot
    maps: Any  # (variables, bins + 1)
    key: Any
    emphasis: Any  # (masses, scales): how much each hypothesis counts in the adaptation


def draw(maps: Array, u: Array) -> tuple[Array, Array]:
    """Points of shape (variables, points), and one over their density."""
    points, slopes = zip(*(apply_map(*pair) for pair in zip(maps, u, strict=True)), strict=True)
    return pin((jnp.stack(points), math.prod(slopes[1:], start=slopes[0])))


def fast_block(
    shared: tuple[Model, Hypotheses], item: tuple[Task, Array]
) -> tuple[Array, Array, Array]:
    """Sums per (mass, scale, replica), weight per (variable, cell), and the squared weight."""
    (model, hypotheses), (task, block) = shared, item
    variables, dtype = len(task.maps), task.maps.dtype
    keys = mix(task.key, np.arange(REPLICAS, dtype=np.uint32))
    u = owen_points(keys, block, variables, REPLICA_POINTS, dtype).reshape(variables, -1)
    points, volume = draw(task.maps, u)
    values = pin(integrand(model, hypotheses, task.slot, points, volume))
    sums = values.reshape(*values.shape[:2], REPLICAS, REPLICA_POINTS).sum(axis=-1)
    # At most four nodes per axis steer the adaptation. Unrolled, since XLA reduces slowly.
    nodes = product(
        *(np.linspace(0, n - 1, min(n, 4)).round().astype(int) for n in values.shape[:2])
    )
    weight = pin(jnp.sqrt(sum((values[node] * task.emphasis[node]) ** 2 for node in nodes)))
    low, high = task.maps[:, :1], task.maps[:, -1:]
    cell = jnp.clip((points - low) * (CELLS / (high - low)), 0, CELLS - 1).astype(jnp.int32)
    cell += CELLS * jnp.arange(variables, dtype=jnp.int32)[:, None]
    seen = (
        jnp.zeros(variables * CELLS, dtype)
        .at[pin(cell)]
        .add(weight[None], mode="promise_in_bounds")
    )
    return sums, seen.reshape(variables, CELLS), (weight**2).sum()
