"""A job at one (m_t, k), or on a few, in place of its grid."""

from dataclasses import replace

import numpy as np

from jaxme.checks import require_number
from jaxme.inference.space import make_spline, spline_weights
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Header, sigmas_of, with_sigmas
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


def on_other_grid(job: Job, header: Header, grid: Grid) -> tuple[Job, Header]:
    """A prepared job moved to ``grid``, with sigma_obs interpolated from the whole grid's."""
    sigmas, masses, scales = {}, np.array(grid.mt_values), np.array(grid.kjes_values)
    for name, sigma in sigmas_of(header).items():
        is_ratio = name.endswith("_variations")
        old = (is_ratio and job.theory.thinned) or job.theory.config.grid
        by_mass = spline_weights(make_spline(np.array(old.mt_values)), masses, np)
        by_scale = spline_weights(make_spline(np.array(old.kjes_values)), scales, np)
        sigmas[name] = (by_mass @ sigma if sigma.ndim == 3 + is_ratio else sigma) @ by_scale.T
    config = replace(job.theory.config, grid=grid)
    theory = replace(job.theory, model=replace(job.theory.model, config=config))
    header = with_sigmas(header._replace(config=config), sigmas)
    return replace(job, theory=theory, sigma=header.normalisation), header


def job_at(job: Job, events: int, mt: float, kjes: float, workers: Workers) -> tuple[Job, Header]:
    """The prepared job at one hypothesis."""
    grid = Grid((mt, mt, 1.0), (kjes, kjes, 1.0))
    return on_other_grid(*prepare_job(job, events, {}, workers), grid)
