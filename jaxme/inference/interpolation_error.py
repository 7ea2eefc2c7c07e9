"""How far the interpolation of ln L between its nodes may move a fit.

An error dg in the slope of ln L at the peak moves the result by C dg, with C the covariance. Each
axis's dg is estimated on the line through the peak.
"""

import numpy as np
from numpy.polynomial import Chebyshev

from jaxme.inference.space import Space, interpolate
from jaxme.settings.parameters import Parameter, sheared

# Without its nearest knot, a spline's error near there is at least this many times as large.
_GAIN_OF_A_KNOT = 3.0
# Three knots say nothing of the third derivative. For a Gaussian response in a quantity x that
# scales, it is about this many times the second derivative over x.
_SKEW = 5.0
_STEP = 1e-7


def _spline_slope_error(knots: np.ndarray, line: np.ndarray, x: float) -> float:
    from scipy.interpolate import CubicSpline  # slow to import, and only a fit needs it

    if len(knots) < 3:
        return 0.0
    spline = CubicSpline(knots, line)
    if len(knots) == 3:
        third = _SKEW * spline(x, 2) / x
        return abs(float(third)) * (knots[1] - knots[0]) ** 2 / 6
    changes = []
    for dropped in np.argsort(np.abs(knots - x))[:2]:
        coarser = CubicSpline(np.delete(knots, dropped), np.delete(line, dropped))
        changes.append(abs(float(coarser(x, 1) - spline(x, 1))))
    return max(changes) / _GAIN_OF_A_KNOT


def _polynomial_slope_error(parameter: Parameter, line: np.ndarray) -> float:
    """Per unit of its variable, from the first Chebyshev term left out.

    The terms are taken to fall as those so far have.
    """
    degree = parameter.nodes - 1
    if degree < 3:
        return 0.0
    series = Chebyshev.fit(parameter.to_unit(np.array(parameter.values)), line, degree)
    sizes = np.abs(series.coef)
    fall = min((sizes[-1] / max(sizes[1:3].max(), 1e-300)) ** (1 / (degree - 2)), 1)
    return float(2 * degree * sizes[-1] * fall / (np.ptp(series.domain) / 2))


def _variables(space: Space, x: np.ndarray) -> np.ndarray:
    """Those of the polynomial, at a point."""
    units = [each.to_unit(value) for each, value in zip(space.parameters, x[2:], strict=True)]
    return np.array(sheared(space.parameters, units, 1))


def slope_errors(space: Space, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """dg as a column for each axis. It is zero where there are too few nodes to tell."""
    errors, parameters = np.zeros((len(x), len(x))), space.parameters
    for axis, spline in enumerate((space.mass, space.scale)):
        points = np.tile(x, (len(spline.knots), 1))
        points[:, axis] = spline.knots
        line = interpolate(space, values, points)
        errors[axis, axis] = _spline_slope_error(spline.knots, line, x[axis])

    here = _variables(space, x)
    gradients = np.array([_variables(space, x + step) - here for step in _STEP * np.eye(len(x))])
    for i, parameter in enumerate(parameters):
        variables = np.tile(here, (parameter.nodes, 1))
        variables[:, i] = parameter.to_unit(np.array(parameter.values))
        points = np.tile(x, (parameter.nodes, 1))
        for j, units in enumerate(sheared(parameters, list(variables.T), -1)):
            points[:, 2 + j] = parameters[j].from_unit(units)
        error = _polynomial_slope_error(parameter, interpolate(space, values, points))
        errors[:, 2 + i] = error * gradients[:, i] / _STEP
    return errors
