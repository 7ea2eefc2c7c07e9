"""Pseudo-experiments: samples drawn from pools of weights, each fitted in full."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.checks import require_number, require_whole
from jaxme.detector.repeats import hash_rows, told_apart
from jaxme.engine.compiled import compiled
from jaxme.errors import InputError
from jaxme.inference import fractions, sandwich
from jaxme.inference.constraints import Bounds, Constraints
from jaxme.inference.draws import draw_experiments
from jaxme.inference.ensemble import Ensemble, Influences, WholeFit
from jaxme.inference.fractions import Batch
from jaxme.inference.projection import EDGE, information, near_peak, project
from jaxme.inference.space import Space, make_space, node_weights
from jaxme.processes.weights import Weights, keeping, unlike
from jaxme.tuning import current_tuning

DEFAULT_SIGNAL_FRACTION = 0.7
#: Whole pools are fitted as if they were so many events, which no edge of the grid cuts.
_WHOLE_SIZE = 10_000
_AT_ONCE, _LEAST_ROWS = 128, 4096


class _Pool(NamedTuple):
    """The usable events of the pools, end to end."""

    #: On the device. Rows of no weight round it up, so that similar pools share one compilation.
    padded: Batch
    weights: list[np.ndarray]  # each pool's own
    keys: np.ndarray
    left_out: int


class _Fit(NamedTuple):
    mean: Array
    covariance: Array
    plain_covariance: Array  # the likelihood's own
    signal_fraction: Array
    at_edge: Array  # for each dimension
    converged: Array


def _padded_terms(pools: Sequence[Weights]) -> tuple[list[np.ndarray], fractions.Terms]:
    """Each pool's usable events, and the terms of all in float32, made a few events at a time."""
    parts = (p[i : i + _AT_ONCE] for p in pools for i in range(0, len(p), _AT_ONCE))
    rows = max(2 ** sum(map(len, pools)).bit_length(), _LEAST_ROWS)
    masks: list[np.ndarray] = []
    count = 0
    for usable, terms in map(fractions.usable_terms, parts):
        if not masks:
            arrays = jax.tree.map(lambda a: np.ones((rows, a.shape[1]), np.float32), terms)
        for array, values in zip(jax.tree.leaves(arrays), jax.tree.leaves(terms), strict=True):
            array[count : count + len(values)] = values
        masks.append(usable)
        count += usable.sum()
    return np.split(np.concatenate(masks), np.cumsum(list(map(len, pools)))[:-1]), arrays


def _make_pool(pools: Sequence[Weights]) -> _Pool:
    if keys := unlike(pools[0], pools[-1], "grid"):
        raise InputError(f"the signal and background weights differ in {', '.join(keys)}")
    unfit = InputError("a pool of pseudo-experiments has no usable event, or no positive weight")
    if not all(map(len, pools)):
        raise unfit
    masks, terms = _padded_terms(pools)
    weights = [pool.weight[mask] for pool, mask in zip(pools, masks, strict=True)]
    if not all(weight.sum() > 0 for weight in weights):
        raise unfit
    usable = np.concatenate(masks)
    channel = np.concatenate([pool.channel for pool in pools])[usable]
    channel = np.pad(channel, (0, len(terms.log_sum) - len(channel)), "edge")
    member = (np.unique(channel)[:, None] == channel).astype(np.float32)
    hashes = [
        hash_rows([event_keys(pool), np.array([number])]) for number, pool in enumerate(pools)
    ]
    padded = jax.device_put(Batch(terms, None, member))
    return _Pool(padded, weights, np.concatenate(hashes)[usable], int((~usable).sum()))


def _mixed(weights: Sequence[np.ndarray], shares: Sequence[float]) -> np.ndarray:
    return np.concatenate([share * w / w.sum() for w, share in zip(weights, shares, strict=True)])


def _ready(pools: Sequence[Weights], constraints: Constraints) -> tuple[_Pool, Space, Bounds]:
    pools = [keeping(pool, [each.name for each in constraints.parameters]) for pool in pools]
    space = make_space(pools[0].mt, pools[0].kjes, pools[0].parameters)
    return _make_pool(pools), space, constraints.bounds(space.names, space.ranges)


def event_keys(pool: Weights) -> np.ndarray:
    """The same for an event and its copies with other jets, and otherwise different."""
    return told_apart(pool.event if pool.origin is None else pool.origin)


def _scores(space: Space, logs: Array, x: Array) -> Array:
    slopes = jax.jacfwd(node_weights, 1)(space, x)
    return jnp.matmul(logs, slopes, precision="highest")


def _fit_one(space: Space, bounds: Bounds, batch: Batch, start: Array, signed: bool) -> _Fit:
    """The same steps as ``fit``, on events held in memory."""
    search = fractions.maximise_fractions(batch, start)
    logs = fractions.event_logs(search.fractions, batch)
    values = fractions.channel_sums(batch, batch.weight, logs).sum(axis=0)
    posterior = project(space, values, bounds)
    x = posterior.mean
    scores = _scores(space, logs, x)
    total = batch.weight.sum()
    scattered = sandwich.scatter(scores, batch.weight, batch.weight @ scores / total, total)
    events = (batch.weight != 0).sum()
    curvature = information(space, values, x)
    doubtful = ~search.done
    if signed and batch.terms.shares:
        curvatures = fractions.signed_curvatures(search.fractions, batch)
        doubtful = fractions.untrustworthy(search, curvatures)
    signal = jnp.clip((search.fractions[:, 0] * node_weights(space, x)[None]).sum(axis=1), 0, 1)
    return _Fit(
        mean=x,
        covariance=sandwich.sandwich(posterior.covariance, curvature, scattered, events),
        plain_covariance=posterior.covariance,
        signal_fraction=signal @ (batch.member @ batch.weight) / total,
        at_edge=posterior.edges > EDGE,
        converged=posterior.settled & ~(doubtful & near_peak(space, posterior, x)[None]).any(),
    )


def _fit_all(
    space: Space, bounds: Bounds, pool: Batch, start: Array, draws: Any, signed: bool, lanes: int
) -> _Fit:
    def fit_fn(draw: tuple[Array, Array, Array]) -> _Fit:
        rows, weight, prior_means = draw
        terms = jax.tree.map(lambda array: array[rows], pool.terms)
        batch = Batch(terms, weight, pool.member[:, rows])
        return _fit_one(space, bounds._replace(mean=prior_means), batch, start, signed)

    return jax.lax.map(fit_fn, draws, batch_size=lanes if lanes > 1 else None)


@compiled
def _pool_fractions(pool: Batch, start: Array) -> Array:
    """The pool's own maximum, from which every experiment's search begins, off the edges."""
    inside = jnp.maximum(fractions.maximise_fractions(pool, start).fractions, 0.01)
    return inside / inside.sum(axis=1, keepdims=True)


@compiled
def _pool_scores(space: Space, pool: Batch, start: Array, x: Array) -> Array:
    return _scores(space, fractions.event_logs(start, pool), x)


def _weighted(pool: _Pool, weight: np.ndarray) -> Batch:
    spare = (0, len(pool.padded.terms.log_sum) - len(weight))
    return pool.padded._replace(weight=jax.device_put(np.pad(weight, spare)))


def shares_of(signal_fraction: float | None, with_background: bool) -> list[float]:
    """Each pool's share of an experiment."""
    if signal_fraction is None:
        signal_fraction = DEFAULT_SIGNAL_FRACTION if with_background else 1.0
    share = require_number("signal_fraction", signal_fraction, 1e-6, 1)
    if with_background == (share == 1):
        raise InputError("give background weights exactly when signal_fraction is below 1")
    return [share, 1 - share] if with_background else [share]


def run_experiments(
    pools: Sequence[Weights],
    constraints: Constraints,
    *,
    signal_fraction: float | None,
    size: int,
    experiments: int,
    fluctuate: bool,
    seed: int,
) -> Ensemble:
    """Draw from the signal pool and any background pool, and fit."""
    shares = shares_of(signal_fraction, len(pools) > 1)
    size = require_whole("size", size, 10, 10**5)
    experiments = require_whole("experiments", experiments, 2, 10**8 // max(size, 500))
    seed = require_whole("seed", seed, 0)
    pool, space, bounds = _ready(pools, constraints)
    mixed = _mixed(pool.weights, shares)
    rows, weight = draw_experiments(pool.weights, shares, size, experiments, fluctuate, seed)
    # A prior is another measurement, which would come out differently in each experiment too.
    noise = np.random.default_rng([seed, 1]).normal(size=(experiments, len(space.names)))
    prior_means = bounds.mean + noise * np.where(np.isfinite(bounds.width), bounds.width, 0)
    with jax.enable_x64(False):
        padded = _weighted(pool, mixed * size)
        shape = len(padded.member), len(pools[0].processes), padded.terms.log_sum.shape[1]
        start = _pool_fractions(padded, fractions.first_fractions(*shape))
        lanes = current_tuning().experiments
        signed = bool((mixed < 0).any())
        fit_fn = compiled(_fit_all, "signed", "lanes")
        found = fit_fn(space, bounds, padded, start, (rows, weight, prior_means), signed, lanes)
        found = jax.device_get(found)
        scores = _pool_scores(space, padded, start, found.mean.mean(axis=0))
    moves = _moves(scores, found.plain_covariance.mean(axis=0), mixed)
    share, width_error = _pool_errors(moves, mixed)
    return Ensemble(
        estimates=np.where(bounds.low < bounds.high, found.mean, bounds.low),
        covariances=np.asarray(found.covariance, float),
        signal_fraction=np.asarray(found.signal_fraction, float),
        at_edge=found.at_edge.any(axis=1),
        pool_share=share * size,
        # The sandwich follows the pool's own scatter, so only the rest of it is left in the pulls.
        pool_width_error=width_error * (1 - sandwich.trust(size)),
        left_out=pool.left_out,
        names=space.names,
        converged=found.converged,
        _influences=Influences(pool.keys, mixed[:, None] * moves),
        _at_grid_edge=found.at_edge[:, :2].any(axis=1),
    )


def whole_fits(
    pools: Sequence[Weights], constraints: Constraints, size: int, signal_fractions: Sequence[float]
) -> Iterator[WholeFit]:
    """Of the signal and background pools, mixed in each proportion. Nothing is drawn.

    Any priors count as they do in an experiment of this ``size``.
    """
    pool, space, bounds = _ready(pools, constraints)
    bounds = bounds._replace(width=bounds.width * np.sqrt(size / _WHOLE_SIZE))
    signed = any((weight < 0).any() for weight in pool.weights)
    shape = len(pool.padded.member), len(pools[0].processes), pool.padded.terms.log_sum.shape[1]
    start: Any = fractions.first_fractions(*shape)
    for fraction in signal_fractions:
        weight = _mixed(pool.weights, [fraction, 1 - fraction])
        with jax.enable_x64(False):
            padded = _weighted(pool, weight * _WHOLE_SIZE)
            start = _pool_fractions(padded, start)
            fit = jax.device_get(compiled(_fit_one, "signed")(space, bounds, padded, start, signed))
            moves = _moves(
                _pool_scores(space, padded, start, fit.mean), fit.plain_covariance, weight
            )
        yield WholeFit(
            mean=np.asarray(fit.mean, float),
            spread=np.sqrt(np.abs(weight) @ moves**2),
            signal_fraction=float(fit.signal_fraction),
            pool_share=_pool_errors(moves, weight)[0],
            influences=Influences(pool.keys, weight[:, None] * moves),
            is_sound=bool(fit.converged and not fit.at_edge.any()),
        )


def _moves(scores: Array, covariance: Any, weight: np.ndarray) -> np.ndarray:
    """How each event of the pools moves a fit, less their mean."""
    moves = np.asarray(scores, float)[: len(weight)] @ covariance
    return moves - weight @ moves


def _pool_errors(moves: np.ndarray, weight: np.ndarray) -> tuple[float, np.ndarray]:
    """One over the pool's effective size, and the relative error that it leaves on a spread.

    Both follow from each event's influence on the fit, which is its score times the covariance. The
    fit leans towards a heavy event and so hides its influence, for which the weights alone vouch.
    """
    squares = moves.T**2
    with np.errstate(invalid="ignore"):
        relative = squares / (squares @ weight)[:, None]
    leading = next((row for row in relative if np.isfinite(row).all()), np.ones_like(weight))
    share = (leading @ weight**2) / (leading @ np.abs(weight)) / np.abs(weight).sum()
    share = max(share, weight @ weight / np.abs(weight).sum() ** 2)
    return float(share), np.sqrt((relative - 1) ** 2 @ weight**2) / 2
