"""How far the interpolation of ln L between its nodes may move a fit.

An error dg in the slope of ln L at the peak moves the result by C dg, with C the covariance. Each
axis's dg is estimated on the line through the peak.
"""

import numpy as np
from numpy.polynomial import Chebyshev

from jaxme.inference.space import Space, interpolate
from jaxme.settings.parameters import Parameter

# Without its nearest knot, a spline's error near there is at least this many times as large.
_GAIN_OF_A_KNOT = 3.0
# Three knots say nothing of the third derivative. For a Gaussian response in a quantity x that
# scales, it is about this many times the second derivative over x.
_SKEW = 5.0


def _line(space: Space, values: np.ndarray, x: np.ndarray, axis: int, at: np.ndarray) -> np.ndarray:
    points = np.tile(x, (len(at), 1))
    points[:, axis] = at
    return interpolate(space, values, points)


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


def _polynomial_slope_error(parameter: Parameter, line: np.ndarray, x: float) -> float:
    """From the first Chebyshev term left out, taking the terms to fall as those so far have."""
    degree = parameter.nodes - 1
    if degree < 3:
        return 0.0
    series = Chebyshev.fit(parameter.to_unit(np.array(parameter.values)), line, degree)
    sizes = np.abs(series.coef)
    fall = min((sizes[-1] / max(sizes[1:3].max(), 1e-300)) ** (1 / (degree - 2)), 1)
    per_unit = 2 * degree * sizes[-1] * fall / (np.ptp(series.domain) / 2)
    step = 1e-6
    return float(per_unit * step / (parameter.from_unit(parameter.to_unit(x) + step) - x))


def slope_errors(space: Space, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The size of dg along each axis. Zero where there are too few nodes to tell."""
    errors = []
    for axis, spline in enumerate((space.mass, space.scale)):
        line = _line(space, values, x, axis, spline.knots)
        errors.append(_spline_slope_error(spline.knots, line, x[axis]))
    for axis, parameter in enumerate(space.parameters, 2):
        line = _line(space, values, x, axis, np.array(parameter.values))
        errors.append(_polynomial_slope_error(parameter, line, x[axis]))
    return np.array(errors)
