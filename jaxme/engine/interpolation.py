"""From a few nodes to the whole grid, with the error that this adds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxme.engine.batch import Batch
from jaxme.qmc.chebyshev import Axis, make_axis
from jaxme.qmc.fusion import pin

#: Grid points count towards an event's precision down to this fraction of its maximum.
RELEVANT = 0.01
# Each slot's logarithm is interpolated on top of this share of the event's total. Otherwise a
# negligible slot, whose nodes are noise over many decades, could overshoot between them.
PEDESTAL = 0.003
#: An empty node gets its event's least value, but at most this share of the largest.
_EMPTY = 1e-10

Axes = tuple[Axis, Axis]


class Interpolated(NamedTuple):
    log_total: Array  # (events, first axis, second axis), or -inf if every node is empty
    shares: Array  # (slots, first axis, second axis): of the event's total
    logs: (
        Array  # at the nodes: of each slot's value with the pedestal, less a constant of its event
    )


def choose_axis(values: tuple[float, ...], spacing: float, level: int = 0) -> Axis:
    """Nodes about ``spacing`` apart in the logarithm. Each ``level`` doubles their density."""
    intervals = 2 + math.ceil(math.log(values[-1] / values[0]) / spacing)
    return make_axis(values, intervals * 2**level + 1)


def choose_axes(
    grid: Sequence[tuple[float, ...]], spacings: tuple[float, float], level: int = 0
) -> Axes:
    """Nodes for both axes of the grid."""
    return choose_axis(grid[0], spacings[0], level), choose_axis(grid[1], spacings[1], level)


def _spread(array: Array, first: ArrayLike, second: ArrayLike) -> Array:
    """Apply one matrix along each of the last two axes."""
    return pin(jnp.einsum("gi,...ij,hj->...gh", first, array, second, precision="highest"))


def on_grid(axes: Axes, batch: Batch, values: Array) -> Interpolated:
    """``values`` is (slots, nodes, nodes)."""
    down, across = (axis.spread for axis in axes)
    total = batch.by_event(values)
    holes = total == 0
    empty = holes.all(axis=(1, 2), keepdims=True)
    level = jnp.log(jnp.where(empty, 1, total.max(axis=(1, 2), keepdims=True)))
    total = jnp.where(holes, 1, total)
    shape = jnp.where(holes, math.log(_EMPTY), jnp.log(total) - level)
    shape = pin(jnp.where(holes, shape.min(axis=(1, 2), keepdims=True), shape))
    parts = pin(jnp.log(values / total[batch.owner] + PEDESTAL))
    real = batch.real[:, None, None]
    lifted = pin(jnp.where(real, jnp.exp(_spread(parts, down, across)), 0))
    pedestals = PEDESTAL * batch.by_event(real.astype(values.dtype))
    pedestal = PEDESTAL * batch.by_event(lifted) / (1 + pedestals)
    terms = pin(jnp.maximum(lifted - pedestal[batch.owner], 0))
    whole = batch.by_event(terms)
    log_total = level + _spread(shape, down, across) + jnp.log(whole)
    logs = parts + shape[batch.owner]
    return Interpolated(jnp.where(empty, -jnp.inf, log_total), terms / whole[batch.owner], logs)


def interpolation_variance(
    axes: Axes, batch: Batch, values: Array, found: Interpolated, deviations: Array
) -> tuple[Array, Array]:
    """Each event's on the grid, and the largest where that matters, or inf across an empty node.

    ``deviations`` are (replicas, slots, nodes, nodes), and their squares add up to the noise of
    ``found.logs``.
    """
    down, across = axes
    missing = _next_term(found.logs, deviations, down.last_terms, across.spread)
    turned = found.logs.swapaxes(1, 2), deviations.swapaxes(2, 3)
    missing = missing[:, None] + _next_term(*turned, across.last_terms, down.spread)[:, :, None]
    missing = batch.by_event(missing * found.shares**2)
    highest = found.log_total.max(axis=(1, 2), keepdims=True)
    worst = jnp.where(found.log_total >= highest + math.log(RELEVANT), missing, 0).max(axis=(1, 2))
    if any(axis.spread.shape[0] > axis.spread.shape[1] for axis in axes):
        holes = batch.by_event(values) == 0
        worst = jnp.where(holes.any(axis=(1, 2)) & ~holes.all(axis=(1, 2)), jnp.inf, worst)
    return missing, worst


def _next_term(logs: Array, deviations: Array, last_terms: ArrayLike, spread: ArrayLike) -> Array:
    """The square of the first axis's first Chebyshev term left out, along the second axis.

    It is judged from the last two that are kept. What Monte Carlo noise could explain is taken off
    first: it is counted already.
    """
    noise = jnp.asarray(sum(_spread(deviations, last_terms, spread) ** 2))
    excess = jnp.maximum(_spread(logs, last_terms, spread) ** 2 - 4 * noise, 0)
    return pin(0.4**2 * excess[:, 1] + 0.05**2 * excess[:, 0])
