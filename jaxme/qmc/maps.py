"""Importance sampling by tabulated inverse CDFs.

A map is a table of quantiles. They crowd towards both ends, where even ones would leave a whole
tail in one bin. A map moves every point and rejects none, so a low-discrepancy set stays one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import fold, look_up, neighbours, pin


def apply_map(quantiles: Any, u: Array) -> tuple[Array, Array]:
    """x(u) and dx/du for ``u`` in the open unit interval."""
    return map_tails(quantiles, jnp.minimum(u, 1 - u), u < 0.5)


def map_tails(quantiles: Any, tail: Array, lower: Array) -> tuple[Array, Array]:
    """``apply_map`` at u = ``tail`` where ``lower``, and at 1 - ``tail`` elsewhere.

    Several maps, one per row of ``quantiles``, each apply to their own row of ``tail``.
    """
    quantiles = jnp.asarray(quantiles, tail.dtype)
    bins = quantiles.shape[-1] - 1
    # Counted from the nearer end, bin i holds the tail probabilities from 2 (i / bins)^2 up.
    tail = tail * (bins**2 / 2)
    step = jnp.minimum(jnp.floor(jnp.sqrt(tail)), bins // 2 - 1)
    index = jnp.where(lower, step, bins - 1 - step).astype(jnp.int32)
    if quantiles.ndim == 2:
        index += bins * jnp.arange(len(quantiles), dtype=jnp.int32)[:, None]
    low, high = look_up(neighbours(quantiles).reshape(-1, 2), index)
    slope = (high - low) / (2 * step + 1)
    inward = (tail - step**2) * slope
    return jnp.where(lower, low + inward, high - inward), slope * (bins**2 / 2)


def _levels(bins: int) -> np.ndarray:
    even = np.linspace(0, 1, bins + 1)
    return np.where(even < 0.5, 2 * even**2, 1 - 2 * (1 - even) ** 2)


def unit_map(mass: Array, bins: int) -> Array:
    """``make_map`` in JAX, for even cells of the unit interval.

    A quantile is the sum over the cells of the part of each that lies below it.
    """
    cells = mass.shape[-1]
    earlier = np.triu(np.ones((cells, cells), mass.dtype), 1)
    mass = mass / mass.sum(axis=-1, keepdims=True)
    start, steep = pin((jnp.matmul(mass, earlier, precision="highest"), 1 / mass))
    levels = _levels(bins)[1:-1].astype(mass.dtype).reshape(*(1,) * (mass.ndim - 1), -1, 1)
    below = jnp.clip((levels - start[..., None, :]) * steep[..., None, :], 0, 1)
    inner = fold(below, 16).sum(axis=-1) / cells
    end = jnp.ones_like(mass[..., :1])
    return jnp.concatenate([0 * end, inner, end], axis=-1)


def make_map(edges: np.ndarray, mass: np.ndarray, bins: int) -> np.ndarray:
    """Maps with an even number of bins, for histograms of positive contents on the last axis."""
    total = np.cumsum(mass, axis=-1)
    cdf = np.concatenate([np.zeros_like(total[..., :1]), total / total[..., -1:]], axis=-1)
    levels = _levels(bins)
    size = cdf.shape[-1]
    rows = zip(
        cdf.reshape(-1, size), np.broadcast_to(edges, cdf.shape).reshape(-1, size), strict=True
    )
    return np.array([np.interp(levels, *row) for row in rows]).reshape(*cdf.shape[:-1], bins + 1)


def centres(edges: np.ndarray) -> np.ndarray:
    """The middle of each cell."""
    return (edges[..., 1:] + edges[..., :-1]) / 2
