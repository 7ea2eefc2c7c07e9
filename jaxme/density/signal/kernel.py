"""One block of the fast method: what the work queue runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.model import Model
from jaxme.density.signal.integrand import integrand
from jaxme.density.signal.parton_level import Hypotheses
from jaxme.density.signal.slots import Slot
from jaxme.qmc.fusion import pin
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


def fast_block(shared: tuple[Model, Hypotheses], item: tuple[Task, Array]) -> tuple[Array, Array]:
    """Sums per (mass, scale, replica), and squared weights per (variable, bin of its map)."""
    (model, hypotheses), (task, block) = shared, item
    variables, bins = task.maps.shape[0], task.maps.shape[1] - 1
    keys = mix(task.key, np.arange(REPLICAS, dtype=np.uint32))
    u = owen_points(keys, block, variables, REPLICA_POINTS, task.maps.dtype).reshape(variables, -1)
    varying, common = integrand(model, hypotheses, task.slot, task.maps, u)
    values = pin(varying * common[None])
    squares = pin(sum((values[i] * task.emphasis[i]) ** 2 for i in np.ndindex(values.shape[:2])))
    cell = (u * bins).astype(jnp.int32) + bins * jnp.arange(variables, dtype=jnp.int32)[:, None]
    histogram = (
        jnp.zeros(variables * bins, u.dtype)
        .at[pin(cell)]
        .add(squares[None], mode="promise_in_bounds")
    )
    sums = values.reshape(*values.shape[:2], REPLICAS, REPLICA_POINTS).sum(axis=-1)
    return sums, histogram.reshape(variables, bins)
