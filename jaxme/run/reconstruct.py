"""Reconstruct events chunk by chunk, on any workers."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import RegularGridInterpolator

from jaxme.checks import require_number
from jaxme.detector.events import Events
from jaxme.processes.reconstruction import Assumption
from jaxme.processes.repeats import labels_of
from jaxme.processes.theory import Theory
from jaxme.processes.weights import Arrays, join_columns
from jaxme.run.weights import Workers, prepare_job, run_all
from jaxme.run.workers import Job
from jaxme.settings.integration import Grid


def check_hypothesis(theory: Theory, mt: float, kjes: float) -> tuple[float, float]:
    """It must lie within the configured grid, on which sigma_obs is known."""
    masses, scales = theory.config.grid.mt_values, theory.config.grid.kjes_values
    return (
        require_number("mt, for this grid.mt,", mt, masses[0], masses[-1]),
        require_number("kjes, for this grid.kjes,", kjes, scales[0], scales[-1]),
    )


def _between(axes: tuple[tuple[float, ...], ...], sigma: np.ndarray, *point: float) -> np.ndarray:
    """sigma_obs by channel, interpolated linearly."""
    return RegularGridInterpolator(axes, np.moveaxis(sigma, 0, -1))([point])[0]


def reconstruct_events(
    job: Job, events: Events, mt: float, kjes: float, signal_fraction: float, workers: Workers
) -> Arrays:
    """The columns of every event, in order."""
    job, header = prepare_job(job, {}, workers)
    grid, sigma = job.theory.config.grid, header.normalisation
    signal = _between((grid.mt_values, grid.kjes_values), sigma.signal, mt, kjes)
    background = None
    if sigma.background is not None:
        background = _between((grid.kjes_values,), sigma.background, kjes)
    config = replace(job.theory.config, grid=Grid((mt, mt, 1.0), (kjes, kjes, 1.0)))
    theory = replace(job.theory, model=replace(job.theory.model, config=config))
    job = replace(job, theory=theory, assumption=Assumption(signal_fraction, signal, background))
    columns = join_columns([chunk.columns for chunk in run_all(job, events, workers)])
    labels = {k: v for k, v in labels_of(events).items() if k not in ("fingerprint", "lepton2_id")}
    return {"event": columns.pop("event"), **labels, **columns}
