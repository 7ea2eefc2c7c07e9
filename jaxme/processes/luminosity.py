"""Parton luminosities at a few mass hypotheses, tabulated for the inner loop."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.model import LIGHTEST_SYSTEM, Model
from jaxme.physics.pdf import xf
from jaxme.qmc.fusion import look_up, neighbours, pin

# ln(luminosity) is nearly linear in ln(x / (1 - x)), so bilinear interpolation is good to 1e-3.
_KNOTS = 160
_X_MAX = 0.995

#: The flavours of the two beams' partons, with 0 for a gluon. A pair may stand more than once.
Pairs = tuple[tuple[int, int], ...]
#: By name: the pairs for a positive first lepton, and then those for a negative one if they differ
InitialStates = tuple[tuple[str, tuple[Pairs, ...]], ...]


def _range(model: Model) -> tuple[float, float]:
    x_min = (LIGHTEST_SYSTEM / model.config.collider.energy) ** 2
    return math.log(x_min / (1 - x_min)), math.log(_X_MAX / (1 - _X_MAX))


def tabulate_luminosity(model: Model, states: InitialStates, scales: Array) -> dict[str, Array]:
    """For each state, ln of the sum of x1 f(x1) x2 f(x2) at the four corners of each cell.

    The cells are flat over (charge, scale, x1, x2).
    """
    x = jax.nn.sigmoid(jnp.linspace(*_range(model), _KNOTS, dtype=scales.dtype))
    first = jax.vmap(lambda scale: xf(model.pdf, x, scale))(scales)
    second = first[..., ::-1] if model.config.collider.beams == "ppbar" else first

    def total(pairs: Sequence[tuple[int, int]]) -> Array:
        terms = (first[:, :, None, 5 + a] * second[:, None, :, 5 + b] for a, b in pairs)
        return sum(terms, jnp.zeros((len(scales), _KNOTS, _KNOTS), scales.dtype))

    tables = {}
    for name, by_charge in states:
        # Beyond leading order a set can dip below zero at large x; that counts as no luminosity.
        logs = jnp.log(jnp.maximum(jnp.concatenate(list(map(total, by_charge))), 1e-30))
        pairs = neighbours(logs)
        tables[name] = jnp.concatenate([pairs[:, :-1], pairs[:, 1:]], axis=-1).reshape(-1, 4)
    return tables


def luminosity(
    model: Model, tables: dict[str, Array], layer: Any, x1: Array, x2: Array
) -> dict[str, Array]:
    """Look up every state, at this charge and scale. Zero where either x is beyond the table."""
    low, high = _range(model)
    cells = []
    for x in (x1, x2):
        x = jnp.clip(x, 1e-12, _X_MAX)
        position = (jnp.log(x / (1 - x)) - low) * ((_KNOTS - 1) / (high - low))
        cells.append(pin(jnp.clip(position, 0, _KNOTS - 1.001)))
    i, j = (position.astype(jnp.int32) for position in cells)
    s, t = cells[0] - i, cells[1] - j
    cell = (layer * (_KNOTS - 1) + i) * (_KNOTS - 1) + j
    found = {}
    for process, table in tables.items():
        a, b, c, d = look_up(table, cell)
        value = jnp.exp((1 - s) * (a + t * (b - a)) + s * (c + t * (d - c)))
        found[process] = jnp.where((x1 < _X_MAX) & (x2 < _X_MAX), value, 0)
    return found
