"""ln L = sum of w ln(f P_sig + (1 - f) P_bkg), and its maximum over f at every grid point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


def log_likelihood(fraction: Array, signal: Array, background: Array, weight: Array) -> Array:
    """The part of ln L at one grid point that depends on f. The arrays run over events."""
    return weight @ jnp.log(fraction * signal + (1 - fraction) * background)


def _derivatives(fraction: Array, *events: Array) -> tuple[Array, Array]:
    def slope(f: Array) -> Array:
        return jax.jvp(lambda f: log_likelihood(f, *events), (f,), (jnp.ones_like(f),))[1]

    return jax.jvp(slope, (fraction,), (jnp.ones_like(fraction),))


def _over_grid(fn: Any, fraction: Array, terms: Terms, weight: Array) -> Any:
    flat = (array.reshape(len(weight), -1) for array in (terms.signal, terms.background))
    with jax.default_matmul_precision("highest"):
        found = jax.vmap(fn, in_axes=(0, 1, 1, None))(fraction.ravel(), *flat, weight)
    return jax.tree.map(lambda array: array.reshape(fraction.shape), found)


def derivatives(fraction: Array, terms: Terms, weight: Array) -> tuple[Array, Array]:
    """d ln L / df and d^2 ln L / df^2 on the grid, by automatic differentiation."""
    return _over_grid(_derivatives, fraction, terms, weight)


def surface(fraction: Array, terms: Terms, weight: Array) -> Array:
    """ln L on the grid at the given fractions."""
    total = jnp.tensordot(weight, terms.log_sum, 1, precision="highest")
    return (
        total
        if terms.signal is None
        else total + _over_grid(log_likelihood, fraction, terms, weight)
    )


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
    f, tolerance = search.fraction, 1e-10 if slope.dtype == jnp.float64 else 1e-4
    low, high = jnp.where(slope > 0, f, search.low), jnp.where(slope > 0, search.high, f)
    # slope^2 / curvature is twice the ln L that is still to gain.
    close = slope**2 <= -tolerance * curvature
    done = search.done | close | (low == 1) | (high == 0) | (high - low < tolerance / 100)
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
