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

#: Blocks in each round of adaptation.
_ROUNDS = (2, 4, 16, 64)
#: The plan aims at this fraction of the precision, so that few events need a second look.
_MARGIN = 0.75
#: An assignment keeps its pilot value if that, plus three errors, is below this x precision.
_NEGLIGIBLE = 0.1
#: A round is run for a slot that would otherwise need this many times the blocks of the round.
_WORTH = 2
#: A slot that needs this many times its blocks adapts again, up to this many fresh starts in all.
_RELEARN, _GENERATIONS = 8, 12


def fast_density(model: Model, slots: Slots, events: int, assignments: bool) -> SignalDensity:
    """Integrate a batch. An event whose interpolation is too coarse is redone on more nodes."""
    precision = model.config.integration.precision
    grid = model.config.grid
    grids = np.zeros((len(slots.owner), len(grid.mt_values), len(grid.kjes_values)))
    error, converged, points = np.zeros(events), np.ones(events, bool), np.zeros(events, int)
    pending, level = np.ones(events, bool), 0
    while pending[slots.owner].any():
        rows, axes = pending[slots.owner], choose_axes(grid, level)
        part = jax.tree.map(lambda array, rows=rows: array[rows], slots)
        tally = Tally(model, part, events, axes[0].nodes, axes[1].nodes)
        reached = _integrate(tally, precision, model.config.integration.max_points // BLOCK_POINTS)
        found = interpolate(axes, tally.replicas() * TO_PICOBARN, part.owner, events)
        grids[rows] = found.grids
        error[pending], converged[pending] = found.peak_error[pending], reached[pending]
        points += np.bincount(part.owner, tally.spent, events).astype(int) * BLOCK_POINTS
        pending, level = pending & reached & (found.interpolation_error > precision), level + 1
    which = slots.assignment if assignments else None
    return assemble(grids, slots.owner, which, error, converged, points)


def _integrate(tally: Tally, precision: float, limit: int) -> np.ndarray:
    """Run the schedule with at most ``limit`` blocks a slot; say which events met the precision."""
    owner = tally.slots.owner
    tally.restart(np.ones(len(owner), int))
    for blocks in _ROUNDS:
        chosen = _plan(tally, _MARGIN * precision, limit) > _WORTH * blocks
        tally.adapt(chosen)
        tally.restart(np.where(chosen, blocks, 0))
    planned = _plan(tally, _MARGIN * precision, limit)
    tally.restart(np.where(tally.reach() > _NEGLIGIBLE * precision, planned, 0))
    while True:
        unmet = tally.event_variance() > precision**2
        planned = np.where(unmet[owner], _plan(tally, _MARGIN * precision, limit), 0)
        wanted = np.minimum(planned, 2 * tally.blocks)
        if (wanted <= tally.blocks).all():
            return ~unmet
        # A slot that is far from its goal has found a region that its proposals neglect.
        relearn = (planned >= _RELEARN * tally.blocks) & (tally.generation < _GENERATIONS)
        tally.adapt(relearn)
        tally.restart(np.where(relearn, wanted, 0))
        tally.extend(wanted)


def _plan(tally: Tally, target: float, limit: int) -> np.ndarray:
    """Blocks per slot, powers of two, that reach ``target`` at least cost (Neyman allocation)."""
    owner = tally.slots.owner
    spread = np.sqrt(np.nan_to_num(tally.slot_variance(), posinf=0) * tally.blocks)
    blocks = spread * sum_rows(spread, owner, tally.events)[owner] / target**2
    return (2 ** np.round(np.log2(np.clip(blocks, 1, limit)))).astype(int)
