"""Nuisance parameters, constrained by the data's control quantities.

The data give z = (x, r): the calibrated fit of x = (m_t, k, parameters), and the control
quantities' means less what the simulation expects at that fit.
A nuisance nu with a unit Gaussian prior moves z by b nu, where b is
its variation's shift. The likelihood is Gaussian,

    -2 ln L = (z - (x, 0) - sum of b nu)^T V^-1 (the same) + sum of nu^2,

with V the statistical covariance of the data and of the simulation. With C = V + sum of b b^T, the
maximum is at

    x = the calibrated fit - C_xr C_rr^-1 r,       nu = b_r^T C_rr^-1 r,

and nu has the variance 1 - b_r^T C_rr^-1 b_r. The result is linear in z, so every variation's
effect on it follows from its shift, and their squares add up to the profile likelihood's error.

A variation that is not profiled moves r too. It counts as noise there, with b_r b_r^T in C_rr, so
that the fit does not mistake it for a nuisance. The data never constrain its effect on m_t.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxme.analysis.expectation import Expected
from jaxme.analysis.variations import Shift
from jaxme.inference.agreement import chi2_probability, whitening
from jaxme.inference.response import quadratic_terms
from jaxme.settings.parameters import Parameter

#: A goodness of fit with a smaller p-value draws a warning.
POOR_FIT = 1e-3
#: The variations reach a direction if they add this share of its statistical variance.
_REACHED = 0.3


class Controls(NamedTuple):
    """The data against the simulation."""

    to_z: np.ndarray  # from a change of ``Expected.value`` to one of z
    residuals: np.ndarray  # r
    data_covariance: np.ndarray  # of z
    simulation_covariance: np.ndarray
    slopes: np.ndarray  # of the control quantities' means, by the true x

    @property
    def size(self) -> int:
        """Of x."""
        return len(self.to_z) - len(self.residuals)


def compare(
    points: Mapping[tuple[float, float], Expected],
    nominal: Expected,
    fit: np.ndarray,
    parameters: Sequence[Parameter],
    means: np.ndarray,
    data_weight: float,
) -> Controls:
    """``points`` are by their true (m_t, k), and ``means`` are the data's.

    What is expected at ``fit`` comes from parabolas through the points, by weighted least squares.
    The slopes are a plane's, since the variations' shifts are measured amid the points. Those in
    the further ``parameters`` come from the densities.
    ``data_weight`` is the data's sum of squared weights over their sum.
    """
    size, design = len(fit), quadratic_terms(np.array(list(points)) - fit[:2])
    precision = np.array([1 / np.linalg.norm(each.noise[:, 0]) for each in points.values()])
    values = np.array([each.value[size:] for each in points.values()])
    solver = np.linalg.pinv(precision[:, None] * design)[0] * precision
    noise = np.tensordot(solver, [each.noise for each in points.values()], 1)
    slopes = (np.linalg.pinv(precision[:, None] * design[:, :3])[1:] * precision @ values).T
    slopes = np.column_stack([slopes, nominal.slopes[size:, 2:]])
    expected = solver @ values + slopes[:, 2:] @ (fit[2:] - [each.nominal for each in parameters])
    to_z = np.eye(len(nominal.value))
    to_z[size:, :size] = -slopes
    # A quantity that is the same in every event says nothing.
    informative = np.append([True] * size, np.diag(nominal.covariance)[size:] > 1e-18)
    to_z = to_z[informative]
    return Controls(
        to_z=to_z,
        residuals=(means - expected)[informative[size:]],
        data_covariance=data_weight * to_z @ nominal.covariance @ to_z.T,
        simulation_covariance=to_z @ noise.T @ noise @ to_z.T,
        slopes=slopes,
    )


def one_sigma(shifts: Sequence[Shift]) -> Shift:
    """b: half of up less down, or the one side that there is."""
    if len(shifts) == 1:
        return shifts[0]
    up, down = shifts
    return Shift((up.value - down.value) / 2, (up.noise - down.noise) / 2)


def covariance(
    controls: Controls, nuisances: Sequence[Shift], unprofiled: Sequence[Shift] = ()
) -> np.ndarray:
    """C. Each b's own statistical error is added, so that its noise constrains nothing."""
    total, size = controls.data_covariance + controls.simulation_covariance, controls.size
    for each in nuisances:
        moves = np.vstack([each.value, each.noise]) @ controls.to_z.T
        total += moves.T @ moves
    for each in unprofiled:
        moves = (controls.to_z @ each.value)[size:]
        total[size:, size:] += np.outer(moves, moves)
    return total


def _solve(controls: Controls, total: np.ndarray, right: np.ndarray) -> np.ndarray:
    """C_rr^-1 times ``right``."""
    block = total[controls.size :, controls.size :]
    units = np.sqrt(np.outer(np.diag(block), np.diag(block)))
    return np.linalg.pinv(block / units, 1e-9, hermitian=True) / units @ right


def estimator(controls: Controls, total: np.ndarray) -> np.ndarray:
    """(x, z): the result as a function of z."""
    size = controls.size
    return np.hstack([np.eye(size), -_solve(controls, total, total[size:, :size]).T])


def pull(controls: Controls, total: np.ndarray, nuisance: Shift) -> tuple[float, float]:
    """The fitted nu and its error."""
    b = (controls.to_z @ nuisance.value)[controls.size :]
    weights = _solve(controls, total, b)
    return float(weights @ controls.residuals), float(np.sqrt(max(1 - weights @ b, 0)))


def _whitened(controls: Controls, variations: Sequence[Shift]) -> tuple[np.ndarray, np.ndarray]:
    """The squares of r, and the variances that the variations add, along independent directions.

    Both are in units of the statistical variance.
    """
    whiten = whitening(covariance(controls, ())[controls.size :, controls.size :])
    moves = np.array([(controls.to_z @ each.value)[controls.size :] for each in variations])
    moves = moves.reshape(len(variations), whiten.shape[1]) @ whiten.T
    added, directions = np.linalg.eigh(moves.T @ moves)
    return (directions.T @ whiten @ controls.residuals) ** 2, added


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
