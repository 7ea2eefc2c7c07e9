"""A job at one (m_t, k), or on a few, in place of its grid."""

from dataclasses import replace

import numpy as np

from jaxme.checks import require_number
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Header, Normalisation, sigmas_of
from jaxme.run.weights import Workers, prepare_job
from jaxme.run.workers import Job
from jaxme.settings.integration import Grid


def check_hypothesis(theory: BoundTheory, mt: float, kjes: float) -> tuple[float, float]:
    """It must lie within the configured grid, on which sigma_obs is known."""
    masses, scales = theory.config.grid.mt_values, theory.config.grid.kjes_values
    return (
        require_number("mt, for this grid.mt,", mt, masses[0], masses[-1]),
        require_number("kjes, for this grid.kjes,", kjes, scales[0], scales[-1]),
    )


def _shares(axis: tuple[float, ...], value: float) -> np.ndarray:
    """(1, axis): the weights of a linear interpolation."""
    return np.array([[np.interp(value, axis, unit) for unit in np.eye(len(axis))]])


def on_other_grid(
    job: Job, header: Header, grid: Grid, by_mass: np.ndarray, by_scale: np.ndarray
) -> tuple[Job, Header]:
    """A prepared job moved to ``grid``. The two matrices take sigma_obs there from the old axes."""
    sigmas = {}
    for name, sigma in sigmas_of(header).items():
        has_masses = sigma.ndim == 3 + name.endswith("_variations")
        sigmas[name] = (by_mass @ sigma if has_masses else sigma) @ by_scale.T
    moved = Normalisation(sigmas.pop("signal"), sigmas.pop("background", None))
    config = replace(job.theory.config, grid=grid)
    theory = replace(job.theory, model=replace(job.theory.model, config=config))
    header = header._replace(config=config, normalisation=moved, further_sigma=sigmas)
    return replace(job, theory=theory, sigma=moved), header


def job_at(job: Job, events: int, mt: float, kjes: float, workers: Workers) -> tuple[Job, Header]:
    """The prepared job, with sigma_obs interpolated from the whole grid's."""
    job, header = prepare_job(job, events, {}, workers)
    grid = job.theory.config.grid
    shares = _shares(grid.mt_values, mt), _shares(grid.kjes_values, kjes)
    return on_other_grid(job, header, Grid((mt, mt, 1.0), (kjes, kjes, 1.0)), *shares)
