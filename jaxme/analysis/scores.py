"""Each variation's score: the sum of the features that tells it best from the nominal simulation.

If a variation moves the residuals r by b, and S is their covariance in the data, that is w . r with
w = (S + a D)^-1 b. D has the features' variances, and a keeps w from following the noise of b.

A w that was learned from b would flatter it. So the simulated events are cut into folds. Each fold
judges the w that the others gave, and a score that they do not confirm is dropped.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxme.analysis.variations import Shift

_FOLDS = 8
#: The values of a that are tried, over the least
_RIDGES = 3.0 ** np.arange(8)
_LEAST_RIDGE = 0.01
#: A score must move by this many of its errors. Each fold also teaches the others, which makes
#: pure noise scatter by the root of two.
_CONFIRMED = 5.0


class Scores(NamedTuple):
    """Those that were confirmed."""

    names: list[str]  # of their variations
    by_fold: np.ndarray  # (folds, scores, residuals): w, as learned without that fold

    @property
    def weights(self) -> np.ndarray:
        return self.by_fold.mean(axis=0)

    def moved_by(self, shift: Shift) -> Shift:
        """From a shift of the residuals to that of the scores, with each fold judged by its own w.

        A fold's own b is the whole sample's plus its noise times the number of folds.
        """
        folds = np.einsum("fsr,fr->s", self.by_fold, _by_fold(shift.noise))
        return Shift(self.weights @ shift.value + folds, shift.noise @ self.weights.T)


def _by_fold(noise: np.ndarray) -> np.ndarray:
    """From (groups, residuals) to (folds, residuals)."""
    return noise.reshape(len(noise) // _FOLDS, _FOLDS, -1).sum(axis=0)


def _best(b: np.ndarray, noise: np.ndarray, variances: np.ndarray, least: float) -> np.ndarray:
    """w along the axes of S, with unit variance. Its a promises the largest true w . b."""
    damping = 1 / (variances + least * _RIDGES[:, None])
    spreads = np.sqrt(damping**2 @ (variances * b**2)).clip(1e-300)
    best = np.argmax(damping @ (b**2 - noise) / spreads)
    return damping[best] * b / spreads[best]


def learn_scores(
    shifts: Mapping[str, Shift], covariance: np.ndarray, units: np.ndarray, events: float
) -> Scores:
    """``shifts`` are of the residuals, and ``units`` the roots of D.

    S was measured on so many effective ``events``, and with few its small eigenvalues are noise.
    """
    variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
    variances, to_axes = variances.clip(0), axes.T / units
    least = max(_LEAST_RIDGE, 2 * len(units) / events)
    found = {}
    for name, shift in shifts.items():
        b, noise = to_axes @ shift.value, shift.noise @ to_axes.T
        without = b - _by_fold(noise) * _FOLDS / (_FOLDS - 1)
        squares = (noise**2).sum(axis=0) * _FOLDS / (_FOLDS - 1)
        by_fold = np.array([_best(each, squares, variances, least) for each in without]) @ to_axes
        judged = Scores([name], by_fold[:, None]).moved_by(shift)
        if judged.value[0] > _CONFIRMED * np.linalg.norm(judged.noise) + 1e-6:
            found[name] = by_fold
    by_score = np.reshape(list(found.values()), (len(found), _FOLDS, len(units)))
    return Scores(list(found), by_score.swapaxes(0, 1))
