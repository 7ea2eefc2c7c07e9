"""The public functions: thin layers over the rest of the package."""

import logging
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from jaxme.density.mixture import generate_mixture
from jaxme.density.model import Model, build_model
from jaxme.density.signal.differentiable import log_density_fn
from jaxme.density.weights import Weights, repeat_warnings, without_background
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
from jaxme.run.devices import on_device, with_float64
from jaxme.run.weights import ProgressFn, Workers, weights_in_memory, weights_to_file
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
    events, flow = readers.read_events(source, config, **options)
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
    events = _selected(
        source, job.model.config, scale_jets=scale_jets, max_events=max_events, to_integrate=True
    )
    return weights_in_memory(job, events, Workers(jobs, client, progress_fn))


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
    events, flow = readers.read_events(
        source, job.model.config, scale_jets=scale_jets, max_events=max_events, to_integrate=True
    )
    items = source if isinstance(source, list | tuple) else [source]
    inputs = [str(item) if isinstance(item, str | PathLike) else "(in memory)" for item in items]
    provenance = {"inputs": inputs, "scale_jets": float(scale_jets), "warnings": flow.warnings}
    workers = Workers(jobs, client, progress_fn)
    for text in weights_to_file(job, events, Path(output), provenance, shard, overwrite, workers):
        flow.note(text)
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
    device: str | None = None,
) -> Result:
    """Fit ``Weights``, or stream weight files given as a path, a glob or a list of them.

    ``kjes_prior`` is a Gaussian's (mean, width). ``background=False`` ignores a stored background.
    The fit runs on ``device``, but in float64, so on the CPU in place of a TPU.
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
    with on_device(with_float64(device)):
        if loaded is None:
            result = fit_batches(batches, fixed_kjes=fixed_kjes, kjes_prior=kjes_prior)
        else:
            present = [i for i in range(len(CHANNELS)) if any(map(len, batches(i)))]
            if not present:
                raise InputError("there are no events to fit")
            fits = {CHANNELS[i]: fit_batches(partial(batches, i)) for i in present}
            result = combine(fits, loaded, fixed_kjes, kjes_prior)
    return _warned(result, [*(files.warnings if files else ()), *repeat_warnings(batches())])


def _warned(result: Result, earlier: list[str]) -> Result:
    """The result with the warnings of earlier steps before its own, each once."""
    return replace(result, warnings=tuple(dict.fromkeys([*earlier, *result.warnings])))


class Measurement(NamedTuple):
    """A result, with what the command line also shows."""

    result: Result
    weights: Weights
    cut_flow: CutFlow


def run_measurement(
    job: Job, source: Any, reading: dict[str, Any], fitting: dict[str, Any], workers: Workers
) -> Measurement:
    """Select, integrate and fit, with these keywords for ``read_events`` and for ``fit``."""
    config = job.model.config
    fitting = fitting | {"calibration": check_fit(config, **fitting)}
    events, flow = readers.read_events(source, config, **reading, to_integrate=True)
    logging.getLogger("jaxme").info("selected %d of %d events", flow.selected, flow.read)
    weights = weights_in_memory(job, events, workers)
    result = fit(weights, **fitting, device=workers.own_device(job.device))
    return Measurement(_warned(result, flow.warnings), weights, flow)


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
    reading = {"scale_jets": scale_jets, "max_events": max_events}
    fitting = {"calibration": calibration, "fixed_kjes": fixed_kjes, "kjes_prior": kjes_prior}
    return run_measurement(job, source, reading, fitting, Workers(jobs, client, progress_fn)).result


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
    from jaxme.detector import fit as detector_fit  # Nothing else waits for optax to be imported.

    config = load_config(config)
    events = _selected(source, config)
    with on_device(with_float64(None)):
        return detector_fit.fit_detector(events, config)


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
