"""Importance sampling by tabulated inverse CDFs, and their adaptation.

A map is the edges of bins of equal probability. It moves every point and rejects none, so a
low-discrepancy set stays one.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import look_up


def apply_map(edges: Any, u: Array) -> tuple[Array, Array]:
    """x(u) and dx/du for ``u`` in the open unit interval."""
    edges, bins = jnp.asarray(edges, u.dtype), len(edges) - 1
    i = (u * bins).astype(jnp.int32)
    low, high = look_up(edges, i, 0, 1)
    return low + (u * bins - i) * (high - low), (high - low) * bins


def equalise(edges: np.ndarray, mass: np.ndarray, bins: int) -> np.ndarray:
    """Maps of ``bins`` bins for histograms with these edges and positive contents (last axis)."""
    total = np.cumsum(mass, axis=-1)
    cdf = np.concatenate([np.zeros_like(total[..., :1]), total / total[..., -1:]], axis=-1)
    edges, levels = np.broadcast_to(edges, cdf.shape), np.linspace(0, 1, bins + 1)
    size = cdf.shape[-1]
    rows = zip(cdf.reshape(-1, size), edges.reshape(-1, size), strict=True)
    return np.array([np.interp(levels, *row) for row in rows]).reshape(*cdf.shape[:-1], bins + 1)


def centres(edges: np.ndarray) -> np.ndarray:
    """The middle of each bin."""
    return (edges[..., 1:] + edges[..., :-1]) / 2


def adapt(edges: np.ndarray, squares: np.ndarray, *, passes: int, keep: float) -> np.ndarray:
    """Move bins towards the variance, given the sum of squared weights that fell in each.

    The optimal density of one variable goes as the root of that sum (Lepage 1978). ``passes``
    rounds of smoothing tame a small sample, and a share ``keep`` of the old map stays, so that no
    region is starved because the sample missed it.
    """
    for _ in range(passes):
        padded = np.concatenate([squares[..., :1], squares, squares[..., -1:]], axis=-1)
        squares = (padded[..., :-2] + padded[..., 1:-1] + padded[..., 2:]) / 3
    wanted = np.sqrt(squares) + 1e-150
    wanted = wanted / wanted.mean(axis=-1, keepdims=True)
    return equalise(edges, (1 - keep) * wanted + keep, edges.shape[-1] - 1)
