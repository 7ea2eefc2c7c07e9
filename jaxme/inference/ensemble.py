"""The outcome of many pseudo-experiments."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

#: The ``Influences`` of a large pool are added up under so many keys, which keeps the correlation
#: of two pools to 0.01.
_FOLDED_KEYS = 2**13


class Influences(NamedTuple):
    """How each event of the pools moves the mean of the pseudo-experiments, up to one factor."""

    keys: np.ndarray  # a hash of the pool and the event
    moves: np.ndarray  # (events, dimensions)


class WholeFit(NamedTuple):
    """Of all the pools' events at once."""

    mean: np.ndarray
    spread: np.ndarray  # of single events' influences, up to one factor
    signal_fraction: float
    pool_share: float  # one over the effective size
    influences: Influences
    is_sound: bool


@dataclass(frozen=True, repr=False)
class Ensemble:
    """The fits of many pseudo-experiments. Vectors follow ``names``: m_t, k, and any parameters.

    The experiments share their pool, so the error on their mean does not fall below what the pool
    allows however many are drawn; ``mean_error`` and ``pull_width_error`` include that.

    >>> jaxme.pseudo_experiments("weights.parquet", size=20, experiments=4).estimates.shape
    (4, 2)
    """

    estimates: np.ndarray  # (experiments, dimensions)
    covariances: np.ndarray  # (experiments, dimensions, dimensions)
    signal_fraction: np.ndarray
    at_edge: np.ndarray
    pool_share: float  # an experiment's size over the pool's effective size
    pool_width_error: np.ndarray  # relative error of a pull width from the finite pool
    left_out: int  # pool events without a finite probability
    names: tuple[str, ...]
    converged: np.ndarray
    _influences: Influences
    _at_grid_edge: np.ndarray  # that of m_t or k

    def __repr__(self) -> str:
        parts = (
            f"{name} = {mean:.5g} +- {error:.2g} (pull width {width:.2f})"
            for name, mean, error, width in zip(
                self.names, self.mean, self.mean_error, self.pull_width, strict=True
            )
        )
        return f"<Ensemble of {len(self.estimates)}: {', '.join(parts)}>"

    @property
    def errors(self) -> np.ndarray:
        """Each experiment's standard deviations."""
        return np.sqrt(np.diagonal(self.covariances, axis1=1, axis2=2))

    @property
    def mean(self) -> np.ndarray:
        return self.estimates.mean(axis=0)

    @property
    def mean_error(self) -> np.ndarray:
        """The spread times sqrt(size / pool's size + 1 / experiments)."""
        spread = self.estimates.std(axis=0, ddof=1)
        return spread * math.sqrt(self.pool_share + 1 / len(self.estimates))

    @property
    def pull_width(self) -> np.ndarray:
        """The spread of (estimate - mean estimate) / error; NaN for what is fixed."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return ((self.estimates - self.mean) / self.errors).std(axis=0, ddof=1)

    @property
    def pull_width_error(self) -> np.ndarray:
        return self.pull_width * np.sqrt(self.pool_width_error**2 + 0.5 / len(self.estimates))


def restricted(ensemble: Ensemble, names: Sequence[str]) -> Ensemble:
    """The ensemble with only these dimensions."""
    places = [ensemble.names.index(name) for name in names]
    return replace(
        ensemble,
        estimates=ensemble.estimates[:, places],
        covariances=ensemble.covariances[:, places][:, :, places],
        pool_width_error=ensemble.pool_width_error[places],
        names=tuple(names),
        _influences=ensemble._influences._replace(moves=ensemble._influences.moves[:, places]),
    )


def as_if_smaller(ensemble: Ensemble, factor: float) -> Ensemble:
    """The same mean and pulls, with the errors of experiments that are this many times smaller."""
    return replace(
        ensemble,
        estimates=ensemble.mean + (ensemble.estimates - ensemble.mean) * math.sqrt(factor),
        covariances=ensemble.covariances * factor,
        pool_share=ensemble.pool_share / factor,
    )


def folded(ensemble: Ensemble) -> Ensemble:
    """With influences of a size that does not depend on the pool's."""
    keys, moves = ensemble._influences
    sums = np.zeros((_FOLDED_KEYS, moves.shape[1]))
    np.add.at(sums, keys % _FOLDED_KEYS, moves)
    return replace(ensemble, _influences=Influences(np.arange(_FOLDED_KEYS), sums))


def of_slices(runs: Sequence[Ensemble]) -> Ensemble:
    """One ensemble from ``folded`` ones of equal size, each drawn from a random part of the pools.

    The experiments scatter about their own part's mean, which leaves that of all parts. With the
    influences u of each, its variance from the pools is |sum u|^2 / (parts x sum |u|^2) of one
    part's: 1 / parts if they share no event, and 1 if they are all the same.
    """
    estimates = np.array([run.estimates for run in runs])
    parts, each = estimates.shape[:2]
    deviations = estimates - estimates.mean(axis=1, keepdims=True)
    deviations *= math.sqrt((parts * each - 1) / (parts * (each - 1)))
    moves = np.array([run._influences.moves for run in runs])
    share = (moves[:, :, 0].sum(axis=0) ** 2).sum() / (parts * (moves[:, :, 0] ** 2).sum())
    rows = ("covariances", "signal_fraction", "at_edge", "converged", "_at_grid_edge")
    joined: dict[str, Any] = {k: np.concatenate([getattr(run, k) for run in runs]) for k in rows}
    return Ensemble(
        estimates=np.concatenate(deviations) + estimates.mean(axis=(0, 1)),
        pool_share=share * float(np.mean([run.pool_share for run in runs])),
        pool_width_error=np.sqrt(
            share * np.mean([run.pool_width_error**2 for run in runs], axis=0)
        ),
        left_out=sum(run.left_out for run in runs),
        names=runs[0].names,
        _influences=runs[0]._influences._replace(moves=moves.mean(axis=0)),
        **joined,
    )


def as_if_mixed(ensemble: Ensemble, before: WholeFit, after: WholeFit) -> Ensemble:
    """The same pulls, with the mean and the errors changed as the whole pools' are."""
    growth = np.divide(
        after.spread, before.spread, np.ones_like(after.mean), where=before.spread > 0
    )
    mean = ensemble.mean + after.mean - before.mean
    return replace(
        ensemble,
        estimates=mean + (ensemble.estimates - ensemble.mean) * growth,
        covariances=ensemble.covariances * np.outer(growth, growth),
        signal_fraction=ensemble.signal_fraction + after.signal_fraction - before.signal_fraction,
        pool_share=ensemble.pool_share * after.pool_share / before.pool_share,
        _influences=after.influences,
    )
