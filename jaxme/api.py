"""The public functions: thin layers over the rest of the package."""

import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from jaxme.density.mixture import generate_mixture
from jaxme.density.model import Model, build_model
from jaxme.density.signal.differentiable import log_density_fn
from jaxme.density.weights import Weights, without_background
from jaxme.detector import fit as detector_fit
from jaxme.detector import parameters
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import CHANNELS, Events
from jaxme.errors import InputError
from jaxme.inference.calibration import Calibration
from jaxme.inference.combine import check_calibration, combine
from jaxme.inference.fit import check_constraint, check_masses, fit_batches
from jaxme.inference.result import Result
from jaxme.io import events as readers
from jaxme.io.calibration import load_calibration
from jaxme.io.config import load_config
from jaxme.io.lhapdf import read_pdf
from jaxme.io.weight_sets import open_weights
from jaxme.run.weights import ProgressFn, weights_in_memory, weights_to_file
from jaxme.run.workers import Job
from jaxme.settings import Config
from jaxme.settings.checks import require

ConfigSource = Config | str | PathLike[str]
CalibrationSource = Calibration | str | PathLike[str] | None
UserFn = Callable[..., Any] | None


def make_model(
    config: ConfigSource, transfer_fn: UserFn = None, matrix_element_fn: UserFn = None
) -> Model:
    """Load a configuration and its parton densities."""
    config = load_config(config)
    pdf = read_pdf(config.physics.pdf)
    return build_model(config, pdf, transfer_fn=transfer_fn, matrix_element_fn=matrix_element_fn)


def read_events(
    source: Any,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
) -> tuple[Events, CutFlow]:
    """The selected events and the cut flow.

    ``source`` is a path, a glob, ``Events``, a dict of arrays, a data frame, an awkward array, or
    a list of these. ``scale_jets`` multiplies the jets before the cuts.
    """
    return readers.read_events(
        source, load_config(config), scale_jets=scale_jets, max_events=max_events
    )


def _selected(source: Any, config: Config, **options: Any) -> Events:
    """Read and select for a function that returns no cut flow, so must report in another way."""
    events, flow = read_events(source, config, **options)
    for text in flow.warnings:
        logging.getLogger("jaxme").warning(text)
    return events


def compute_weights(
    source: Any,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    assignments: bool = False,
    transfer_fn: UserFn = None,
    matrix_element_fn: UserFn = None,
    jobs: int = 1,
    client: Any = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
) -> Weights:
    """Select and integrate, in memory.

    ``assignments`` keeps each jet assignment's density. The work goes to ``jobs`` processes, or
    to a Dask ``client``. ``progress_fn(done, total)`` is called as events finish.
    """
    job = Job(make_model(config, transfer_fn, matrix_element_fn), assignments, device)
    events = _selected(source, job.model.config, scale_jets=scale_jets, max_events=max_events)
    return weights_in_memory(job, events, jobs=jobs, client=client, progress_fn=progress_fn)


def write_weights(
    source: Any,
    output: str | PathLike[str],
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    shard: tuple[int, int] = (1, 1),
    overwrite: bool = False,
    assignments: bool = False,
    transfer_fn: UserFn = None,
    matrix_element_fn: UserFn = None,
    jobs: int = 1,
    client: Any = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
) -> CutFlow:
    """Like ``compute_weights``, to a file. If it is interrupted, the same call continues it.

    ``shard = (I, N)`` takes the I-th of N equal parts of the selected events.
    """
    job = Job(make_model(config, transfer_fn, matrix_element_fn), assignments, device)
    events, flow = read_events(
        source, job.model.config, scale_jets=scale_jets, max_events=max_events
    )
    items = source if isinstance(source, list | tuple) else [source]
    inputs = [str(item) if isinstance(item, str | PathLike) else "(in memory)" for item in items]
    provenance = {"inputs": inputs, "scale_jets": float(scale_jets), "warnings": flow.warnings}
    workers = {"jobs": jobs, "client": client, "progress_fn": progress_fn}
    weights_to_file(job, events, Path(output), provenance, shard, overwrite, **workers)
    return flow


def check_fit(
    config: Config, calibration: CalibrationSource, fixed_kjes: float | None, kjes_prior: Any
) -> Calibration | None:
    """Refuse a fit that cannot be done, before any time is spent on it; load its calibration."""
    check_masses(config.grid.mt_values)
    check_constraint(config.grid.kjes_values, fixed_kjes, kjes_prior)
    if calibration is None:
        return None
    loaded = calibration if isinstance(calibration, Calibration) else load_calibration(calibration)
    check_calibration(loaded, config)
    return loaded


def fit(
    weights: Any,
    *,
    calibration: CalibrationSource = None,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
    background: bool = True,
    max_events: int | None = None,
) -> Result:
    """Fit ``Weights``, or stream weight files given as a path, a glob or a list of them.

    ``kjes_prior`` is a Gaussian's (mean, width). ``background=False`` ignores a stored background.
    """
    files = None if isinstance(weights, Weights) else open_weights(weights)
    require(max_events is None or max_events > 0, "max_events", max_events, "positive")

    def batches(channel: int | None = None) -> Iterator[Weights]:
        room = max_events or sys.maxsize
        for batch in files.batches() if files else [weights]:
            batch, room = batch[:room] if room < len(batch) else batch, room - len(batch)
            batch = batch if background else without_background(batch)
            yield batch if channel is None else batch[batch.channel == channel]
            if room <= 0:
                return

    loaded = check_fit(next(batches()).config, calibration, fixed_kjes, kjes_prior)
    if loaded is None:
        result = fit_batches(batches, fixed_kjes=fixed_kjes, kjes_prior=kjes_prior)
    else:
        present = [i for i in range(len(CHANNELS)) if any(map(len, batches(i)))]
        if not present:
            raise InputError("there are no events to fit")
        fits = {CHANNELS[i]: fit_batches(partial(batches, i)) for i in present}
        result = combine(fits, loaded, fixed_kjes, kjes_prior)
    return replace(result, warnings=(*(files.warnings if files else ()), *result.warnings))


def measure(
    source: Any,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    calibration: CalibrationSource = None,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
    transfer_fn: UserFn = None,
    matrix_element_fn: UserFn = None,
    jobs: int = 1,
    client: Any = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
) -> Result:
    """Select, integrate and fit: ``compute_weights`` and then ``fit``."""
    job = Job(make_model(config, transfer_fn, matrix_element_fn), device=device)
    loaded = check_fit(job.model.config, calibration, fixed_kjes, kjes_prior)
    events, flow = read_events(
        source, job.model.config, scale_jets=scale_jets, max_events=max_events
    )
    weights = weights_in_memory(job, events, jobs=jobs, client=client, progress_fn=progress_fn)
    result = fit(weights, calibration=loaded, fixed_kjes=fixed_kjes, kjes_prior=kjes_prior)
    return replace(result, warnings=(*flow.warnings, *result.warnings))


def generate(
    events: int,
    config: ConfigSource = "tevatron",
    *,
    mt: float = 172.5,
    kjes: float = 1.0,
    signal_fraction: float = 1.0,
    seed: int = 0,
    transfer_fn: UserFn = None,
    matrix_element_fn: UserFn = None,
) -> Events:
    """Draw this many selected events, with their truth, from the configured model."""
    require(seed >= 0, "seed", seed, "zero or more")
    model = make_model(config, transfer_fn, matrix_element_fn)
    return generate_mixture(model, events, mt, kjes, signal_fraction, seed)


def fit_detector(source: Any, config: ConfigSource = "tevatron") -> Config:
    """``config`` with a detector learned from simulated events that have the truth columns."""
    config = load_config(config)
    return detector_fit.fit_detector(_selected(source, config), config)


def detector_parameters(config: ConfigSource = "tevatron") -> parameters.DetectorParameters:
    """The detector's numbers as a pytree of arrays, to pass to a ``signal_density_fn``."""
    return parameters.detector_parameters(load_config(config).detector)


def signal_density_fn(
    event: Events,
    config: ConfigSource = "tevatron",
    *,
    points: int = 2**16,
    transfer_fn: UserFn = None,
    matrix_element_fn: UserFn = None,
) -> Callable[..., Any]:
    """``fn(mt, kjes, detector=None)``, the ``log_signal`` of one selected event, for ``jax.grad``.

    It runs in JAX's default precision on about ``points`` fixed points.
    """
    return log_density_fn(make_model(config, transfer_fn, matrix_element_fn), event, points)
