"""Fitting weights."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, NamedTuple, TypedDict

from jaxme.api.models import ConfigSource, Parameters, Square, Theory, load_theory
from jaxme.api.weights import select_for_run
from jaxme.checks import require_flag, require_whole
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.model import TransferFn
from jaxme.errors import InputError
from jaxme.inference.calibrated import (
    check_calibration,
    check_scale,
    suited,
    with_showers_as_calibrated,
)
from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import Constraints, assumes_scale, check_constraints
from jaxme.inference.fit import fit_batches
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.result import Result
from jaxme.inference.sample import BatchesFn
from jaxme.inference.verdict import NOT_CALIBRATED, judged_fit
from jaxme.io.calibration import load_calibration
from jaxme.io.events.sources import EventSource
from jaxme.io.weight_sets import WeightSource, open_weights
from jaxme.processes.interface import Process
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Weights, without_background
from jaxme.run.devices import on_device, with_float64
from jaxme.run.weights import ProgressFn, Workers, make_workers, weights_in_memory
from jaxme.run.workers import Job
from jaxme.settings.parameters import SHOWER_PARAMETERS

if TYPE_CHECKING:
    from distributed import Client

CalibrationSource = Calibration | str | PathLike[str] | None
Fixed = Mapping[str, float] | None
Priors = Mapping[str, tuple[float, float]] | None
_SCALE_ASSUMED = (
    "without a hadronic W, k_JES is not measured. It was fixed at 1 and its uncertainty is not in "
    "the error. Give --kjes-prior MEAN WIDTH or --fix-kjes K"
)


class Fitting(TypedDict):
    """The arguments of ``fit`` that say what is known beforehand."""

    calibration: CalibrationSource
    fixed_kjes: float | None
    kjes_prior: tuple[float, float] | None
    fixed: Fixed
    priors: Priors


class _Plan(NamedTuple):
    constraints: Constraints
    calibration: Calibration | None
    warnings: list[str]


def _plan(model: Weights | BoundTheory, fitting: Fitting) -> _Plan:
    """Refuse a fit that cannot be done, before any time is spent on it."""
    constraints = check_constraints(
        model.config,
        model.parameters,
        fitting["fixed"],
        fitting["priors"],
        fitting["fixed_kjes"],
        fitting["kjes_prior"],
    )
    given = [*(fitting["fixed"] or ()), *(fitting["priors"] or ())]
    if fitting["fixed_kjes"] is not None or fitting["kjes_prior"] is not None:
        given.append("kjes")
    warnings = [_SCALE_ASSUMED] if assumes_scale(model.config, given) else []
    if fitting["calibration"] is None:
        return _Plan(constraints, None, warnings)
    calibration = suited(load_calibration(fitting["calibration"]), constraints)
    constraints, held = with_showers_as_calibrated(calibration, constraints)
    warnings += held
    warnings += check_calibration(calibration, model, model.parameters)
    check_scale(calibration, constraints)
    return _Plan(constraints, calibration, warnings)


def _prepare(
    weights: WeightSource, fitting: Fitting, background: bool, max_events: int | None
) -> tuple[BatchesFn, _Plan]:
    parts = open_weights(weights)
    background = require_flag("background", background)
    most = sys.maxsize if max_events is None else require_whole("max_events", max_events, 1)

    def batches_fn() -> Iterator[Weights]:
        room = most
        for batch in parts.batches():
            yield batch[:room] if background else without_background(batch[:room])
            room -= len(batch)
            if room <= 0:
                return

    plan = _plan(next(batches_fn()), fitting)
    warnings = [*parts.warnings, *repeat_warnings(batches_fn()), *plan.warnings]
    return batches_fn, plan._replace(warnings=warnings)


def fit(
    weights: WeightSource,
    *,
    calibration: CalibrationSource = None,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
    background: bool = True,
    max_events: int | None = None,
    device: str | None = None,
    fixed: Fixed = None,
    priors: Priors = None,
) -> Result:
    """Fit m_t, k, the weights' further parameters, and each channel's fractions f.

        ln L = sum over events of w ln (sum over processes of f_j P_j)

    Args:
        weights: ``Weights``, a weight file, a glob, or a list of these. Files are streamed.
        calibration: A ``Calibration``, its file, or the name of a shipped one. It is not applied
            to events that are unlike its simulation, or far outside its range.
        fixed_kjes, kjes_prior: The same as an entry "kjes" in ``fixed`` or ``priors``.
        background: False ignores the stored background density.
        max_events: Use only the first so many.
        device: Where to compute. The fit is in float64, so the CPU stands in for a TPU.
        fixed: Values to hold, by name.
        priors: The (mean, width) of Gaussian priors, by name.

    >>> result = jaxme.fit("weights.parquet", fixed={"kjes": 1.0})
    >>> result.kjes, result.kjes_error
    (1.0, 0.0)
    """
    fitting = Fitting(
        calibration=calibration,
        fixed_kjes=fixed_kjes,
        kjes_prior=kjes_prior,
        fixed=fixed,
        priors=priors,
    )
    batches_fn, plan = _prepare(weights, fitting, background, max_events)
    with on_device(with_float64(device)):
        result = judged_fit(batches_fn, plan.constraints, plan.calibration)
    return replace(result, warnings=tuple(dict.fromkeys([*plan.warnings, *result.warnings])))


def likelihood(
    weights: WeightSource,
    *,
    calibration: CalibrationSource = None,
    background: bool = True,
    fixed: Fixed = None,
    priors: Priors = None,
) -> Likelihood:
    """-ln L as a pure function of the free parameters, for ``jax.grad``, optax or iminuit.

    Args:
        weights, calibration, background, fixed, priors: As for ``fit``. A calibration that
            does not hold for these events is refused.

    >>> nll = jaxme.likelihood("weights.parquet", fixed={"kjes": 1.0})
    >>> nll.names, nll.limits
    (('mt',), {'mt': (160.0, 184.0)})
    """
    fitting = Fitting(
        calibration=calibration, fixed_kjes=None, kjes_prior=None, fixed=fixed, priors=priors
    )
    batches_fn, plan = _prepare(weights, fitting, background, None)
    with on_device(with_float64(None)):
        if plan.calibration is None:
            result = fit_batches(batches_fn, plan.constraints)
        elif not (result := judged_fit(batches_fn, plan.constraints, plan.calibration)).calibrated:
            raise InputError(next(text for text in result.warnings if NOT_CALIBRATED in text))
    assert result._likelihood is not None
    warnings = tuple(dict.fromkeys([*plan.warnings, *result.warnings]))
    return replace(result._likelihood, warnings=warnings)


class Measurement(NamedTuple):
    """A result, with what the command line also shows."""

    result: Result
    weights: Weights
    cut_flow: CutFlow


def run_measurement(
    job: Job,
    source: EventSource,
    scale_jets: float,
    max_events: int | None,
    fitting: Fitting,
    workers: Workers,
) -> Measurement:
    """Select, integrate and fit."""
    plan = _plan(job.theory, fitting)
    # A shower parameter that stays at its nominal value needs no integrals.
    needed = {each.name for each in plan.constraints.parameters}
    idle = set(SHOWER_PARAMETERS) - needed - set(plan.calibration.names if plan.calibration else ())
    job = replace(job, theory=job.theory.without(idle))
    held = {name: value for name, value in plan.constraints.fixed.items() if name in idle}
    fitting = {**fitting, "fixed": {**(fitting["fixed"] or {}), **held}}

    events, flow, provenance = select_for_run(source, job.theory.config, scale_jets, max_events)
    logging.getLogger("jaxme").info("selected %d of %d events", flow.selected, flow.read)
    weights = weights_in_memory(job, events, provenance, workers)
    result = fit(weights, **fitting, device=workers.own_device(job.device))
    warnings = tuple(dict.fromkeys([*plan.warnings, *result.warnings]))
    return Measurement(replace(result, warnings=warnings), weights, flow)


def measure(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    calibration: CalibrationSource = None,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: Square = None,
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
    parameters: Parameters = (),
    processes: Sequence[Process] = (),
    fixed: Fixed = None,
    priors: Priors = None,
    theory: Theory | None = None,
) -> Result:
    """Select, integrate and fit.

    Args:
        calibration, fixed_kjes, kjes_prior, fixed, priors: As for ``fit``.
        The others: As for ``compute_weights``.

    >>> jaxme.measure("events.parquet", max_events=5, calibration="tevatron").calibrated
    True
    """
    bound = load_theory(
        config,
        theory,
        transfer_fn=transfer_fn,
        matrix_element_fn=matrix_element_fn,
        parameters=parameters,
        processes=processes,
    )
    fitting = Fitting(
        calibration=calibration,
        fixed_kjes=fixed_kjes,
        kjes_prior=kjes_prior,
        fixed=fixed,
        priors=priors,
    )
    workers = make_workers(jobs, client, progress_fn)
    job = Job(bound, device=device)
    return run_measurement(job, source, scale_jets, max_events, fitting, workers).result
