"""Any number of events through the schedule, batch by batch."""

import math
from dataclasses import replace
from functools import cache, partial

import jax
import numpy as np

from jaxme.engine.batch import Batch, Origin, batches, padded_rows
from jaxme.engine.compiled import cast, compiled
from jaxme.engine.flow import make_flow
from jaxme.engine.interpolation import choose_axes
from jaxme.engine.moments import moment_integrals
from jaxme.engine.noise import Stakes, make_stakes
from jaxme.engine.planning import Goal
from jaxme.engine.problem import Pilot, Problem, Slots, Variations
from jaxme.engine.proposals import make_space
from jaxme.engine.result import Integrals, with_status
from jaxme.engine.schedule import Level, Outcome, on_more_nodes, whole_pass
from jaxme.engine.variations import varied_ratios
from jaxme.tuning import CPU, current_tuning

#: Every pass has room for so many pilots, so that the effort changes no program.
_PILOTS = 5
#: The share of the precision that the interpolation may take before more nodes are used
_INTERPOLATION = 0.85
#: With a gain, it must also be this many times the error at the peak.
_OVER_NOISE = 10
#: Slots times results in one batch. It bounds the memory of a large grid with many variations.
_MOST_RESULTS = 2**28


def _capacity(results: int) -> int:
    """The device's, halved until the results of so many slots fit, but no less than a CPU's."""
    capacity = current_tuning().capacity
    while capacity * results > _MOST_RESULTS and capacity > CPU.capacity:
        capacity //= 2
    return capacity


def make_level(problem: Problem, number: int = 0) -> Level:
    """Each further level has twice the nodes."""
    axes = choose_axes(problem.grid, problem.spacings, number)
    shared, variables = problem.setup_fn(axes[0].nodes, axes[1].nodes)
    axes = jax.tree.map(lambda array: cast(array, problem.dtype), axes)
    if problem.network is None:
        return jax.device_put(Level(axes, shared, make_space(variables, problem.dtype)))
    return jax.device_put(Level(axes, shared, make_flow(problem.network, variables, problem.dtype)))


def _stakes(problem: Problem, level: Level, origin: Origin, size: int) -> Stakes:
    """Each event's rival is taken to the batch's units, and to the second axis's nodes."""
    first, second = (np.asarray(axis.nodes) for axis in level.axes)
    rival = np.zeros((size, len(second)))
    if problem.effort.log_rival is not None:
        log_unit = np.log(problem.unit * origin.unit)[:, None]
        logs = np.clip(problem.effort.log_rival[origin.events] - log_unit, -200, 200)
        place = np.interp(second, problem.grid[1], np.arange(len(problem.grid[1])))
        below = logs[:, np.floor(place).astype(int)]
        above = logs[:, np.ceil(place).astype(int)]
        rival[: len(logs)] = np.exp(below + (place % 1) * (above - below))
    return make_stakes(rival, (first, second), problem.effort.levers, problem.dtype)


def run_pass(problem: Problem, level: Level, batch: Batch, origin: Origin) -> Outcome:
    """It returns at once, and its arrays stay on the device."""
    effort = problem.effort
    numbers = effort.precision, effort.gain, effort.max_points
    goal = Goal._make(np.array(numbers, problem.dtype))
    pilots = [*effort.pilots, *[Pilot(0)] * (_PILOTS - len(effort.pilots))]
    rounds = Pilot._make(np.array(pilots, problem.dtype).T)
    stakes = _stakes(problem, level, origin, len(batch.events))
    return compiled(whole_pass, "integrand")(problem.integrand, level, stakes, goal, rounds, batch)


def _varied(
    problem: Problem, level: Level, outcome: Outcome, origin: Origin, variations: Variations
) -> np.ndarray:
    settings = {name: each.astype(problem.dtype) for name, each in variations.settings.items()}
    by_slot = padded_rows(dict(variations.by_slot), origin.rows, len(outcome.spent), problem.dtype)
    tilts = None if variations.tilts is None else variations.tilts.astype(problem.dtype)
    numbers = np.int32(variations.thinning), variations.sources.astype(np.int32), tilts
    kernel = compiled(varied_ratios, "integrand")
    return np.asarray(kernel(problem.integrand, level, outcome, settings, by_slot, *numbers))


def _too_coarse(problem: Problem, outcome: Outcome) -> np.ndarray:
    """Which events need more nodes: those whose interpolation would rule their error.

    With a gain, few points leave a single slot rough, and more nodes would only follow its noise.
    """
    coarse, error = jax.device_get((outcome.estimate.coarse, outcome.estimate.error))
    allowed = _INTERPOLATION * problem.effort.precision
    return coarse > (np.fmax(allowed, _OVER_NOISE * error) if problem.effort.gain else allowed)


def integrate(problem: Problem, slots: Slots, events: int, keep_slots: bool = False) -> Integrals:
    """Integrate events. One whose interpolation is too coarse has its points put on more nodes."""
    shape = len(problem.grid[0]), len(problem.grid[1])
    varied = sum(len(each.sources) - 1 for each in problem.variations)
    for_ratios = problem
    if problem.coarser:
        for_ratios = replace(problem, grid=problem.coarser[0], spacings=problem.coarser[1])
    ratio_shape = len(for_ratios.grid[0]), len(for_ratios.grid[1])
    # The interpolation holds about eight arrays of the grid's size at once.
    capacity = _capacity(8 * math.prod(shape) + varied * math.prod(ratio_shape))
    log_density = np.full((events, *shape), -np.inf)
    by_slot = np.zeros((len(slots.owner), *shape)) if keep_slots else None
    moments = np.zeros((len(slots.owner), problem.moments.count)) if problem.moments else None
    ratios = np.zeros((events, varied, *ratio_shape), np.float32)
    error = np.zeros(events)
    points, limited = np.zeros((2, len(slots.owner)))

    def collect(level: Level, outcome: Outcome, origin: Origin, chosen: np.ndarray) -> None:
        """The results of the batch's ``chosen`` events."""
        places = np.flatnonzero(chosen)
        rows = np.flatnonzero(chosen[np.asarray(outcome.batch.owner)[: len(origin.rows)]])
        mine, own_rows, found = origin.events[places], origin.rows[rows], outcome.estimate
        log_unit = np.log(problem.unit * origin.unit[places])[:, None, None]
        log_density[mine] = np.asarray(found.log_total)[places] + log_unit
        error[mine] = np.asarray(found.error)[places]
        points[own_rows] = np.asarray(outcome.spent)[rows]
        limited[own_rows] = np.asarray(outcome.needed)[rows] > problem.effort.max_points
        if by_slot is not None:
            shares = np.nan_to_num(np.asarray(found.shares)[rows])
            by_slot[own_rows] = shares * np.exp(log_density[slots.owner[own_rows]])
        if moments is not None:
            kernel = compiled(moment_integrals, "moments")
            moments[own_rows] = np.asarray(kernel(problem.moments, level, outcome))[rows]
        if varied:
            own = coarser_level_fn() if problem.coarser else level
            parts = [_varied(problem, own, outcome, origin, each) for each in problem.variations]
            ratios[mine] = np.concatenate(parts, axis=1)[places]

    level_fn = cache(partial(make_level, problem))
    coarser_level_fn = cache(partial(make_level, for_ratios))
    with jax.enable_x64(problem.dtype == "float64"):
        for batch, origin in batches(slots, slots.factor != 0, capacity, problem.dtype):
            number, pending = 0, np.asarray(batch.events)
            outcome = run_pass(problem, level_fn(0), batch, origin)
            while True:
                coarse = pending & _too_coarse(problem, outcome)
                collect(level_fn(number), outcome, origin, pending & ~coarse)
                if not coarse.any():
                    break
                number, pending = number + 1, coarse
                again = compiled(on_more_nodes, "integrand")
                outcome = again(problem.integrand, level_fn(number), batch, outcome, pending)

    converged = np.bincount(slots.owner, limited, events) == 0
    spent = np.bincount(slots.owner, points, events).astype(int)
    result = with_status(log_density, error, converged, spent)
    return result._replace(log_variations=ratios, by_slot=by_slot, slots=slots, moments=moments)
