"""ln L between its nodes: a cubic spline in m_t and in k, and a polynomial in the parameters.

A point x of the space is the vector (m_t, k, parameters). ``xp`` is NumPy or jax.numpy.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.settings.parameters import GRID_NAMES, Parameter, design, monomials


class Spline(NamedTuple):
    """A cubic spline as a linear map of the values at its knots."""

    knots: Any
    coefficients: Any  # (4, intervals, knots)


def make_spline(knots: np.ndarray) -> Spline:
    """The not-a-knot spline through any values at ``knots``; a constant for a single knot."""
    from scipy.interpolate import CubicSpline  # slow to import, and only a fit needs it

    if len(knots) == 1:
        return Spline(np.repeat(knots, 2), np.array([0.0, 0, 0, 1]).reshape(4, 1, 1))
    return Spline(knots, CubicSpline(knots, np.eye(len(knots))).c)


def spline_weights(spline: Spline, x: Any, xp: ModuleType = jnp) -> Any:
    """(points, knots): each knot's weight at ``x``. Beyond the knots it goes on as a line."""
    knots = xp.asarray(spline.knots)
    inside = xp.clip(x, knots[0], knots[-1])
    cell = xp.clip((inside[:, None] >= knots[None]).sum(axis=1) - 1, 0, len(knots) - 2)
    t = (inside - knots[cell])[:, None]
    c = xp.asarray(spline.coefficients)[:, cell]
    value = ((c[0] * t + c[1]) * t + c[2]) * t + c[3]
    slope = (3 * c[0] * t + 2 * c[1]) * t + c[2]
    return value + slope * (x - inside)[:, None]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """The interpolation of values given as (1 + variations, masses, scales)."""

    mass: Spline
    scale: Spline
    to_coefficients: Any  # from the values at the variations to those of ``monomials``
    parameters: tuple[Parameter, ...] = field(metadata={"static": True})

    @property
    def names(self) -> tuple[str, ...]:
        return (*GRID_NAMES, *(parameter.name for parameter in self.parameters))

    @property
    def shape(self) -> tuple[int, int, int]:
        masses = self.mass.coefficients.shape[-1]
        return len(self.to_coefficients), masses, self.scale.coefficients.shape[-1]

    @property
    def ranges(self) -> np.ndarray:
        """(dimensions, 2): the ends of each axis."""
        grid = [spline.knots[[0, -1]] for spline in (self.mass, self.scale)]
        return np.array([*grid, *((each.low, each.high) for each in self.parameters)])

    def nodes(self) -> np.ndarray:
        """(nodes, dimensions): where the values are given, in their own order."""
        rows = design(self.parameters)
        row, i, j = np.indices(self.shape).reshape(3, -1)
        return np.column_stack([self.mass.knots[i], self.scale.knots[j], rows[row]])


def _monomial_table(parameters: Sequence[Parameter], values: Any, xp: ModuleType) -> Any:
    """(points, monomials), for ``values`` of shape (points, parameters)."""
    units = [each.to_unit(values[:, i], xp) for i, each in enumerate(parameters)]
    ones = xp.ones(len(values), values.dtype)
    return xp.stack([ones * term for term in monomials(parameters, units)], axis=1)


def make_space(masses: np.ndarray, scales: np.ndarray, parameters: Sequence[Parameter]) -> Space:
    vandermonde = _monomial_table(parameters, design(parameters), np)
    splines = make_spline(masses), make_spline(scales)
    return Space(*splines, np.linalg.inv(vandermonde), tuple(parameters))


def axis_weights(space: Space, x: Any, xp: ModuleType = jnp) -> tuple[Any, Any, Any]:
    """The weights of the variations, the masses and the scales at points (points, dimensions)."""
    table = _monomial_table(space.parameters, x[:, 2:], xp)
    rows = (table[:, :, None] * space.to_coefficients[None]).sum(axis=1)
    return rows, spline_weights(space.mass, x[:, 0], xp), spline_weights(space.scale, x[:, 1], xp)


def node_weights(space: Space, x: Any, xp: ModuleType = jnp) -> Any:
    """Every node's weight at the one point ``x``, flat. Times the values, it sums to ln L."""
    rows, masses, scales = (weights[0] for weights in axis_weights(space, x[None], xp))
    return (rows[:, None, None] * masses[None, :, None] * scales[None, None, :]).ravel()


def interpolate(space: Space, values: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The values at many points (points, dimensions), on the host."""
    rows, masses, scales = axis_weights(space, x, np)
    planes = values.reshape(space.shape)
    return sum(
        (rows[:, i] * ((masses @ plane) * scales).sum(axis=1) for i, plane in enumerate(planes)),
        start=np.zeros(len(x)),
    )
