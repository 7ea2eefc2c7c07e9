"""ln L = sum of w ln(f P_sig + (1 - f) P_bkg), and its maximum over f at every grid point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import pin

MAX_STEPS = 60
# A share is never quite zero, so that ln L and its slopes stay finite at f = 0 and f = 1.
_LEAST_SHARE = 1e-15


class Terms(NamedTuple):
    """Per event and grid point: each density's share of their sum, and ln of that sum."""

    signal: Any
    background: Any
    log_sum: Any


def make_terms(log_signal: np.ndarray, log_background: np.ndarray | None) -> Terms:
    """From ln P_sig (events, masses, scales) and ln P_bkg (events, scales), or None.

    Each event's largest value is taken off its logarithm, which shifts ln L by a constant.
    """
    other = np.full((len(log_signal), 1), -np.inf) if log_background is None else log_background
    top = np.maximum(log_signal.max(axis=(1, 2)), other.max(axis=1))[:, None, None]
    if log_background is None:
        return Terms(None, None, log_signal - top)
    signal, background = np.exp(log_signal - top), np.exp(other[:, None] - top)
    total = signal + background
    signal, background = (np.maximum(p / total, _LEAST_SHARE) for p in (signal, background))
    return Terms(signal, background, np.log(total))


def log_probability(fraction: Array, signal: Array, background: Array) -> Array:
    """The part of one event's ln P that depends on f, at every grid point."""
    return jnp.log(fraction * signal + (1 - fraction) * background)


def _derivatives(fraction: Array, signal: Array, background: Array) -> tuple[Array, Array]:
    def slope(f: Array) -> Array:
        return jax.jvp(lambda f: log_probability(f, signal, background), (f,), (jnp.ones_like(f),))[
            1
        ]

    return jax.jvp(slope, (fraction,), (jnp.ones_like(fraction),))


def _total(weight: Array, values: Array) -> Array:
    return jnp.matmul(weight, pin(values), precision="highest")


def derivatives(fraction: Array, terms: Terms, weight: Array) -> tuple[Array, Array]:
    """d ln L / df and d^2 ln L / df^2 on the grid, by automatic differentiation."""
    flat = (array.reshape(len(weight), -1) for array in (terms.signal, terms.background))
    slope, curvature = jax.vmap(_derivatives, (None, 0, 0))(fraction.ravel(), *flat)
    return _total(weight, slope).reshape(fraction.shape), _total(weight, curvature).reshape(
        fraction.shape
    )


def surface(fraction: Array, terms: Terms, weight: Array) -> Array:
    """ln L on the grid at the given fractions."""
    values = terms.log_sum.reshape(len(weight), -1)
    if terms.signal is not None:
        flat = (array.reshape(values.shape) for array in (terms.signal, terms.background))
        values += jax.vmap(log_probability, (None, 0, 0))(fraction.ravel(), *flat)
    return _total(weight, values).reshape(fraction.shape)


class Search(NamedTuple):
    """Newton's method inside a bracket, at every grid point at once."""

    fraction: Array
    low: Array  # -1 and 2 stand for an end of [0, 1] that has not been tried
    high: Array
    curvature: Array
    done: Array


def start_search(fraction: Array) -> Search:
    """Begin at these fractions."""
    zero = jnp.zeros_like(fraction)
    return Search(fraction, zero - 1, zero + 2, zero, zero > 0)


def advance(search: Search, slope: Array, curvature: Array) -> Search:
    """One step, given the derivatives at ``search.fraction``."""
    f, tolerance = search.fraction, 1e-10 if slope.dtype == jnp.float64 else 1e-3
    low, high = jnp.where(slope > 0, f, search.low), jnp.where(slope > 0, search.high, f)
    # slope^2 / curvature is twice the ln L that is still to gain.
    close = slope**2 <= -tolerance * curvature
    done = search.done | close | (low == 1) | (high == 0) | (high - low < tolerance / 1000)
    newton = jnp.clip(f - slope / jnp.minimum(curvature, -1e-30), 0, 1)
    # From an end, where one event can make ln L steep, Newton's steps would only creep.
    trusted = (newton > low) & (newton < high) & (f > 0) & (f < 1)
    step = jnp.where(trusted, newton, (jnp.maximum(low, 0) + jnp.minimum(high, 1)) / 2)
    return Search(jnp.where(done, f, step), low, high, curvature, done)


def maximise_fraction(terms: Terms, weight: Array, start: Array) -> Search:
    """The f in [0, 1] that maximises ln L at each grid point, for events held in memory."""

    def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
        return advance(state[0], *derivatives(state[0].fraction, terms, weight)), state[1] + 1

    def unfinished(state: tuple[Search, Any]) -> Array:
        return ~state[0].done.all() & (state[1] < MAX_STEPS)

    return jax.lax.while_loop(unfinished, step, (start_search(start), 0))[0]
