"""Nuisance parameters, constrained by the means of their scores in the data.

Here z = (x, r) has the calibrated fit, and the residuals of the scores. A nuisance nu with a unit
Gaussian prior moves z by b nu, where b is its variation's shift. The likelihood is Gaussian,

    -2 ln L = (z - (x, 0) - sum of b nu)^T V^-1 (the same) + sum of nu^2,

with V the statistical covariance of the data and of the simulation. With C = V + sum of b b^T, the
maximum is at

    x = the calibrated fit - C_xr C_rr^-1 r,       nu = b_r^T C_rr^-1 r,

and nu has the variance 1 - b_r^T C_rr^-1 b_r. The result is linear in z, so every variation's
effect on it follows from its shift, and their squares add up to the profile likelihood's error.

A variation that is not profiled, or has no score, moves r too. It counts as noise there, with
b_r b_r^T in C_rr, so that the fit does not mistake it for a nuisance.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxme.analysis.controls import Controls
from jaxme.analysis.scores import Scores, learn_scores
from jaxme.analysis.variations import Shift

#: What a variation does to the other scores is noise unless it exceeds that by so many errors.
_BEYOND_NOISE = 2.0
#: A feature that only repeats the fit has almost no residual, so any flaw of the calibration would
#: look like a nuisance there. Scores are learned as if the fit's variance were so many times more.
_AVOIDANCE = 100.0


class Profile(NamedTuple):
    """Vectors and matrices are in z."""

    controls: Controls
    scores: Scores
    narrow: np.ndarray  # (z, the z of ``controls``)
    nuisances: dict[str, Shift]  # b, as it was measured
    #: For each one that is constrained: the matrix that takes the noise out of its b
    cleaning: dict[str, np.ndarray]

    def moved_by(self, shift: Shift, name: str = "") -> Shift:
        """From a shift of y, which may be a side of a named variation."""
        found = _in_z(self.controls, self.scores, shift)
        if name in self.cleaning:
            return Shift(self.cleaning[name] @ found.value, found.noise)
        return found

    @property
    def residuals(self) -> np.ndarray:
        return self.scores.weights @ self.controls.residuals

    @property
    def data_covariance(self) -> np.ndarray:
        return self.narrow @ self.controls.data_covariance @ self.narrow.T

    @property
    def simulation_covariance(self) -> np.ndarray:
        noise = self.controls.simulation_noise @ self.narrow.T
        return noise.T @ noise

    @property
    def shifts_covariance(self) -> np.ndarray:
        """The statistical error of those b that the fit leans on."""
        total = np.zeros((len(self.narrow), len(self.narrow)))
        for name in self.cleaning:
            total += self.nuisances[name].noise.T @ self.nuisances[name].noise
        return total

    def covariance(self, more_data: float = 1.0, more_simulation: float = 1.0) -> np.ndarray:
        """C, if there were so many times as many events."""
        total = self.data_covariance / more_data
        total += (self.simulation_covariance + self.shifts_covariance) / more_simulation
        only_r = np.diag(np.arange(len(total)) >= self.controls.size)
        for name, shift in self.nuisances.items():
            b = self.cleaning.get(name, only_r) @ shift.value
            total += np.outer(b, b)
        return total

    def _solve(self, total: np.ndarray, right: np.ndarray) -> np.ndarray:
        """C_rr^-1 times ``right``."""
        block = total[self.controls.size :, self.controls.size :]
        units = np.sqrt(np.outer(np.diag(block), np.diag(block)))
        return np.linalg.pinv(block / units, 1e-12, hermitian=True) / units @ right

    def estimator(self, total: np.ndarray) -> np.ndarray:
        """(x, z): the result as a function of z."""
        size = self.controls.size
        return np.hstack([np.eye(size), -self._solve(total, total[size:, :size]).T])

    def pull(self, total: np.ndarray, name: str) -> tuple[float, float]:
        """The fitted nu and its error. One without a score keeps its prior."""
        if name not in self.cleaning:
            return 0.0, 1.0
        b = (self.cleaning[name] @ self.nuisances[name].value)[self.controls.size :]
        weights = self._solve(total, b)
        return float(weights @ self.residuals), float(np.sqrt(max(1 - weights @ b, 0)))


def _of_residuals(controls: Controls, shift: Shift) -> Shift:
    whole = controls.in_z(shift)
    return Shift(whole.value[controls.size :], whole.noise[:, controls.size :])


def _in_z(controls: Controls, scores: Scores, shift: Shift) -> Shift:
    r, size = scores.moved_by(_of_residuals(controls, shift)), controls.size
    return Shift(
        np.append(shift.value[:size], r.value), np.hstack([shift.noise[:, :size], r.noise])
    )


def _cleaning(b: Shift, covariance: np.ndarray, size: int, own: int) -> np.ndarray:
    """b_r has a part along its ``own`` score, and a rest, which is shrunk by its share of noise.

    With q = rest^T V^-1 rest, and t what noise gives q on average, the factor is 1 - t / q.
    """
    block = covariance[size:, size:]
    to_rest = np.eye(len(block))
    to_rest[:, own] -= block[:, own] / block[own, own]
    metric = to_rest.T @ np.linalg.pinv(block, 1e-12, hermitian=True) @ to_rest
    found = b.value[size:] @ metric @ b.value[size:]
    noise = metric @ b.noise[:, size:].T @ b.noise[:, size:]
    usual, error = np.trace(noise), np.sqrt(max(2 * np.trace(noise @ noise), 0))
    matrix = np.eye(len(covariance))
    matrix[size:, size:] -= to_rest * (
        usual / found if found > usual + _BEYOND_NOISE * error else 1
    )
    return matrix


def make_profile(
    controls: Controls, nuisances: Mapping[str, Shift], profiled: Collection[str]
) -> Profile:
    """``nuisances`` are every variation's b in y. If none is ``profiled``, there is no score."""
    size = controls.size
    shifts = {name: _of_residuals(controls, b) for name, b in nuisances.items() if profiled}
    along_x = controls.slopes @ controls.data_covariance[:size, :size] @ controls.slopes.T
    spread = controls.data_covariance[size:, size:] + _AVOIDANCE * along_x
    scores = learn_scores(shifts, spread, controls.units, controls.events)
    narrow = np.zeros((size + len(scores.names), len(controls.to_z)))
    narrow[:size, :size], narrow[size:, size:] = np.eye(size), scores.weights

    measured = {name: _in_z(controls, scores, b) for name, b in nuisances.items()}
    profile = Profile(controls, scores, narrow, measured, {})
    covariance = profile.data_covariance + profile.simulation_covariance
    cleaning = {
        name: _cleaning(measured[name], covariance, size, own)
        for own, name in enumerate(scores.names)
        if name in profiled
    }
    return profile._replace(cleaning=cleaning)
