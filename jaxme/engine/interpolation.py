"""From a few nodes to the whole grid, with the error that this adds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxme.engine.result import sum_rows
from jaxme.qmc.chebyshev import Axis, contract, make_axis

#: Grid points count towards an event's precision down to this fraction of its maximum.
RELEVANT = 0.01
# Each slot's logarithm is interpolated on top of this share of the event's total. Otherwise a
# negligible slot, whose nodes are noise over many decades, could overshoot between them.
_PEDESTAL = 0.003


class Interpolated(NamedTuple):
    """Slots on the whole grid, and relative errors per event."""

    grids: np.ndarray  # (slots, first axis, second axis)
    peak_error: np.ndarray  # Monte Carlo and interpolation, at the most probable grid point
    interpolation_error: np.ndarray  # largest over the relevant grid points


def choose_axis(values: tuple[float, ...], spacing: float, level: int = 0) -> Axis:
    """Nodes about ``spacing`` apart in the logarithm. Each ``level`` doubles their density."""
    intervals = 2 + math.ceil(math.log(values[-1] / values[0]) / spacing)
    return make_axis(values, intervals * 2**level + 1)


def choose_axes(
    grid: Sequence[tuple[float, ...]], spacings: tuple[float, float], level: int = 0
) -> tuple[Axis, Axis]:
    """Nodes for both axes of the grid."""
    return choose_axis(grid[0], spacings[0], level), choose_axis(grid[1], spacings[1], level)


def _lifted(values: np.ndarray, owner: np.ndarray, events: int) -> np.ndarray:
    pedestal = _PEDESTAL * sum_rows(values, owner, events)[owner]
    return np.maximum(values + pedestal, 1e-300)


def _spread(array: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return contract(second, contract(first, array, 1), 2)


def on_grid(
    axes: tuple[Axis, Axis], values: np.ndarray, owner: np.ndarray, events: int
) -> np.ndarray:
    """Slots (slots, nodes, nodes) on the whole grid, with a pedestal that cancels in a ratio."""
    return np.exp(_spread(np.log(_lifted(values, owner, events)), axes[0].spread, axes[1].spread))


def interpolate(
    axes: tuple[Axis, Axis], replicas: np.ndarray, owner: np.ndarray, events: int
) -> Interpolated:
    """Interpolate ``replicas``, independent estimates of shape (slots, nodes, nodes, replicas)."""
    down, across = axes
    count, values = replicas.shape[-1], replicas.mean(axis=-1)
    lifted = _lifted(values, owner, events)
    logs = np.log(lifted)
    deviations = (replicas - values[..., None]) / lifted[..., None]
    grids = np.exp(_spread(logs, down.spread, across.spread))
    total = sum_rows(grids, owner, events) + 1e-300
    shares, flat = grids / total[owner], total.reshape(events, -1)
    i, j = (index[owner] for index in np.unravel_index(flat.argmax(axis=1), total.shape[1:]))
    at_peak = down.spread[i][:, :, None, None] * across.spread[j][:, None, :, None]
    moves = (deviations * at_peak).sum(axis=1).sum(axis=1) * shares[
        np.arange(len(owner)), i, j, None
    ]
    variance = sum_rows((moves**2).sum(axis=-1), owner, events) / (count * (count - 1))

    missing = np.zeros_like(grids)
    for first, second, axis in (
        (down.last_terms, across.spread, 1),
        (down.spread, across.last_terms, 2),
    ):
        missing += _next_term(
            _spread(logs, first, second), _spread(deviations, first, second), axis
        )
    missing = np.sqrt(sum_rows(missing * shares**2, owner, events)).reshape(events, -1)
    worst = np.where(flat >= RELEVANT * flat.max(axis=1, keepdims=True), missing, 0).max(axis=1)
    peak = np.sqrt(variance + missing[np.arange(events), flat.argmax(axis=1)] ** 2)
    empty = (sum_rows(values, owner, events) == 0).any(axis=(1, 2))
    total /= 1 + _PEDESTAL * np.bincount(owner, minlength=events)[:, None, None]
    grids = np.maximum(grids - _PEDESTAL * total[owner], 0)
    return Interpolated(np.where(empty[owner, None, None], 0, grids), peak, worst)


def _next_term(terms: np.ndarray, deviations: np.ndarray, axis: int) -> np.ndarray:
    """The square of the first Chebyshev term left out, judged from the last two that are kept.

    What Monte Carlo noise could explain is taken off first: it is counted already.
    """
    count = deviations.shape[-1]
    noise = (deviations**2).sum(axis=-1) / (count * (count - 1))
    before, last = np.split(np.maximum(terms**2 - 4 * noise, 0), 2, axis=axis)
    return 0.4**2 * last + 0.05**2 * before
