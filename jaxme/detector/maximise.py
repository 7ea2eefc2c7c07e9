"""Unbinned maximum likelihood for the parts of the detector model. It needs double precision."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import i0e, logsumexp

from jaxme.detector.training import MIN_ENTRIES
from jaxme.errors import InputError

_PRIOR_WIDTH = 2.0


@partial(jax.jit, static_argnums=0)
def _descend(log_density_fn: Callable[..., Array], start: Array, data: Any, weight: Array) -> Array:
    def loss(x: Array) -> Array:
        # A broad prior about the start fixes the directions that a small sample leaves free.
        penalty = 0.5 * (((x - start) / _PRIOR_WIDTH) ** 2).sum()
        return (penalty - (weight * log_density_fn(x, data)).sum()) / weight.sum()

    optimiser = optax.lbfgs()

    def step(carry: Any) -> Any:
        x, state, _, count = carry
        value, grad = jax.value_and_grad(loss)(x)
        move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + move, state, jnp.abs(grad).max(), count + 1

    first = (start, optimiser.init(start), jnp.inf, 0)
    x, _, slope, _ = jax.lax.while_loop(lambda c: (c[2] > 1e-5) & (c[3] < 500), step, first)
    return jnp.where(slope < 1e-3, x, jnp.nan)


def maximise(fn: Callable[..., Array], start: Any, data: Any, weight: Any, what: str) -> Array:
    """Maximise the weighted sum of the log density ``fn(x, data)`` with L-BFGS."""
    if len(weight) < MIN_ENTRIES:
        raise InputError(
            f"only {len(weight)} selected {what} with truth; at least {MIN_ENTRIES} are needed. "
            "Give more simulation, or fewer detector.jets.eta_edges or selection.leptons"
        )
    # Padding with entries of no weight lets samples of similar size share one compilation.
    spare = (0, max(2 ** len(weight).bit_length(), 8192) - len(weight))
    data = jax.tree.map(lambda a: np.pad(a, spare, "edge") if np.ndim(a) else a, data)
    best = _descend(fn, jnp.asarray(start, float), data, np.pad(weight / weight.mean(), spare))
    if not np.isfinite(best).all():
        raise InputError(f"the fit to the {what} did not converge; check their truth and weights")
    return best


def rounded(values: Any) -> tuple[float, ...]:
    return tuple(float(f"{value:.5g}") for value in np.asarray(values))


def _rice_log_density(x: Array, data: tuple[Array, Array]) -> Array:
    """Round Gaussians about a vector of known length and unknown direction, up to a constant."""
    (radius, centre), variance = data, jnp.exp(2 * x[0])[:, None] + 0.01
    shape = jnp.log(i0e(radius * centre / variance) / variance) - (radius - centre) ** 2 / (
        2 * variance
    )
    return logsumexp(shape + jax.nn.log_softmax(x[1])[:, None], axis=0)


def fit_gaussians(
    radius: np.ndarray, centre: np.ndarray, weight: np.ndarray, components: int, what: str
) -> dict[str, Any]:
    """The widths and weights of a - b, for vectors of which only the two lengths are known."""
    typical = np.abs(radius - centre).sum() / max(len(radius), 1) + 0.1
    start = [np.log(typical * np.geomspace(0.3, 2.5, components)), np.zeros(components)]
    x = maximise(_rice_log_density, start, (radius, centre), weight, what)
    order, widths = np.argsort(x[0]), np.sqrt(np.exp(2 * x[0]) + 0.01)
    return {"widths": rounded(widths[order]), "weights": rounded(jax.nn.softmax(x[1])[order])}
