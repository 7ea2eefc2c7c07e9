"""Parton densities of the proton, interpolated as LHAPDF6 does."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: PDG codes along the flavour axis. The gluon sits at index 5, so a quark's index is code + 5
#: and an antiproton's densities are the same axis reversed.
FLAVOURS = (-5, -4, -3, -2, -1, 21, 1, 2, 3, 4, 5)


class PdfGrid(NamedTuple):
    """x f(x, Q) on knots. Subgrids are joined along Q, so a border's knot appears twice."""

    log_x: Any  # (x,)
    log_q2: Any  # (q,)
    values: Any  # (q, x, flavour)
    first: Any  # (q,) index of the first knot of each knot's subgrid
    last: Any  # (q,) and of its last
    floor: Any  # the set's ForcePositive bound, or -inf


def _interpolate(knots: Array, value_fn: Any, at: Array, ends_fn: Any, cubic: Any) -> Array:
    """Cubic Hermite interpolation whose slopes are plain means of the neighbouring secants."""
    i = jnp.clip(jnp.searchsorted(knots, at, side="right") - 1, 0, len(knots) - 2)
    first, last = ends_fn(i)
    before, after = jnp.maximum(i - 1, first), jnp.minimum(i + 2, last)
    step = knots[i + 1] - knots[i]
    left, right = value_fn(i), value_fn(i + 1)
    rise = right - left

    def slope(near: Array, far: Array) -> Array:
        gap = jnp.where(near == far, 1, knots[far] - knots[near])
        outer = (value_fn(far) - value_fn(near)) * step / gap
        return jnp.where(near == far, rise, (rise + outer) / 2)

    t = (at - knots[i]) / step
    bend = t * (1 - t) * ((1 - t) * (slope(i, before) - rise) - t * (slope(i + 1, after) - rise))
    return left + t * rise + jnp.where(cubic, bend, 0)


def xf(grid: PdfGrid, x: Any, q: Any) -> Array:
    """x f(x, Q) with shape ``x.shape + (11,)`` in the order of ``FLAVOURS``, for one scale ``q``.

    Zero for x >= 1. Below the first x knot, and outside the Q knots, the edge value is returned
    where LHAPDF would extrapolate; ``build_model`` refuses a set that would need either.
    This is too slow for an inner loop: tabulate what the loop needs.
    """
    grid = PdfGrid(*map(jnp.asarray, grid))
    log_q2 = jnp.clip(2 * jnp.log(q), grid.log_q2[0], grid.log_q2[-1])
    knot = jnp.searchsorted(grid.log_q2, log_q2, side="right") - 1
    cubic = grid.last[knot] - grid.first[knot] >= 3
    plane = _interpolate(
        grid.log_q2,
        lambda i: grid.values[i],
        log_q2,
        lambda i: (grid.first[i], grid.last[i]),
        cubic,
    )

    def at(point: Array) -> Array:
        log_x = jnp.clip(jnp.log(point), grid.log_x[0], grid.log_x[-1])
        ends = (0, len(grid.log_x) - 1)
        value = _interpolate(grid.log_x, lambda i: plane[i], log_x, lambda i: ends, cubic)
        return jnp.where(point < 1, jnp.maximum(value, grid.floor), 0)

    x = jnp.asarray(x)
    return jax.vmap(at)(x.ravel()).reshape(*x.shape, len(FLAVOURS))


@jax.jit
def _xf_each(grid: PdfGrid, x: Array, q: Array, index: Array) -> Array:
    def one(row: tuple[Array, Array, Array]) -> Array:
        return xf(grid, row[0], row[1])[row[2]]

    return jax.lax.map(one, (x, q, index), batch_size=min(len(x), 256))


def xf_at_scales(grid: PdfGrid, x: np.ndarray, q: np.ndarray, index: np.ndarray) -> np.ndarray:
    """x f for many events, each with its own scale and its own place in ``FLAVOURS``."""
    with jax.enable_x64(True):
        return np.asarray(_xf_each(grid, x, q, index))
