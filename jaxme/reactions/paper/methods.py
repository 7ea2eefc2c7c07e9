"""The paper's three algorithms: the baseline for the fast method, and a second opinion on it.

- ``paper-random``: pseudo-random points and the standard error, each grid point on its own;
- ``paper-sobol``: Sobol points and epsilon_K from four Warnock replicas, likewise;
- ``paper-factored``: the same with k factored out, so each mass on its own.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.assignment import Assignment
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.engine.problem import Slots
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.engine.result import Integrals, assemble, sum_rows
from jaxme.errors import InputError
from jaxme.processes.production import Request, Slotted, on_device
from jaxme.qmc.fusion import look_up, neighbours, pin
from jaxme.qmc.owen import warnock_points
from jaxme.qmc.sums import histograms
from jaxme.reactions.paper.integrand import DIMENSION, paper_integrand
from jaxme.reactions.top_pairs import LEPTON_JETS

_REPLICAS, _REPLICA_POINTS, _RHO_BINS = 4, 128, 10
_BLOCK = _REPLICAS * _REPLICA_POINTS
_PRE_PRECISION, _PRE_POINTS, _REFINED_SHARE = 0.1, 2**14, 0.02


class _Task(NamedTuple):
    slot: Assignment
    key: Any
    mass_index: Any
    kjes: Any
    rho_edges: Any


def _block(shared: Any, task: _Task, u: Array) -> tuple[Array, Array, Array]:
    """Sums per (scale, replica), squares per scale, and squares per bin of rho."""
    cell = (u[0] * _RHO_BINS).astype(jnp.int32)
    low, high = look_up(neighbours(task.rho_edges), cell)
    u = pin(u.at[0].set(low + (u[0] * _RHO_BINS - cell) * (high - low)))
    values = paper_integrand(shared[0], shared[1], task.slot, task.mass_index, task.kjes, u)
    values = pin(values * (high - low) * _RHO_BINS)
    by_rho = histograms(cell[None], values[len(values) // 2] ** 2, _RHO_BINS)[0]
    return values.reshape(-1, _REPLICAS, _REPLICA_POINTS).sum(-1), (values**2).sum(-1), by_rho


def _sobol_block(shared: Any, item: tuple[_Task, Array]) -> tuple[Array, Array, Array]:
    u = warnock_points(item[0].key, item[1], DIMENSION, _REPLICAS, _REPLICA_POINTS, float)
    return _block(shared, item[0], pin(u.reshape(DIMENSION, -1)))


def _random_block(shared: Any, item: tuple[_Task, Array]) -> tuple[Array, Array, Array]:
    key = jax.random.fold_in(jax.random.key(item[0].key), item[1])
    return _block(shared, item[0], pin(jax.random.uniform(key, (DIMENSION, _BLOCK), minval=1e-16)))


def _rebin(edges: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Ten bins of rho that share the variance more evenly than these did."""
    wanted = np.sqrt(squares) + 1e-150
    cdf = np.concatenate([[0], np.cumsum(0.7 * wanted / wanted.mean() + 0.3)])
    return np.interp(np.linspace(0, cdf[-1], _RHO_BINS + 1), cdf, edges)


def _one_pass(
    model: Model, shared: Any, slots: Slots, events: int, mass_index: int, kjes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """One mass and these scales: values and variances per slot, and its convergence and points."""
    settings, size, owner = model.config.integration, len(slots.owner), slots.owner
    random = settings.method == "paper-random"
    edges = np.tile(np.linspace(0, 1, _RHO_BINS + 1), (size, 1))
    task = _Task(
        slots.data, slots.key, np.full(size, mass_index, np.int32), np.tile(kjes, (size, 1)), edges
    )
    sums, squares = np.zeros((size, len(kjes), _REPLICAS)), np.zeros((size, len(kjes)))
    blocks, active = np.zeros(size, int), np.ones(size, bool)
    while active.any():
        goal, by_rho = (
            np.where(active, np.maximum(2 * blocks, 2), blocks),
            np.zeros((size, _RHO_BINS)),
        )
        block_fn = _random_block if random else _sobol_block
        for row, parts in run_blocks(block_fn, shared, task, blocks, goal, float):
            for total, part in zip((sums, squares, by_rho), parts, strict=True):
                accumulate(total, row, part)
        for i in np.flatnonzero(active):
            edges[i] = _rebin(edges[i], by_rho[i])
        blocks, points = goal, goal[:, None] * _BLOCK
        mean = sums.sum(axis=-1) / points
        replicated = (sums * _REPLICAS / points[..., None]).var(axis=-1, ddof=1) / _REPLICAS
        variance = (squares / points - mean**2) / (points - 1) if random else replicated
        factor = slots.factor[:, None] * LEPTON_JETS.to_picobarn
        mean, variance = mean * factor, variance * factor**2
        best = np.arange(size), sum_rows(mean, owner, events).argmax(axis=1)[owner]
        value, error = mean[best], np.sqrt(variance[best])
        active = ~(error < _PRE_PRECISION * value) & (
            blocks * _BLOCK < min(_PRE_POINTS, settings.max_points)
        )
        largest = np.zeros(events)
        np.maximum.at(largest, owner, value)
        refining = np.bincount(owner, active, events)[owner] == 0
        unmet = (value >= _REFINED_SHARE * largest[owner]) & (error > settings.precision * value)
        active |= refining & unmet & (blocks * _BLOCK < settings.max_points)
    return mean, variance, ~unmet, blocks * _BLOCK


def paper_density(model: Model, slots: Slots, events: int) -> Integrals:
    """Integrate a batch, in float64 whatever ``integration.dtype`` says: the quartic needs it."""
    masses, scales = np.array(model.config.grid.mt_values), np.array(model.config.grid.kjes_values)
    factored = model.config.integration.method == "paper-factored"
    groups = [slice(None)] if factored else [slice(j, j + 1) for j in range(len(scales))]
    grids, variances = np.zeros((2, len(slots.owner), len(masses), len(scales)))
    missed, points = np.zeros(events), np.zeros(events)
    with jax.enable_x64(True):
        shared = on_device(model, LEPTON_JETS.tabulate, masses, scales, float)
        for i in range(len(masses) if len(slots.owner) else 0):
            for j in groups:
                grids[:, i, j], variances[:, i, j], met, spent = _one_pass(
                    model, shared, slots, events, i, scales[j]
                )
                missed += np.bincount(slots.owner, ~met, events)
                points += np.bincount(slots.owner, spent, events)
    total, variance = (
        sum_rows(a, slots.owner, events).reshape(events, -1) for a in (grids, variances)
    )
    peak = np.arange(events), total.argmax(axis=1)
    error = np.sqrt(variance[peak]) / np.maximum(total[peak], 1e-300)
    return assemble(grids, slots.owner, error, missed == 0, points.astype(int))._replace(
        slots=slots
    )


class Paper:
    """The integrator of ``integration.method``."""

    def integrate(
        self, process: Slotted, model: Model, events: Events, request: Request
    ) -> Integrals:
        if request.rows:
            method = model.config.integration.method
            raise InputError(f"integration.method = {method!r} takes no further parameters")
        return paper_density(model, process.slots(model, events), len(events))
