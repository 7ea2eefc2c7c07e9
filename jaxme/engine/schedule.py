"""The schedule: where each event's points go.

1. A pilot block for every slot, then a few rounds that adapt the maps of those that matter.
2. A plan, from the last pilot's variances, of the points that will reach the precision.
3. That many fresh points. The pilots' values are discarded, so the size of the sample does not
   depend on its outcome: stopping when the error looks small would bias the integral low.
4. More points only for the events whose error still exceeds the precision.

Every decision about an event uses that event's numbers alone.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxme.engine.interpolation import choose_axes, interpolate
from jaxme.engine.kernel import BLOCK_POINTS
from jaxme.engine.problem import Problem, Slots
from jaxme.engine.result import Integrals, assemble, sum_rows
from jaxme.engine.tally import Tally
from jaxme.engine.variations import log_ratios
from jaxme.qmc.chebyshev import Axis

#: The rounds of adaptation: their blocks, and by what factor a slot's value may still be too low
#: before each. A slot takes part if it might then matter, or if it would otherwise need
#: ``_WORTH`` times the round's blocks.
_ROUNDS = ((2, 300), (4, 20), (16, 0), (64, 0))
_WORTH = 2
#: The plan aims at this fraction of the precision, so that few events need a second look.
_MARGIN = 0.75
#: A slot keeps its pilot value if that, plus three errors, is below this times the precision.
_NEGLIGIBLE = 0.1
#: A slot that needs this many times its blocks adapts again, up to this many fresh starts in all.
_RELEARN, _GENERATIONS = 8, 12
#: The share of the precision that the interpolation may take before more nodes are used.
_INTERPOLATION = 0.85


def integrate(problem: Problem, slots: Slots, events: int) -> Integrals:
    """Integrate a batch. An event whose interpolation is too coarse is redone on more nodes."""
    shape = tuple(map(len, problem.grid))
    varied = sum(len(next(iter(each.settings.values()))) - 1 for each in problem.variations)
    grids = np.zeros((len(slots.owner), *shape))
    ratios = np.zeros((events, varied, *shape), np.float32)
    error = np.zeros(events)
    converged = np.ones(events, bool)
    points = np.zeros(events, int)
    pending = np.ones(events, bool)
    level = 0
    with jax.enable_x64(problem.dtype == "float64"):
        while pending[slots.owner].any():
            rows = np.flatnonzero(pending[slots.owner])
            axes = choose_axes(problem.grid, problem.spacings, level)
            part = jax.tree.map(lambda array, rows=rows: array[rows], slots)
            tally = Tally(problem, part, events, axes[0].nodes, axes[1].nodes)
            found = _converge(problem, tally, axes, pending)
            grids[rows] = found.grids
            error[pending] = found.error[pending]
            converged[pending] = found.converged[pending]
            points += np.bincount(part.owner, tally.spent, events).astype(int) * BLOCK_POINTS
            if varied:
                parts = [log_ratios(tally, axes, each) for each in problem.variations]
                ratios[pending] = np.concatenate(parts, axis=1)[pending]
            pending = found.coarse
            level += 1
    return assemble(grids, slots.owner, error, converged, points)._replace(log_variations=ratios)


class _Pass(NamedTuple):
    """The outcome on one choice of nodes: ``grids`` per slot, and the rest per event."""

    grids: np.ndarray
    error: np.ndarray
    converged: np.ndarray
    coarse: np.ndarray


def _converge(problem: Problem, tally: Tally, axes: tuple[Axis, Axis], active: np.ndarray) -> _Pass:
    """Steps 1 to 4 for the active events."""
    owner = tally.slots.owner
    limit = problem.max_points // BLOCK_POINTS
    _explore(tally, problem.precision, limit)
    grids = np.zeros((len(owner), *map(len, problem.grid)))
    error = np.zeros(tally.events)
    converged = np.ones(tally.events, bool)
    too_coarse = np.zeros(tally.events, bool)
    goal = np.full(tally.events, problem.precision)
    while active.any():
        converged[active] = _refine(tally, goal, limit)[active]
        mine = active[owner]
        found = interpolate(axes, tally.replicas()[mine] * problem.unit, owner[mine], tally.events)
        grids[mine] = found.grids
        error[active] = found.peak_error[active]
        coarse = found.interpolation_error > _INTERPOLATION * problem.precision
        too_coarse |= active & converged & coarse
        # The goal holds on average over the grid. Tighten it where the peak still misses.
        spread = np.sqrt(tally.event_variance())
        active = active & converged & ~coarse & (error > problem.precision) & (spread > 0)
        goal[active] = 0.9 * spread[active]
    return _Pass(grids, error, converged, too_coarse)


def _explore(tally: Tally, precision: float, limit: int) -> None:
    """Steps 1 to 3, with at most ``limit`` blocks a slot."""
    tally.restart(np.ones(len(tally.slots.owner), int))
    for blocks, doubt in _ROUNDS:
        chosen = _plan(tally, precision, limit) > _WORTH * blocks
        chosen |= (doubt * tally.reach() > precision) & (blocks <= limit)
        tally.adapt(chosen)
        tally.restart(np.where(chosen, blocks, 0))
    planned = _plan(tally, precision, limit)
    tally.restart(np.where(tally.reach() > _NEGLIGIBLE * precision, planned, 0))


def _refine(tally: Tally, goal: np.ndarray, limit: int) -> np.ndarray:
    """Step 4. Says which events met their goal."""
    owner = tally.slots.owner
    while True:
        unmet = tally.event_variance() > goal**2
        planned = np.where(unmet[owner], _plan(tally, goal[owner], limit), 0)
        wanted = np.minimum(planned, 2 * tally.blocks)
        if (wanted <= tally.blocks).all():
            return ~unmet
        # A slot that is far from its goal has found a region that its proposals neglect.
        relearn = (planned >= _RELEARN * tally.blocks) & (tally.generation < _GENERATIONS)
        tally.adapt(relearn)
        tally.restart(np.where(relearn, wanted, 0))
        tally.extend(wanted)


def _plan(tally: Tally, goal: float | np.ndarray, limit: int) -> np.ndarray:
    """Blocks per slot, powers of two, that beat ``goal`` at least cost (Neyman allocation)."""
    owner = tally.slots.owner
    spread = np.sqrt(np.nan_to_num(tally.slot_variance(), posinf=0) * tally.blocks)
    blocks = spread * sum_rows(spread, owner, tally.events)[owner] / (_MARGIN * goal) ** 2
    return (2 ** np.round(np.log2(np.clip(blocks, 1, limit)))).astype(int)
