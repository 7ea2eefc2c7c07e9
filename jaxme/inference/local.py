"""Several ln L, each near a point of its own: slopes and curvature, by autodiff."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxme.engine.compiled import compiled
from jaxme.inference.space import Space, node_weights


class Local(NamedTuple):
    """The first axis runs over the likelihoods, which are usually the channels'."""

    weights: Any  # (channels, nodes): of the nodes, at the point
    slopes: Any  # (channels, nodes, dimensions): their derivatives
    information: Any  # (channels, dimensions, dimensions): minus the second derivatives of ln L


@compiled
def _local(space: Space, values: Array, points: Array) -> Local:
    def weights_fn(x: Array) -> Array:
        return node_weights(space, x)

    def one_channel(own: Array, x: Array) -> Local:
        curvature = jax.jacfwd(jax.jacfwd(lambda x: weights_fn(x) @ own))(x)
        return Local(weights_fn(x), jax.jacfwd(weights_fn)(x), -curvature)

    return jax.vmap(one_channel)(values, points)


def around(space: Space, values: np.ndarray, points: np.ndarray) -> Local:
    """From ln L as (channels, nodes), at points (channels, dimensions)."""
    with jax.enable_x64(True):
        return jax.device_get(_local(space, values, points))
