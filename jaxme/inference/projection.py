"""From ln L at its nodes to means, a covariance and projections.

A few thousand events make the likelihood narrower than the grid, so ln L is interpolated to a fine
grid in (m_t, k) that closes in on the peak, and Simpson's rule is applied there. At each of its
points ln L is first maximised over any further parameters.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.inference.constraints import Bounds
from jaxme.inference.space import Space, make_spline, node_weights, spline_weights
from jaxme.settings.parameters import FSR, SHOWER_PARAMETERS, monomials, sheared

FINE_POINTS = 97
#: A projection above this fraction of its peak at the end of its range counts as at the edge.
EDGE = 0.01
_ZOOMS = 3
_DEPTH = 18.0  # the window ends where ln L has fallen this far: six standard deviations
_SIMPSON = np.array([1, *[4, 2] * (FINE_POINTS // 2 - 1), 4, 1]) / (3 * (FINE_POINTS - 1))
#: The maximum over the further parameters is smooth, so it is found on so many points of each axis.
_PROFILE_POINTS = 13
_SWEEPS = 10
#: A shower parameter's range is far wider than any real shower needs. So it cuts a fit short only
#: if its error is below this share of that range; in a smaller sample it is a harmless bound.
_NARROW = 1 / 16
#: The end of fsr hardly moves the mass, so it counts only within half an error of the peak.
_PINNED = 0.88
_LONGEST_STEP = 0.5  # of the way from a parameter's nominal value to its end


class Posterior(NamedTuple):
    """The likelihood on its fine grid, and its moments over (m_t, k, parameters)."""

    mt: Array
    kjes: Array
    log_likelihood: Array  # 0 at the peak
    projections: tuple[Array, Array]  # 1 at their peaks
    mean: Array
    covariance: Array
    edges: Array  # each projection's largest value at an end; 0 for what is fixed
    settled: Array  # whether the maximum over the further parameters was found


class _Profile(NamedTuple):
    """On the fine grid."""

    log_likelihood: Array
    values: list[Array]  # of each further parameter
    last_gain: Array  # what the last sweep added to ln L


def _profile(space: Space, coefficients: Array, bounds: Bounds) -> _Profile:
    """Maximise the polynomial and the priors, by Newton's method in one direction after another.

    Those are the parameters' own, and that of any valley; see ``sheared``.
    """
    parameters = space.parameters
    axes = np.eye(len(parameters)).tolist()
    valleys = (sheared(parameters, axis, -1) for axis in axes)
    directions = axes + [each for each in valleys if each not in axes]

    def log_likelihood(units: list[Array]) -> Array:
        terms = zip(coefficients, monomials(parameters, units), strict=True)
        total = sum(coefficient * term for coefficient, term in terms)
        for i, parameter in enumerate(parameters):
            total += bounds.log_prior(2 + i, parameter.from_unit(units[i], jnp))
        return jnp.asarray(total)

    def improved(units: list[Array], direction: list[float]) -> list[Array]:
        def moved(t: Array) -> list[Array]:
            return [u + t * d if d else u for u, d in zip(units, direction, strict=True)]

        def slope_fn(t: Array) -> Array:
            return jax.jvp(lambda t: log_likelihood(moved(t)), (t,), (jnp.ones_like(t),))[1]

        zero = jnp.zeros_like(units[0])
        slope, curvature = jax.jvp(slope_fn, (zero,), (jnp.ones_like(zero),))
        step = jnp.clip(slope / jnp.maximum(-curvature, 1e-6), -_LONGEST_STEP, _LONGEST_STEP)
        for u, d, ends in zip(units, direction, limits, strict=True):
            if d:
                step = jnp.clip(step, *[(end - u) / d for end in ends][:: 1 if d > 0 else -1])
        return moved(step)

    def sweep(_: Any, units: list[Array]) -> list[Array]:
        return reduce(improved, directions, units)

    limits = [
        (each.to_unit(bounds.low[2 + i], jnp), each.to_unit(bounds.high[2 + i], jnp))
        for i, each in enumerate(parameters)
    ]
    start = [jnp.clip(jnp.zeros_like(coefficients[0]), *ends) for ends in limits]
    before = jax.lax.fori_loop(0, _SWEEPS * len(parameters), sweep, start) if parameters else []
    units = sweep(None, before)
    best = log_likelihood(units)
    values = [each.from_unit(u, jnp) for each, u in zip(parameters, units, strict=True)]
    return _Profile(best, values, jnp.abs(best - log_likelihood(before)))


def _refined(values: Array) -> Array:
    """From ``_PROFILE_POINTS`` on each axis to ``FINE_POINTS``, by splines."""
    spline = make_spline(np.linspace(0, 1, _PROFILE_POINTS))
    spread = spline_weights(spline, np.linspace(0, 1, FINE_POINTS), np).astype(values.dtype)
    centre = values[_PROFILE_POINTS // 2, _PROFILE_POINTS // 2]
    return centre + jnp.einsum("ia,ab,jb->ij", spread, values - centre, spread, precision="highest")


def _on_window(
    space: Space, coefficients: Array, bounds: Bounds, mt: Array, kjes: Array
) -> _Profile:
    """ln L and the priors on the outer product of ``mt`` and ``kjes``, 0 at the highest point."""
    some = slice(None, None, (FINE_POINTS - 1) // (_PROFILE_POINTS - 1) if space.parameters else 1)
    rows = jnp.matmul(spline_weights(space.mass, mt[some]), coefficients, precision="highest")
    fine = jnp.matmul(rows, spline_weights(space.scale, kjes[some]).T, precision="highest")
    profile = _profile(space, fine, bounds)
    if space.parameters:
        profile = jax.tree.map(_refined, profile)
    total = (
        profile.log_likelihood + bounds.log_prior(0, mt[:, None]) + bounds.log_prior(1, kjes[None])
    )
    return profile._replace(log_likelihood=total - total.max())


def _narrow(x: Array, inside: Array) -> Array:
    first = inside.argmax() - 1
    last = FINE_POINTS - inside[::-1].argmax()
    ends = x[jnp.clip(jnp.array([first, last]), 0, FINE_POINTS - 1)]
    return jnp.linspace(ends[0], ends[1], FINE_POINTS)


def information(space: Space, values: Array, x: Array) -> Array:
    """Minus the second derivatives of ln L at ``x``."""
    centred = values.ravel() - values.max()
    return -jax.jacfwd(jax.jacfwd(lambda x: (node_weights(space, x) * centred).sum()))(x)


def _parameter_covariance(space: Space, values: Array, bounds: Bounds, x: Array) -> Array:
    """That of the further parameters at fixed (m_t, k): the inverse of the curvature.

    Where the curvature says less, the variance is that of a flat distribution over the range.
    """
    half = (bounds.high[2:] - bounds.low[2:]) / 2
    curvature = information(space, values, x)[2:, 2:] + jnp.diag(bounds.width[2:] ** -2.0)
    scale = half[:, None] * half[None]
    eigenvalues, vectors = jnp.linalg.eigh(curvature * scale)
    return (vectors / jnp.maximum(eigenvalues, 3)[None]) @ vectors.T * scale


def project(space: Space, values: Array, bounds: Bounds) -> Posterior:
    """The moments of the likelihood whose logarithm is ``values`` at the nodes."""
    values = values.reshape(space.shape) - values.max()
    coefficients = jnp.tensordot(space.to_coefficients, values, 1, precision="highest")

    def zoom(_: Any, window: tuple[Array, Array]) -> tuple[Array, Array]:
        fine = _on_window(space, coefficients, bounds, *window).log_likelihood
        return _narrow(window[0], fine.max(1) > -_DEPTH), _narrow(window[1], fine.max(0) > -_DEPTH)

    whole = tuple(jnp.linspace(bounds.low[i], bounds.high[i], FINE_POINTS) for i in range(2))
    mt, kjes = jax.lax.fori_loop(0, _ZOOMS, zoom, whole)
    profile = _on_window(space, coefficients, bounds, mt, kjes)
    simpson = _SIMPSON.astype(values.dtype)
    height = jnp.exp(profile.log_likelihood)
    sums = (height * simpson[None]).sum(axis=1), (height * simpson[:, None]).sum(axis=0)
    projections = sums[0] / sums[0].max(), sums[1] / sums[1].max()
    probability = height * np.outer(simpson, simpson)
    probability /= probability.sum()

    free = bounds.low < bounds.high
    fields = [mt[:, None], kjes[None], *profile.values]
    # Offsets from one point, so that float32 keeps their small differences.
    origin = jnp.array([each[0, 0] for each in fields])
    shift = jnp.array([(probability * (f - origin[i])).sum() for i, f in enumerate(fields)])
    centred = [each - origin[i] - shift[i] for i, each in enumerate(fields)]
    covariance = jnp.array([[(probability * a * b).sum() for a in centred] for b in centred])
    mean = jnp.where(free, origin + shift, bounds.low)
    edges = jnp.array([jnp.maximum(each[0], each[-1]) for each in projections])
    if space.parameters:
        covariance = covariance.at[2:, 2:].add(_parameter_covariance(space, values, bounds, mean))
        margin = jnp.minimum(mean - bounds.low, bounds.high - mean)[2:]
        heights = jnp.exp(-0.5 * margin**2 / jnp.maximum(jnp.diag(covariance)[2:], 1e-30))
        is_wide = jnp.diag(covariance)[2:] > (_NARROW * (bounds.high - bounds.low)[2:]) ** 2
        is_harmless = is_wide & np.isin(space.names[2:], SHOWER_PARAMETERS)
        is_harmless |= (heights < _PINNED) & np.isin(space.names[2:], FSR)
        edges = jnp.concatenate([edges, jnp.where(is_harmless, 0, heights)])
    return Posterior(
        mt=mt,
        kjes=kjes,
        log_likelihood=profile.log_likelihood,
        projections=projections,
        mean=mean,
        covariance=jnp.where(free[:, None] & free[None], covariance, 0),
        edges=jnp.where(free, edges, 0),
        settled=(probability * profile.last_gain).sum() < 0.01,
    )


def near_peak(space: Space, posterior: Posterior, x: Array) -> Array:
    """Which nodes have a say in ``posterior``, whose mean lies at ``x`` in this space.

    They are those within its window, or two cells beyond, since a spline feels its neighbours.
    """
    axes = []
    for i, (spline, window) in enumerate(
        ((space.mass, posterior.mt), (space.scale, posterior.kjes))
    ):
        knots = spline.knots[: space.shape[1 + i]]
        reach = 2 * (spline.knots[1] - spline.knots[0])
        ends = window[jnp.array([0, -1])] + x[i] - posterior.mean[i]
        axes.append((knots >= ends[0] - reach) & (knots <= ends[1] + reach))
    return jnp.broadcast_to(axes[0][:, None] & axes[1][None], space.shape).ravel()
