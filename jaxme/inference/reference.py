"""What a calibration's simulation looks like: the means of a few quantities, and their scatter.

The quantities are each event's ``summary``, and some that follow from its densities at one point.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxme.detector.observables import JET_MASSES, summary_names
from jaxme.inference.effective import effective_size
from jaxme.inference.experiments import event_keys
from jaxme.inference.probes import log_probabilities_at
from jaxme.inference.response import Truth, quadratic_terms
from jaxme.inference.space import make_space
from jaxme.processes.weights import Weights, keeping
from jaxme.settings import Config
from jaxme.settings.parameters import Parameter

#: Calibrations store what follows from these numbers, so they must not change. The steps in m_t
#: and k, about the resolution of one event in each, and the signal fraction that is assumed:
_STEPS = np.array([2.0, 0.02])
_RESOLUTIONS = np.array([20.0, 0.15])
_FRACTION = 0.7
_FROM_DENSITIES = (
    "the pull on m_t",
    "the pull on k_JES",
    "the scatter in m_t",
    "the scatter in k_JES",
    "the signal probability",
    "the density",
)


class Means(NamedTuple):
    """Of one process in one channel, as (1, x, x^2) @ ``coefficients``, x = true - centre."""

    coefficients: np.ndarray  # (terms, quantities)
    scatter: np.ndarray  # the covariance of single events
    uncertainty: np.ndarray  # the coefficients' covariance, in units of that
    events: float  # the effective number


class Reference(NamedTuple):
    """By channel. A quantity that some sample lacked is left out of ``quantities``."""

    centre: np.ndarray  # of the true values
    level: float  # a usual ln P there
    quantities: Sequence[str]
    signal: Mapping[str, Means]
    background: Mapping[str, Means]  # its one true value is k


def quantity_names(config: Config) -> list[str]:
    return [*_FROM_DENSITIES, *summary_names(config)]


def _mixture(weights: Weights, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The usable events, their ln P at the centre and a step away, and the signal's share."""
    steps = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]]) * _STEPS
    space = make_space(weights.mt, weights.kjes, ())
    usable, logs = log_probabilities_at(keeping(weights, ()), space, centre[:2] + steps)
    if weights.log_background is None:
        return usable, logs[0], np.ones(usable.sum())
    signal = np.log(_FRACTION) + logs[0]
    total = np.logaddexp(signal, np.log(1 - _FRACTION) + logs[1])
    return usable, total, np.exp(signal - total)[:, 0]


def quantities_of(
    weights: Weights, centre: np.ndarray, level: float, names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Which events are usable, and their (events, quantities), NaN where they cannot be had."""
    usable, logs, share = _mixture(weights, centre)
    pulls = np.tanh((logs[:, 1::2] - logs[:, 2::2]) / (2 * _STEPS) * _RESOLUTIONS)
    values = np.column_stack([pulls, pulls**2, share, np.tanh((logs[:, 0] - level) / 10)])
    axes = weights.mt, weights.kjes
    if not all(axis[0] <= x <= axis[-1] for axis, x in zip(axes, centre, strict=False)):
        values[:] = np.nan
    summary = np.full((len(values), len(summary_names(weights.config))), np.nan)
    values = np.hstack([values, summary if weights.summary is None else weights.summary[usable]])
    return usable, values[:, [quantity_names(weights.config).index(name) for name in names]]


class _Sample(NamedTuple):
    """Simulated events at several true points, end to end."""

    lever: np.ndarray  # (events, terms)
    values: np.ndarray
    weight: np.ndarray
    key: np.ndarray
    channel: np.ndarray
    scores: np.ndarray  # (events, further parameters): the slopes of ln P


def _scores(pool: Weights, truth: Truth, free: Sequence[Parameter]) -> np.ndarray:
    """Of the signal's density, by central differences. An event that no fit can use has none."""
    scores = np.zeros((len(pool), len(free)))
    for i, each in enumerate(free):
        step = 0.01 * (each.high - each.low)
        points = np.array([[*truth[:2], truth[2 + i] + sign * step] for sign in (1, -1)])
        own = keeping(pool, [each.name])
        usable, logs = log_probabilities_at(own, make_space(own.mt, own.kjes, [each]), points)
        scores[usable, i] = (logs[0, :, 0] - logs[0, :, 1]) / (2 * step)
    return scores


def _sample(
    pools: Mapping[Truth, Weights],
    places: slice,
    centre: np.ndarray,
    level: float,
    free: Sequence[Parameter] = (),
) -> _Sample:
    """Each pool counts for its effective size. ``places`` are the true values that it has."""
    parts = []
    terms = quadratic_terms(np.array(list(pools)) - centre[places])
    for own_terms, (truth, pool) in zip(terms, pools.items(), strict=True):
        usable, values = quantities_of(pool, centre, level, quantity_names(pool.config))
        weight = pool.weight[usable] / pool.weight[usable].sum()
        lever = np.tile(own_terms, (len(values), 1))
        own = event_keys(pool)[usable], pool.channel[usable], _scores(pool, truth, free)[usable]
        parts.append((lever, values, weight * effective_size(weight), *own))
    return _Sample._make(map(np.concatenate, zip(*parts, strict=True)))


def _means(sample: _Sample) -> Means:
    """By weighted least squares. An event and its rescaled copies fluctuate together.

    If no sample varies a further parameter, the densities give its slope: the covariance of each
    quantity with the score.
    """
    unit = np.abs(sample.lever).max(axis=0)
    unit[unit < 1e-12] = np.inf  # a true value that no sample varies
    leaning = sample.lever / unit * sample.weight[:, None]
    solver = leaning @ np.linalg.pinv(leaning.T @ (sample.lever / unit), 1e-10) / unit
    coefficients = solver.T @ sample.values
    residuals = sample.values - sample.lever @ coefficients
    size = np.abs(sample.weight)
    scatter = (size * residuals.T) @ residuals / size.sum()
    for place, score in enumerate(sample.scores.T, 3):
        if np.isinf(unit[place]):
            coefficients[place] = (sample.weight * score) @ residuals / sample.weight.sum()
    event = np.unique(sample.key, return_inverse=True)[1]
    by_event = np.array([np.bincount(event, column) for column in solver.T])
    return Means(
        coefficients, scatter, by_event @ by_event.T, effective_size(np.bincount(event, size))
    )


def make_reference(
    signal: Mapping[Truth, Weights],
    background: Mapping[float, Weights],
    free: Sequence[Parameter] = (),
) -> Reference:
    """From the pools of a calibration, by their true m_t, k and ``free`` parameters."""
    first = next(iter(signal.values()))
    config, centre = first.config, np.mean(list(signal), axis=0)
    level = float(np.median(_mixture(first, centre)[1][:, 0]))
    samples = [_sample(signal, slice(None), centre, level, free)]
    if background:
        pools: dict[Truth, Weights] = {(kjes,): pool for kjes, pool in background.items()}
        samples.append(_sample(pools, slice(1, 2), centre, level))
    names = np.array(quantity_names(config))
    known = np.all([np.isfinite(each.values).all(axis=0) for each in samples], axis=0)
    if not config.detector.showers.reads_masses:
        known &= ~np.isin(names, JET_MASSES)  # No density depends on them.
    means: list[dict[str, Means]] = [{}, {}]
    for sample, found in zip(samples, means, strict=False):
        sample = sample._replace(values=sample.values[:, known])
        for index, channel in enumerate(config.selection.all_channels):
            if (chosen := sample.channel == index).any():
                found[channel] = _means(_Sample._make(array[chosen] for array in sample))
    return Reference(centre, level, names[known].tolist(), *means)
