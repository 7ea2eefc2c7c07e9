"""Polynomial interpolation from a few nodes to a whole axis."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander


class Axis(NamedTuple):
    """Where to evaluate a smooth function, and how to get it everywhere else."""

    nodes: np.ndarray
    spread: np.ndarray  # (points, nodes): values at the nodes to values at the points
    last_terms: np.ndarray  # (2, nodes): to the two highest Chebyshev coefficients; 0 if exact


def make_axis(points: tuple[float, ...], count: int) -> Axis:
    """``count`` Chebyshev-Lobatto nodes over ``points``, or the points themselves if no more."""
    values = np.array(points)
    if count >= len(values):
        return Axis(values, np.eye(len(values)), np.zeros((2, len(values))))
    middle, half = (values[-1] + values[0]) / 2, (values[-1] - values[0]) / 2
    unit = -np.cos(np.linspace(0, np.pi, count))
    coefficients = np.linalg.inv(chebvander(unit, count - 1))
    spread = chebvander((values - middle) / half, count - 1) @ coefficients
    return Axis(middle + half * unit, spread, coefficients[-2:])


def contract(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Apply ``matrix`` along one axis.

    The sum runs in a fixed order. A BLAS product would round a row differently according to its
    place in the batch.
    """
    moved = np.moveaxis(values, axis, -1)
    result = moved[..., :1] * matrix[:, 0]
    for i in range(1, matrix.shape[1]):
        result += moved[..., i : i + 1] * matrix[:, i]
    return np.moveaxis(result, -1, axis)
