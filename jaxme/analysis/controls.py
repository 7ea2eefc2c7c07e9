"""The data against the simulation, in the means of their features.

The data give z = (x, r): the calibrated fit of x = (m_t, k, parameters), and the features' means
less what the simulation expects at that fit. Those residuals judge the fit, and feed a profile.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxme.analysis.expectation import Expected
from jaxme.analysis.variations import Shift
from jaxme.inference.agreement import chi2_probability, whitening
from jaxme.inference.response import quadratic_terms

#: A goodness of fit with a smaller p-value draws a warning.
POOR_FIT = 1e-3
#: The variations reach a direction if they add this share of its statistical variance.
_REACHED = 0.3


class Controls(NamedTuple):
    """y is an ``Expected.value``."""

    to_z: np.ndarray  # from a change of y to one of z
    residuals: np.ndarray  # r
    data_covariance: np.ndarray  # of z
    simulation_noise: np.ndarray  # (groups, z): of the fit's calibration, and of what is expected
    slopes: np.ndarray  # (r, x): of the features' means, by the true values
    slope_noise: np.ndarray  # (groups, z, m_t or k)
    units: np.ndarray  # the error of each feature's mean in the data
    checked: int  # the first so many residuals are those of the control quantities
    events: float  # the effective number of simulated ones

    @property
    def size(self) -> int:
        """Of x."""
        return len(self.to_z) - len(self.residuals)

    def in_z(self, shift: Shift) -> Shift:
        """With the noise that the slopes add."""
        noise = shift.noise @ self.to_z.T - self.slope_noise @ shift.value[:2]
        return Shift(self.to_z @ shift.value, noise)


class Seen(NamedTuple):
    """The data."""

    fit: np.ndarray  # m_t and k, and how far each further parameter is from its nominal value
    means: np.ndarray
    weight: float  # the sum of their squared weights over the sum


def compare(
    points: Mapping[tuple[float, float], Expected],
    nominal: Expected,
    data: Seen,
    wanted: np.ndarray,
    checked: int,
    events: float,
) -> Controls:
    """``points`` are by their true (m_t, k). Only the ``wanted`` features are compared.

    What is expected at the fit comes from parabolas through the points, by weighted least squares.
    The slopes are a plane's, since the variations' shifts are measured amid the points. Those in
    the further parameters are the ``nominal``'s.
    """
    size, design = len(data.fit), quadratic_terms(np.array(list(points)) - data.fit[:2])
    precision = np.array([1 / np.linalg.norm(each.noise[:, 0]) for each in points.values()])
    values = np.array([each.value[size:] for each in points.values()])
    noises = np.array([each.noise for each in points.values()])
    solver = np.linalg.pinv(precision[:, None] * design)[0] * precision
    slope_solver = np.linalg.pinv(precision[:, None] * design[:, :3])[1:] * precision
    slopes = np.column_stack([(slope_solver @ values).T, nominal.slopes[size:, 2:]])
    expected = solver @ values + slopes[:, 2:] @ data.fit[2:]

    to_z = np.eye(len(nominal.value))
    to_z[size:, :size] = -slopes
    # A feature that is the same in every event says nothing.
    variances = np.diag(nominal.covariance)[size:]
    kept = wanted & (variances > 1e-18)
    to_z = to_z[np.append([True] * size, kept)]
    slope_noise = np.einsum("ap,pgz->gza", slope_solver, noises @ to_z.T)
    slope_noise[:, :size] = 0
    return Controls(
        to_z=to_z,
        residuals=(data.means - expected)[kept],
        data_covariance=data.weight * to_z @ nominal.covariance @ to_z.T,
        simulation_noise=np.tensordot(solver, noises, 1) @ to_z.T,
        slopes=slopes[kept],
        slope_noise=slope_noise,
        units=np.sqrt(data.weight * variances[kept]),
        checked=int(kept[:checked].sum()),
        events=events,
    )


def _whitened(controls: Controls, variations: Sequence[Shift]) -> tuple[np.ndarray, np.ndarray]:
    """The squares of the control quantities' r, and the variances that the variations add.

    Both are along independent directions, and in units of the statistical variance.
    """
    own = slice(controls.size, controls.size + controls.checked)
    noise = controls.simulation_noise[:, own]
    whiten = whitening(controls.data_covariance[own, own] + noise.T @ noise)
    moves = np.array([controls.to_z[own] @ each.value for each in variations])
    moves = moves.reshape(len(variations), whiten.shape[1]) @ whiten.T
    added, directions = np.linalg.eigh(moves.T @ moves)
    return (directions.T @ whiten @ controls.residuals[: controls.checked]) ** 2, added


def allowing_for(controls: Controls, variations: Sequence[Shift]) -> tuple[float, int]:
    """chi^2 = r^T C_rr^-1 r and its degrees of freedom, with each variation as a unit Gaussian."""
    squares, added = _whitened(controls, variations)
    return float(squares @ (1 / (1 + added))), len(squares)


def goodness(controls: Controls, variations: Sequence[Shift]) -> dict[str, float]:
    """The chi^2 of those directions of r that no variation reaches.

    Along the others r is wide if the data have the variations, and narrow if they do not, so they
    are no degrees of freedom. They count only if no variation is large enough to explain them.
    """
    chi2, freedom = allowing_for(controls, variations)
    if chi2_probability(chi2, freedom) > POOR_FIT:
        squares, added = _whitened(controls, variations)
        kept = added < _REACHED
        chi2, freedom = float(squares[kept] @ (1 / (1 + added[kept] / 2))), int(kept.sum())
    return {"chi2": chi2, "degrees_of_freedom": freedom, "p_value": chi2_probability(chi2, freedom)}
