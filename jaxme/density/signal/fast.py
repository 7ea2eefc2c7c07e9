"""The fast method's schedule: where each event's points go.

1. A pilot block for every assignment, then a few rounds that adapt the maps of those that matter.
2. A plan, from the last pilot's variances, of the points that will reach the precision.
3. That many fresh points. The pilots' values are discarded, so the size of the sample does not
   depend on its outcome: stopping when the error looks small would bias the integral low.
4. More points only for the events whose error still exceeds the precision.

Every decision about an event uses that event's numbers alone.
"""

import jax
import numpy as np

from jaxme.density.model import Model
from jaxme.density.signal.interpolation import choose_axes, interpolate
from jaxme.density.signal.kernel import BLOCK_POINTS
from jaxme.density.signal.parton_level import TO_PICOBARN
from jaxme.density.signal.result import SignalDensity, assemble, sum_rows
from jaxme.density.signal.slots import Slots
from jaxme.density.signal.tally import Tally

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


def fast_density(model: Model, slots: Slots, events: int, assignments: bool) -> SignalDensity:
    """Integrate a batch. An event whose interpolation is too coarse is redone on more nodes."""
    settings, grid = model.config.integration, model.config.grid
    grids = np.zeros((len(slots.owner), len(grid.mt_values), len(grid.kjes_values)))
    error, converged, points = np.zeros(events), np.ones(events, bool), np.zeros(events, int)
    pending, level, limit = np.ones(events, bool), 0, settings.max_points // BLOCK_POINTS
    while pending[slots.owner].any():
        rows, axes = np.flatnonzero(pending[slots.owner]), choose_axes(grid, level)
        part = jax.tree.map(lambda array, rows=rows: array[rows], slots)
        tally = Tally(model, part, events, axes[0].nodes, axes[1].nodes)
        _explore(tally, settings.precision, limit)
        goal, active, pending = np.full(events, settings.precision), pending, np.zeros(events, bool)
        while active.any():
            converged[active] = _refine(tally, goal, limit)[active]
            mine = active[part.owner]
            found = interpolate(
                axes, tally.replicas()[mine] * TO_PICOBARN, part.owner[mine], events
            )
            grids[rows[mine]], error[active] = found.grids, found.peak_error[active]
            coarse = found.interpolation_error > _INTERPOLATION * settings.precision
            pending |= active & converged & coarse
            # The goal holds on average over the grid. Tighten it where the peak still misses.
            spread = np.sqrt(tally.event_variance())
            active = active & converged & ~coarse & (error > settings.precision) & (spread > 0)
            goal[active] = 0.9 * spread[active]
        points += np.bincount(part.owner, tally.spent, events).astype(int) * BLOCK_POINTS
        level += 1
    which = slots.assignment if assignments else None
    return assemble(grids, slots.owner, which, error, converged, points)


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
