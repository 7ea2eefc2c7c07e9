"""Pseudo-experiments: samples drawn from pools of weights, each fitted in full."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxme.density.queue import compiled, current_platform
from jaxme.density.weights import Weights
from jaxme.errors import InputError
from jaxme.inference.fit import EDGE, check_masses, usable_terms
from jaxme.inference.likelihood import Terms, maximise_fraction, surface
from jaxme.inference.projection import make_spline, posterior_mean, project, refine
from jaxme.settings import model_differences
from jaxme.settings.checks import require


@dataclass(frozen=True)
class Ensemble:
    """The fits of many pseudo-experiments. Vectors are ordered (m_t, k).

    The experiments share their pool, so the error on their mean does not fall below what the pool
    allows however many are drawn; ``mean_error`` and ``pull_width_error`` include that.
    """

    estimates: np.ndarray  # (experiments, 2)
    covariances: np.ndarray  # (experiments, 2, 2)
    signal_fraction: np.ndarray
    at_edge: np.ndarray
    pool_share: float  # an experiment's size over the pool's effective size
    pool_width_error: np.ndarray  # relative error of a pull width from the finite pool
    left_out: int  # pool events without a finite probability

    @property
    def errors(self) -> np.ndarray:
        """Each experiment's standard deviations."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @property
    def mean(self) -> np.ndarray:
        return self.estimates.mean(axis=0)

    @property
    def mean_error(self) -> np.ndarray:
        return self.estimates.std(axis=0, ddof=1) * math.sqrt(
            self.pool_share + 1 / len(self.estimates)
        )

    @property
    def pull_width(self) -> np.ndarray:
        """The spread of (estimate - mean estimate) / error; NaN for a k that is fixed."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return ((self.estimates - self.mean) / self.errors).std(axis=0, ddof=1)

    @property
    def pull_width_error(self) -> np.ndarray:
        return self.pull_width * np.sqrt(self.pool_width_error**2 + 0.5 / len(self.estimates))


def fit_one(
    splines: Any, pool: Terms, rows: Array, weight: Array, start: Array
) -> tuple[Array, ...]:
    """The full fit of the events ``rows`` of the pool."""
    terms, fraction = jax.tree.map(lambda array: array[rows], pool), jnp.ones_like(start)
    if pool.signal is not None:
        fraction = maximise_fraction(terms, weight, start).fraction
    span = splines[1].knots[jnp.array([0, -1])]
    posterior = project(splines, surface(fraction, terms, weight), span, (1.0, math.inf))
    fine = jnp.clip(refine(splines, fraction, posterior.mt, posterior.kjes), 0, 1)
    at_edge = (posterior.edges[0] > EDGE) | ((posterior.edges[1] > EDGE) & (span[0] < span[1]))
    return posterior.mean, posterior.covariance, posterior_mean(posterior, fine), at_edge


def _fit_all(splines: Any, pool: Terms, draws: Any, lanes: int) -> tuple[Array, ...]:
    def fit_fn(draw: Any) -> tuple[Array, ...]:
        return fit_one(splines, pool, *draw)

    return jax.lax.map(fit_fn, draws, batch_size=lanes if lanes > 1 else None)


_profile = jax.jit(maximise_fraction)


def _first_guesses(
    pool: Terms, start: np.ndarray, rows: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """Each experiment's fractions, from the series of ln L about the pool's own maximum.

    The series' coefficients are sums over events, so all experiments cost one sparse product a
    term. The search that follows then usually ends at its first step.
    """
    if pool.signal is None:
        return np.ones((len(rows), *start.shape), np.float32)
    ends = np.arange(len(rows) + 1) * rows.shape[1]
    counts = csr_array((weight.ravel(), rows.ravel(), ends), (len(rows), len(pool.signal)))
    score = (pool.signal - pool.background) / (start * pool.signal + (1 - start) * pool.background)
    score = score.reshape(len(score), -1)
    first, second, third = (counts @ term for term in (score, score * score, score * score * score))
    step = first / np.maximum(second, 1e-6)
    step += step**2 * third / np.maximum(second, 1e-6)
    return np.clip(start + step.reshape(-1, *start.shape), 1e-3, 1 - 1e-3).astype(np.float32)


def make_pool(signal: Weights, background: Weights | None) -> tuple[Terms, list[np.ndarray], int]:
    """The terms of both pools end to end, each pool's event weights, and how many were unusable."""
    pools = [signal] if background is None else [signal, background]
    if background is not None and (
        keys := model_differences(signal.config, background.config, "grid")
    ):
        raise InputError(f"the signal and background weights differ in {', '.join(keys)}")
    masks, terms = zip(*map(usable_terms, pools), strict=True)
    weights = [pool.weight[mask] for pool, mask in zip(pools, masks, strict=True)]
    if not all(weight.sum() > 0 for weight in weights):
        raise InputError("a pool of pseudo-experiments has no usable event, or no positive weight")
    joined = jax.tree.map(lambda *parts: np.concatenate(parts).astype(np.float32), *terms)
    return joined, weights, sum(int((~mask).sum()) for mask in masks)


def draw_experiments(
    weights: list[np.ndarray],
    shares: list[float],
    size: int,
    count: int,
    fluctuate: bool,
    seed: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the joined pool and their weights in the fit, both (experiments, places).

    Events are drawn with replacement in proportion to |weight| and enter with its sign.
    """
    rng, rows, signs, offset = np.random.default_rng(seed), [], [], 0
    # Negative weights cancel part of a draw, so a pool that has them is drawn from more often.
    means = np.array(
        [share * np.abs(w).sum() / w.sum() for w, share in zip(weights, shares, strict=True)]
    )
    ends = np.round(np.cumsum(means) * size / means.sum()).astype(int)
    for weight, number in zip(weights, np.diff(ends, prepend=0), strict=True):
        places = number + math.ceil(8 * math.sqrt(number) + 8) if fluctuate else number
        filled = rng.poisson(number, (count, 1)) if fluctuate else places
        picked = rng.choice(len(weight), (count, places), p=np.abs(weight) / np.abs(weight).sum())
        rows.append(offset + picked)
        signs.append(np.sign(weight)[picked] * (np.arange(places) < filled))
        offset += len(weight)
    sign = np.hstack(signs)
    scale = sign.sum(axis=1, keepdims=True) / np.maximum((sign**2).sum(axis=1, keepdims=True), 1)
    return np.hstack(rows).astype(np.int32), (sign * np.abs(scale)).astype(np.float32)


def pseudo_experiments(
    signal: Weights,
    background: Weights | None = None,
    *,
    size: int = 1000,
    signal_fraction: float = 1.0,
    experiments: int = 1000,
    fluctuate: bool = False,
    seed: int = 0,
) -> Ensemble:
    """Draw and fit ``experiments`` samples of ``size`` events from the two pools.

    With ``fluctuate``, the numbers of signal and background events are each Poisson distributed.
    """
    require(10 <= size <= 10**5, "size", size, "between 10 and 100000")
    most = 10**8 // max(size, signal.log_signal[:1].size)
    require(2 <= experiments <= most, "experiments", experiments, f"between 2 and {most}")
    require(0 < signal_fraction <= 1, "signal_fraction", signal_fraction, "above 0 and at most 1")
    if (background is None) != (signal_fraction == 1):
        raise InputError("give background weights exactly when signal_fraction is below 1")
    check_masses(signal.mt)
    pool, weights, left_out = make_pool(signal, background)
    shares = [signal_fraction, 1 - signal_fraction][: len(weights)]
    draws = draw_experiments(weights, shares, size, experiments, fluctuate, seed)
    mixed = np.concatenate([share * w / w.sum() for w, share in zip(weights, shares, strict=True)])
    splines = make_spline(signal.mt), make_spline(signal.kjes)
    # Rows of no weight round the pool up, so that pools of similar size share one compilation.
    spare = (0, 2 ** len(mixed).bit_length() - len(mixed))
    with jax.enable_x64(False):
        padded = jax.device_put(
            jax.tree.map(lambda a: np.pad(a, (spare, (0, 0), (0, 0)), "edge"), pool)
        )
        start = np.full(pool.log_sum.shape[1:], 0.7, np.float32)
        if pool.signal is not None:
            start = np.clip(
                _profile(padded, np.pad(mixed * size, spare), start).fraction, 0.01, 0.99
            )
        lanes = 1 if current_platform() == "cpu" else 64
        guesses = _first_guesses(pool, np.asarray(start), *draws)
        found = jax.device_get(
            compiled(_fit_all, "lanes")(splines, padded, (*draws, guesses), lanes)
        )
    estimates, covariances, fraction = (np.asarray(array, float) for array in found[:3])
    share, width_error = _pool_errors(
        signal, pool, mixed, start, estimates.mean(axis=0), covariances.mean(axis=0)
    )
    return Ensemble(estimates, covariances, fraction, found[3], share * size, width_error, left_out)


def _pool_errors(
    signal: Weights, pool: Terms, weight: np.ndarray, fraction: Any, mean: Any, covariance: Any
) -> tuple[float, np.ndarray]:
    """One over the pool's effective size, and the relative error that it leaves on a pull width.

    Both follow from each event's influence on the fit, which is its score times the covariance.
    """
    logs = pool.log_sum.astype(float)
    if pool.signal is not None:
        logs += np.log(np.mean(fraction) * pool.signal + (1 - np.mean(fraction)) * pool.background)
    axes = signal.mt, signal.kjes
    i, j = (np.abs(axis - value).argmin() for axis, value in zip(axes, mean, strict=True))
    lines = logs[:, :, j], logs[:, i, :]
    scores = [
        np.gradient(line, axis, axis=1)[:, at] if len(axis) > 1 else 0 * weight
        for line, axis, at in zip(lines, axes, (i, j), strict=True)
    ]
    influence = covariance @ np.array(scores)
    squares = (influence - (influence @ weight)[:, None]) ** 2
    with np.errstate(invalid="ignore"):
        relative = squares / (squares @ weight)[:, None]
    size = np.abs(weight).sum()
    share = (relative[0] @ weight**2) / (relative[0] @ np.abs(weight)) / size
    return float(share), np.sqrt((relative - 1) ** 2 @ weight**2) / 2
