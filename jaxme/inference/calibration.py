"""Learn the method's response from pseudo-experiments."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.density.weights import Weights, repeat_warnings
from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError
from jaxme.inference.ensemble import Ensemble, pseudo_experiments
from jaxme.settings import Config, model_differences

#: The response is expanded about this (m_t, k).
PIVOT = np.array([172.5, 1.0])
# The correlation assumed between fits of one sample whose jets differ in scale by 0.05.
_SAME_POOL = 0.7


class Response(NamedTuple):
    """One channel: fitted = PIVOT + offset + slopes @ (true - PIVOT), with vectors as (m_t, k)."""

    offset: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray  # (6, 6) over offset and slopes of m_t, then those of k
    pull_width: np.ndarray  # once the response is undone; the errors are multiplied by it
    spread: np.ndarray  # of the calibrated pseudo-experiments: the expected statistical error
    signal_fraction: float  # the mean fitted one
    # One row for each calibration point, before calibration:
    truth: np.ndarray
    fitted: np.ndarray
    fitted_error: np.ndarray
    point_pull_width: np.ndarray
    point_pull_width_error: np.ndarray


@dataclass(frozen=True)
class Calibration:
    """The response of each channel, for one model and one true signal fraction."""

    config: Config
    channels: dict[str, Response]
    signal_fraction: float
    size: int
    experiments: int
    seed: int
    warnings: tuple[str, ...] = ()


def undo(
    response: Response, estimates: np.ndarray, covariances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Calibrated estimates (..., 2) and their covariances (..., 2, 2), pull widths included."""
    inverse = np.linalg.inv(response.slopes)
    scaled = response.pull_width[:, None] * inverse
    return PIVOT + (
        estimates - PIVOT - response.offset
    ) @ inverse.T, scaled @ covariances @ scaled.T


def calibrated_ensemble(response: Response, ensemble: Ensemble) -> Ensemble:
    """The pseudo-experiments as they come out after calibration."""
    estimates, covariances = undo(response, ensemble.estimates, ensemble.covariances)
    return replace(ensemble, estimates=estimates, covariances=covariances)


def fit_response(ensembles: Mapping[tuple[float, float], Ensemble]) -> Response:
    """Fit the two response planes to ensembles keyed by their true (m_t, k).

    Points of one true mass are taken to be the same events with their jets rescaled, and so to be
    correlated. The fit is by generalised least squares.
    """
    truth, runs = np.array(list(ensembles)), list(ensembles.values())
    design = np.column_stack([np.ones(len(truth)), truth - PIVOT])
    fitted, error = np.array([run.mean for run in runs]), np.array([run.mean_error for run in runs])
    same_mass = truth[:, :1] == truth[:, 0]
    linked = np.where(same_mass, _SAME_POOL ** (np.abs(truth[:, 1:] - truth[:, 1]) / 0.05), 0)
    solvers = []
    for scale in error.T:
        inverse = np.linalg.inv(linked * np.outer(scale, scale))
        solvers.append(np.linalg.solve(design.T @ inverse @ design, design.T @ inverse))
    planes = np.array(
        [solver @ values for solver, values in zip(solvers, (fitted - PIVOT).T, strict=True)]
    )
    correlation = np.mean([np.corrcoef(run.estimates.T) for run in runs], axis=0)
    moves = [solver * scale for solver, scale in zip(solvers, error.T, strict=True)]
    covariance = np.block(
        [[correlation[a, b] * moves[a] @ linked @ moves[b].T for b in (0, 1)] for a in (0, 1)]
    )
    response = Response(
        offset=planes[:, 0],
        slopes=planes[:, 1:],
        covariance=covariance,
        pull_width=np.ones(2),
        spread=np.zeros(2),
        signal_fraction=float(np.mean([run.signal_fraction for run in runs])),
        truth=truth,
        fitted=fitted,
        fitted_error=error,
        point_pull_width=np.array([run.pull_width for run in runs]),
        point_pull_width_error=np.array([run.pull_width_error for run in runs]),
    )
    undone = [calibrated_ensemble(response, run) for run in runs]
    widths = [(run.pull_width, run.estimates.std(axis=0, ddof=1)) for run in undone]
    pull_width, spread = np.average(widths, axis=0, weights=1 / same_mass.sum(axis=1))
    return response._replace(pull_width=pull_width, spread=spread)


def channel_ensembles(
    signal: Mapping[tuple[float, float], Weights],
    background: Mapping[float, Weights],
    channel: str,
    seed: int,
    **options: Any,
) -> Iterator[tuple[tuple[float, float], Ensemble]]:
    """Pseudo-experiments of one channel at every true (m_t, k), each with its own random draws."""
    index = CHANNELS.index(channel)
    for number, (truth, weights) in enumerate(sorted(signal.items())):
        pools = [weights, background[truth[1]]] if background else [weights]
        pools = [pool[pool.channel == index] for pool in pools]
        if not all(map(len, pools)):
            raise InputError(f"the weights for (m_t, k) = {truth} hold no {channel} event")
        yield truth, pseudo_experiments(*pools, seed=(seed * 2 + index) * 10**4 + number, **options)


def calibrate(
    signal: Mapping[tuple[float, float], Weights],
    background: Mapping[float, Weights] | None = None,
    *,
    signal_fraction: float | None = None,
    size: int = 1000,
    experiments: int = 1000,
    fluctuate: bool = False,
    seed: int = 0,
    progress_fn: Callable[[int, int], object] | None = None,
) -> Calibration:
    """Calibrate from signal weights keyed by true (m_t, k) and background ones keyed by true k.

    ``size`` is the number of events in each channel's pseudo-experiments. ``signal_fraction`` is
    by default 0.7 with a background and 1 without.
    """
    background = background or {}
    config = _check_points(signal, background)
    fraction = (0.7 if background else 1.0) if signal_fraction is None else signal_fraction
    options = {
        "size": size,
        "signal_fraction": fraction,
        "experiments": experiments,
        "fluctuate": fluctuate,
    }
    channels: dict[str, Response] = {}
    pools = {f"the weights for (m_t, k) = {truth}": pool for truth, pool in signal.items()}
    pools |= {f"the background weights for k = {k}": pool for k, pool in background.items()}
    warnings = [
        f"{name}: {text}" for name, pool in pools.items() for text in repeat_warnings([pool])
    ]
    for channel in config.selection.leptons:
        ensembles = {}
        for truth, run in channel_ensembles(signal, background, channel, seed, **options):
            ensembles[truth] = run
            if progress_fn:
                done = len(channels) * len(signal) + len(ensembles)
                progress_fn(done, len(signal) * len(config.selection.leptons))
            where = f"{channel} channel at (m_t, k) = {truth}"
            if run.at_edge.mean() > 0.2:
                warnings.append(
                    f"{where}: {run.at_edge.mean():.0%} of the fits reach the grid's edge, which "
                    "flattens the response; widen the grid or raise the size"
                )
            if run.left_out:
                warnings.append(
                    f"{where}: {run.left_out} event(s) without a finite density were left out"
                )
        channels[channel] = fit_response(ensembles)
        if np.diag(channels[channel].slopes).min() < 0.2:
            raise InputError(
                f"the {channel} channel's fits barely follow the truth (slopes "
                f"{np.diag(channels[channel].slopes).round(2)}); check each sample's true m_t and k"
            )
    return Calibration(config, channels, fraction, size, experiments, seed, tuple(warnings))


def _check_points(
    signal: Mapping[tuple[float, float], Weights], background: Mapping[float, Weights]
) -> Config:
    truth = np.array(list(signal), float).reshape(-1, 2)
    if len(truth) < 3 or np.linalg.matrix_rank(truth - truth[0]) < 2:
        raise InputError(
            "a calibration needs signal samples at two or more masses and two or more values of "
            f"k, not all on one line; these have (m_t, k) = {sorted(signal)}"
        )
    config = next(iter(signal.values())).config
    for (mt, kjes), weights in signal.items():
        if keys := model_differences(config, weights.config):
            raise InputError(
                f"the weights for (m_t, k) = {mt, kjes} differ from the first in {', '.join(keys)}"
            )
        if not (weights.mt[0] < mt < weights.mt[-1] and weights.kjes[0] < kjes < weights.kjes[-1]):
            raise InputError(
                f"the true (m_t, k) = {mt, kjes} is not inside the grid of its weights"
            )
        if background and kjes not in background:
            raise InputError(
                f"there are no background weights for k = {kjes}, only for {sorted(background)}"
            )
    return config
