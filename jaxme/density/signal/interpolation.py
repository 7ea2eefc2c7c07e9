"""From a few (m_t, k) nodes to the whole grid, with the error that this adds."""

import math
from typing import NamedTuple

import numpy as np

from jaxme.density.signal.result import sum_rows
from jaxme.qmc.chebyshev import Axis, contract, make_axis
from jaxme.settings.integration import Grid

#: Grid points count towards an event's precision down to this fraction of its maximum.
RELEVANT = 0.01
# Each slot's logarithm is interpolated on top of this share of the event's total. Otherwise a
# negligible slot, whose nodes are noise over many decades, could overshoot between them.
_PEDESTAL = 0.003
# In ln m_t and ln k; the default grid gets 8 by 6 nodes. A residual that is common to all events
# matters long before one event's does: 0.1% from five masses moves a fit by 0.16 GeV.
_SPACINGS = (0.03, 0.07)


class Interpolated(NamedTuple):
    """Slots on the whole grid, and relative errors per event."""

    grids: np.ndarray  # (slots, masses, scales)
    peak_error: np.ndarray  # Monte Carlo and interpolation, at the most probable grid point
    interpolation_error: np.ndarray  # largest over the relevant grid points


def choose_axes(
    grid: Grid, level: int, spacings: tuple[float, float] = _SPACINGS
) -> tuple[Axis, Axis]:
    """Nodes for the grid. Each ``level`` doubles their density, up to the grid itself."""
    axes = []
    for values, spacing in zip((grid.mt_values, grid.kjes_values), spacings, strict=True):
        intervals = 2 + math.ceil(math.log(values[-1] / values[0]) / spacing)
        axes.append(make_axis(values, intervals * 2**level + 1))
    return axes[0], axes[1]


def interpolate(
    axes: tuple[Axis, Axis], replicas: np.ndarray, owner: np.ndarray, events: int
) -> Interpolated:
    """Interpolate ``replicas``, independent estimates of shape (slots, nodes, nodes, replicas)."""
    mass, scale = axes
    count, values = replicas.shape[-1], replicas.mean(axis=-1)
    pedestal = _PEDESTAL * sum_rows(values, owner, events)[owner]
    lifted = np.maximum(values + pedestal, 1e-300)
    logs, deviations = np.log(lifted), (replicas - values[..., None]) / lifted[..., None]

    def spread(array: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return contract(second, contract(first, array, 1), 2)

    grids = np.exp(spread(logs, mass.spread, scale.spread))
    total = sum_rows(grids, owner, events) + 1e-300
    shares, flat = grids / total[owner], total.reshape(events, -1)
    i, j = (index[owner] for index in np.unravel_index(flat.argmax(axis=1), total.shape[1:]))
    at_peak = mass.spread[i][:, :, None, None] * scale.spread[j][:, None, :, None]
    moves = (deviations * at_peak).sum(axis=1).sum(axis=1) * shares[
        np.arange(len(owner)), i, j, None
    ]
    variance = sum_rows((moves**2).sum(axis=-1), owner, events) / (count * (count - 1))

    missing = np.zeros_like(grids)
    for first, second, axis in (
        (mass.last_terms, scale.spread, 1),
        (mass.spread, scale.last_terms, 2),
    ):
        missing += _next_term(spread(logs, first, second), spread(deviations, first, second), axis)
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
