"""Any number of events through the schedule, batch by batch."""

import jax
import numpy as np

from jaxme.engine.batch import batches
from jaxme.engine.kernel import BLOCK_POINTS
from jaxme.engine.problem import Problem, Slots
from jaxme.engine.result import Integrals, with_status
from jaxme.engine.schedule import Run, make_level
from jaxme.tuning import CPU, current_tuning

#: Slots times results in one batch. It bounds the memory of a large grid with many variations.
_MOST_RESULTS = 2**28


def _capacity(results: int) -> int:
    """The device's, halved until the results of so many slots fit, but no less than a CPU's."""
    capacity = current_tuning().capacity
    while capacity * results > _MOST_RESULTS and capacity > CPU.capacity:
        capacity //= 2
    return capacity


def integrate(problem: Problem, slots: Slots, events: int, keep_slots: bool = False) -> Integrals:
    """Integrate events. One whose interpolation is too coarse is redone on more nodes."""
    shape = len(problem.grid[0]), len(problem.grid[1])
    varied = sum(each.size - 1 for each in problem.variations)
    # The interpolation holds about eight arrays of the grid's size at once.
    capacity = _capacity(shape[0] * shape[1] * (8 + varied))
    log_density = np.full((events, *shape), -np.inf)
    by_slot = np.zeros((len(slots.owner), *shape)) if keep_slots else None
    moments = np.zeros((len(slots.owner), problem.moments.count)) if problem.moments else None
    ratios = np.zeros((events, varied, *shape), np.float32)
    error = np.zeros(events)
    blocks = np.zeros(events, int)
    converged = np.ones(events, bool)
    pending = np.ones(events, bool)
    number = 0
    with jax.enable_x64(problem.dtype == "float64"):
        while (wanted := pending[slots.owner] & (slots.factor != 0)).any():
            level = make_level(problem, number)
            for batch, origin in batches(slots, wanted, capacity, problem.dtype):
                run = Run(problem, level, batch, origin)
                run.explore()
                found, met, coarse = run.refine()
                mine = origin.events
                count = len(mine)
                log_unit = np.log(problem.unit * origin.unit)[:, None, None]
                log_density[mine] = np.asarray(found.log_total)[:count] + log_unit
                error[mine] = np.asarray(found.peak_error)[:count]
                converged[mine] = met[:count]
                pending[mine] = coarse[:count]
                owner = slots.owner[origin.rows]
                np.add.at(blocks, owner, np.asarray(run.tally.spent)[: len(owner)])
                if by_slot is not None:
                    shares = np.asarray(found.shares)[: len(owner)]
                    by_slot[origin.rows] = np.nan_to_num(shares) * np.exp(log_density[owner])
                if moments is not None:
                    moments[origin.rows] = run.moments()[: len(owner)]
                if varied:
                    parts = [run.vary(each)[:count] for each in problem.variations]
                    ratios[mine] = np.concatenate(parts, axis=1)
            number += 1
    result = with_status(log_density, error, converged, blocks * BLOCK_POINTS)
    return result._replace(log_variations=ratios, by_slot=by_slot, slots=slots, moments=moments)
