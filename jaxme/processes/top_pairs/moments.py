"""Posterior means and widths: the integral of (mu W) times a quantity, over that of mu W."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.transfer import jet_shape

#: The quantities are summed in this unit of GeV, which keeps their squares within float32.
_UNIT = 1000.0


def squared_pull(row: Array, measured: Array, parton: Array) -> Array:
    """Of a jet, against the core of its transfer function."""
    mean, width, *_ = jet_shape(row, parton)
    return ((measured - mean) / width) ** 2


def weighted_powers(weight: Array, chi2: Any, quantities: Sequence[Array]) -> Array:
    """``weight`` (1, points) times chi^2, each quantity, and each one's square."""
    values = jnp.stack([value.ravel() for value in quantities]) / _UNIT
    factors = jnp.concatenate([jnp.reshape(chi2, (1, -1)), values, values**2])
    return jnp.where(weight > 0, weight * factors, 0)


def means_and_widths(names: Sequence[str], means: np.ndarray) -> dict[str, np.ndarray]:
    """From each event's means of ``weighted_powers``."""
    chi2, first, second = np.split(means.T, [1, 1 + len(names)])
    columns = {"chi2": chi2[0]}
    for name, mean, square in zip(names, first, second, strict=True):
        columns[name] = _UNIT * mean
        columns[f"{name}_width"] = _UNIT * np.sqrt(np.maximum(square - mean**2, 0))
    return columns
