"""Parton luminosities at a few mass hypotheses, tabulated for the inner loop."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.model import LIGHTEST_SYSTEM, Model
from jaxme.physics.couplings import scale_of
from jaxme.physics.pdf import xf
from jaxme.qmc.fusion import look_up, neighbours, pin

# ln(luminosity) is nearly linear in ln(x / (1 - x)), so bilinear interpolation is good to 1e-3.
_KNOTS = 160
_X_MAX = 0.995


def _range(model: Model) -> tuple[float, float]:
    x_min = (LIGHTEST_SYSTEM / model.config.collider.energy) ** 2
    return math.log(x_min / (1 - x_min)), math.log(_X_MAX / (1 - _X_MAX))


def tabulate_luminosity(model: Model, masses: Array) -> dict[str, Array]:
    """For each subprocess, ln of the sum of x1 f(x1) x2 f(x2) at the four corners of each cell.

    The cells are flat over (mass, x1, x2).
    """
    physics = model.config.physics
    x = jax.nn.sigmoid(jnp.linspace(*_range(model), _KNOTS, dtype=masses.dtype))
    first = jax.vmap(lambda mt: xf(model.pdf, x, scale_of(physics, mt)))(masses)
    second = first[..., ::-1] if model.config.collider.beams == "ppbar" else first
    codes = ["duscb".index(name) + 1 for name in physics.quarks]
    codes += [-code for code in codes] * (physics.quark_beam == "either")
    tables = {}
    for process in physics.processes:
        total = sum(
            first[:, :, None, 5 + code] * second[:, None, :, 5 - code]
            for code in (codes if process == "qq" else [0])
        )
        # Beyond leading order a set can dip below zero at large x; that counts as no luminosity.
        pairs = neighbours(jnp.log(jnp.maximum(total, 1e-30)))
        tables[process] = jnp.concatenate([pairs[:, :-1], pairs[:, 1:]], axis=-1).reshape(-1, 4)
    return tables


def luminosity(
    model: Model, tables: dict[str, Array], mass_index: Any, x1: Array, x2: Array
) -> dict[str, Array]:
    """Look up every subprocess. Zero where either x is beyond the table."""
    low, high = _range(model)
    cells = []
    for x in (x1, x2):
        x = jnp.clip(x, 1e-12, _X_MAX)
        position = (jnp.log(x / (1 - x)) - low) * ((_KNOTS - 1) / (high - low))
        cells.append(pin(jnp.clip(position, 0, _KNOTS - 1.001)))
    i, j = (position.astype(jnp.int32) for position in cells)
    s, t = cells[0] - i, cells[1] - j
    cell = (mass_index * (_KNOTS - 1) + i) * (_KNOTS - 1) + j
    found = {}
    for process, table in tables.items():
        a, b, c, d = look_up(table, cell)
        value = jnp.exp((1 - s) * (a + t * (b - a)) + s * (c + t * (d - c)))
        found[process] = jnp.where((x1 < _X_MAX) & (x2 < _X_MAX), value, 0)
    return found
