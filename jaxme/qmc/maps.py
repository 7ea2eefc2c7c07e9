"""Importance sampling by tabulated inverse CDFs.

A map is a table of quantiles. They crowd towards both ends, where even ones would leave a whole
tail in one bin. A map moves every point and rejects none, so a low-discrepancy set stays one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import look_up


def apply_map(quantiles: Any, u: Array) -> tuple[Array, Array]:
    """x(u) and dx/du for ``u`` in the open unit interval."""
    bins = len(quantiles) - 1
    # Counted from the nearer end, bin i holds the tail probabilities from 2 (i / bins)^2 up.
    lower, tail = u < 0.5, jnp.minimum(u, 1 - u) * (bins**2 / 2)
    step = jnp.minimum(jnp.floor(jnp.sqrt(tail)), bins // 2 - 1)
    index = jnp.where(lower, step, bins - 1 - step).astype(jnp.int32)
    low, high = look_up(jnp.asarray(quantiles, u.dtype), index, 0, 1)
    slope = (high - low) / (2 * step + 1)
    inward = (tail - step**2) * slope
    return jnp.where(lower, low + inward, high - inward), slope * (bins**2 / 2)


def make_map(edges: np.ndarray, mass: np.ndarray, bins: int) -> np.ndarray:
    """Maps with an even number of bins, for histograms of positive contents on the last axis."""
    total = np.cumsum(mass, axis=-1)
    cdf = np.concatenate([np.zeros_like(total[..., :1]), total / total[..., -1:]], axis=-1)
    v, size = np.linspace(0, 1, bins + 1), cdf.shape[-1]
    levels = np.where(v < 0.5, 2 * v**2, 1 - 2 * (1 - v) ** 2)
    rows = zip(
        cdf.reshape(-1, size), np.broadcast_to(edges, cdf.shape).reshape(-1, size), strict=True
    )
    return np.array([np.interp(levels, *row) for row in rows]).reshape(*cdf.shape[:-1], bins + 1)


def centres(edges: np.ndarray) -> np.ndarray:
    """The middle of each cell."""
    return (edges[..., 1:] + edges[..., :-1]) / 2
