"""The vegas package driving the compiled integrand of the paper's last algorithm."""

import time

import jax
import numpy as np
import vegas

from jaxme.processes.assignments import slots_of
from jaxme.processes.production import on_device
from jaxme.reactions.paper.integrand import DIMENSION, paper_integrand
from jaxme.reactions.top_pairs import LEPTON_JETS
from jaxme.tuning import compiler_options

#: Tried in turn; the benchmark reports the fastest at equal true error.
SETTINGS = (
    {"neval": 16384, "alpha": 0.5, "beta": 0.75},
    {"neval": 16384, "alpha": 0.2, "beta": 0.0},
)
_BLOCK = 2048


def _evaluate(shared, slot, u):
    return paper_integrand(*shared, slot, 0, shared[1].kjes, u)


_kernel = jax.jit(_evaluate, compiler_options=compiler_options("cpu"))


def _integrand(shared, slot, factor, middle):
    slot = jax.device_put(slot)

    @vegas.rbatchintegrand
    def values(u):
        padded = np.pad(np.clip(u, 1e-12, 1 - 1e-12), ((0, 0), (0, -u.shape[1] % _BLOCK)), "edge")
        parts = [
            _kernel(shared, slot, part) for part in np.split(padded, padded.shape[1] // _BLOCK, 1)
        ]
        result = np.concatenate(parts, axis=1)[:, : u.shape[1]] * factor
        return np.roll(result, -middle, axis=0)  # vegas adapts to the first component

    return values


def integrate(model, events, settings, precision, max_points):
    """ln density at the grid's one mass and middle k, and the CPU seconds that went to adapting.

    It follows the paper's rule: a short run for every assignment, then those within 2% of the
    largest to the precision. The map is frozen for the final run, which keeps it unbiased.
    """
    grid, rng = model.config.grid, np.random.default_rng(0)
    slots, totals, adapting = slots_of(LEPTON_JETS.response(model), events), [], 0.0
    with jax.enable_x64(True):
        shared, middle = (
            on_device(model, LEPTON_JETS.tabulate, grid.mt_values, grid.kjes_values, float),
            len(grid.kjes_values) // 2,
        )
        for event in range(len(events)):
            start, jobs = time.process_time(), []
            for row in np.flatnonzero(slots.owner == event):
                slot = jax.tree.map(lambda array, row=row: array[row], slots.data)
                fn = _integrand(shared, slot, slots.factor[row], middle)
                driver = vegas.Integrator(
                    [[0, 1]] * DIMENSION,
                    correlate_integrals=False,
                    ran_array_generator=rng.random,
                    **settings,
                )
                driver(fn, nitn=3, neval=4096)
                jobs.append((driver, fn, driver(fn, nitn=1, neval=4096, adapt=False)[0].mean))
            adapting += time.process_time() - start
            largest, total = max(job[2] for job in jobs), 0.0
            for driver, fn, value in jobs:
                if value >= 0.02 * largest:
                    start = time.process_time()
                    driver(fn, nitn=6, neval=settings["neval"])
                    adapting += time.process_time() - start
                    value = _refine(driver, fn, settings["neval"], precision, max_points)
                total += value
            totals.append(total * LEPTON_JETS.to_picobarn)
    return np.log(totals), adapting


def _refine(driver, fn, neval, precision, max_points):
    """Runs of growing size, averaged by size, until the precision or the limit is reached."""
    total, variance, points = 0.0, 0.0, 0
    while True:
        size = min(max(neval, points // 2), 2**18)
        result = driver(fn, nitn=1, neval=size, adapt=False)[0]
        total, variance, points = (
            total + size * result.mean,
            variance + (size * result.sdev) ** 2,
            points + size,
        )
        if np.sqrt(variance) < precision * total or points >= max_points:
            return total / points
