"""From ln L on the grid to means, standard deviations and projections.

A few thousand events make the likelihood narrower than the grid, so ln L is interpolated by
cubic splines to a fine grid that closes in on the peak, and Simpson's rule is applied there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

FINE_POINTS = 97
_ZOOMS = 3
_DEPTH = 18.0  # the window ends where ln L has fallen this far: six standard deviations
_SIMPSON = np.array([1, *[4, 2] * (FINE_POINTS // 2 - 1), 4, 1]) / (3 * (FINE_POINTS - 1))


class Spline(NamedTuple):
    """A cubic spline as a linear map of the values at its knots."""

    knots: Any
    coefficients: Any  # (4, intervals, knots)


class Posterior(NamedTuple):
    """The likelihood on its fine grid, and its moments. Vectors are ordered (m_t, k)."""

    mt: Array
    kjes: Array
    log_likelihood: Array  # 0 at the peak
    projections: tuple[Array, Array]  # 1 at their peaks
    mean: Array
    covariance: Array
    edges: Array  # each projection's largest value at an end of the window


def make_spline(knots: np.ndarray) -> Spline:
    """The not-a-knot spline through any values at ``knots``; a constant for a single knot."""
    from scipy.interpolate import CubicSpline  # slow to import, and only a fit needs it

    if len(knots) == 1:
        return Spline(np.repeat(knots, 2), np.array([0.0, 0, 0, 1]).reshape(4, 1, 1))
    return Spline(knots, CubicSpline(knots, np.eye(len(knots))).c)


def _basis(spline: Spline, x: Array) -> Array:
    i = jnp.clip((x[:, None] >= spline.knots[None]).sum(axis=1) - 1, 0, len(spline.knots) - 2)
    t, c = (x - spline.knots[i])[:, None], spline.coefficients[:, i]
    return ((c[0] * t + c[1]) * t + c[2]) * t + c[3]


def refine(splines: tuple[Spline, Spline], values: Array, mt: Array, kjes: Array) -> Array:
    """Interpolate ``values`` on the grid to the outer product of ``mt`` and ``kjes``."""
    rows = jnp.matmul(_basis(splines[0], mt), values, precision="highest")
    return jnp.matmul(rows, _basis(splines[1], kjes).T, precision="highest")


def _narrow(x: Array, inside: Array) -> Array:
    first, last = inside.argmax() - 1, FINE_POINTS - inside[::-1].argmax()
    ends = x[jnp.clip(jnp.array([first, last]), 0, FINE_POINTS - 1)]
    return jnp.linspace(ends[0], ends[1], FINE_POINTS)


def posterior_mean(posterior: Posterior, values: Array) -> Array:
    """The mean of ``values``, given on the posterior's fine grid."""
    mass = jnp.exp(posterior.log_likelihood) * np.outer(_SIMPSON, _SIMPSON).astype(values.dtype)
    return (mass * values).sum() / mass.sum()


def project(
    splines: tuple[Spline, Spline], log_likelihood: Array, kjes_range: Any, prior: Any
) -> Posterior:
    """Integrate over the grid's masses and ``kjes_range``, whose ends are equal to fix k.

    ``prior`` is the mean and width of a Gaussian prior on k; an infinite width means none.
    """
    log_likelihood = log_likelihood - log_likelihood.max()
    mt = jnp.linspace(splines[0].knots[0], splines[0].knots[-1], FINE_POINTS)
    kjes = jnp.linspace(kjes_range[0], kjes_range[1], FINE_POINTS)
    for zoom in range(_ZOOMS + 1):
        fine = refine(splines, log_likelihood, mt, kjes)
        fine -= 0.5 * ((kjes[None] - prior[0]) / prior[1]) ** 2
        fine -= fine.max()
        if zoom < _ZOOMS:
            mt, kjes = (
                _narrow(mt, fine.max(axis=1) > -_DEPTH),
                _narrow(kjes, fine.max(axis=0) > -_DEPTH),
            )
    simpson, height = _SIMPSON.astype(fine.dtype), jnp.exp(fine)
    sums = (height * simpson[None]).sum(axis=1), (height * simpson[:, None]).sum(axis=0)
    projections = sums[0] / sums[0].max(), sums[1] / sums[1].max()
    edges = jnp.array([jnp.maximum(p[0], p[-1]) for p in projections])
    posterior = Posterior(mt, kjes, fine, projections, edges, edges, edges)
    # Offsets from the window's start, so that a fixed k comes back exactly, with no error.
    offsets = (mt - mt[0])[:, None], (kjes - kjes[0])[None]
    shifts = [posterior_mean(posterior, offset) for offset in offsets]
    centred = [offset - shift for offset, shift in zip(offsets, shifts, strict=True)]
    covariance = jnp.array([[posterior_mean(posterior, a * b) for a in centred] for b in centred])
    mean = jnp.array([mt[0] + shifts[0], kjes[0] + shifts[1]])
    return posterior._replace(mean=mean, covariance=covariance)
