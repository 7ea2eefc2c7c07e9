"""Fit m_t, k, the parameters and the fractions to weights that arrive in batches."""

from dataclasses import replace

import jax
import numpy as np

from jaxme.inference import calibrated
from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import Constraints
from jaxme.inference.estimate import Estimate, estimate
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.projection import EDGE
from jaxme.inference.result import Result
from jaxme.inference.sample import BatchesFn, Sample, maximise
from jaxme.inference.space import interpolate
from jaxme.inference.target import Target, calibrated_target, plain_target
from jaxme.processes.weights import keeping


def _likelihood(target: Target, found: Estimate, constraints: Constraints) -> Likelihood:
    space, start = target.space, np.asarray(found.posterior.mean)
    values = target.values - interpolate(space, target.values, start[None])
    free = tuple(name for name in space.names if name not in constraints.fixed)
    return Likelihood(space, values, constraints.bounds(space.names, space.ranges), start, free)


def fit_batches(
    batches_fn: BatchesFn, constraints: Constraints, calibration: Calibration | None = None
) -> Result:
    """Fit the events of ``batches_fn()``, which is called once for each pass over them."""
    needed = [each.name for each in constraints.parameters]
    needed += calibration.names if calibration else ()
    with jax.enable_x64(True):
        sample = Sample(lambda: (keeping(weights, needed) for weights in batches_fn()))
        surfaces, present = maximise(sample), np.flatnonzero(sample.counts).tolist()

        def plain_fit(chosen: list[int], given: Constraints) -> Result:
            target = plain_target(surfaces, chosen)
            return _result(sample, target, estimate(sample, surfaces, target, given), given)

        if calibration is None:
            result = plain_fit(present, constraints)
            return replace(result, warnings=(*sample.warnings(), *result.warnings))

        # A channel's own fit is what the calibration calls fitted, so it has the same constraints.
        own = calibrated.as_calibrated(calibration, constraints)
        channels = {sample.channels[each]: plain_fit([each], own) for each in present}
        calibration = calibrated.at_fractions(calibration, channels)
        target = calibrated_target(surfaces, present, calibration, constraints)
        found = estimate(sample, surfaces, target, constraints)

    covariance = calibrated.with_pull_widths(calibration, target, found, sample.sums)
    result = _result(sample, target, found._replace(covariance=covariance), constraints)
    errors = np.sqrt(np.diag(calibrated.calibration_covariance(calibration, target, found)))
    for name, error in zip(target.space.names[2:], errors[2:], strict=True):
        result.parameters[name]["calibration_error"] = float(error)
    doubts = calibrated.warnings(calibration, constraints, result, channels)
    return replace(
        result,
        calibrated=True,
        mt_calibration_error=float(errors[0]),
        kjes_calibration_error=float(errors[1]),
        channels=channels,
        warnings=(*sample.warnings(), *result.warnings, *doubts),
    )


def _result(sample: Sample, target: Target, found: Estimate, constraints: Constraints) -> Result:
    names = target.space.names
    mean = np.asarray(found.posterior.mean).tolist()
    errors = np.sqrt(np.maximum(np.diag(found.covariance), 0)).tolist()
    parameters = {
        name: {"value": value, "error": 0.0}
        for name, value in constraints.fixed.items()
        if name not in names
    }
    for i, parameter in enumerate(target.space.parameters, 2):
        span = {"low": parameter.low, "high": parameter.high}
        parameters[parameter.name] = {"value": mean[i], "error": errors[i], **span}
    both = errors[0] * errors[1]
    return Result(
        mt=mean[0],
        mt_error=errors[0],
        kjes=mean[1],
        kjes_error=errors[1],
        correlation=float(found.covariance[0, 1] / both) if both else 0.0,
        signal_fraction=round(found.signal_fraction, 8),
        signal_fraction_error=round(found.signal_fraction_error, 8),
        events_used=int(target.included @ sample.counts),
        warnings=tuple(found.warnings),
        parameters=parameters,
        converged=found.converged,
        at_edge=bool((found.posterior.edges > EDGE).any()),
        fractions={
            sample.channels[c]: dict(
                zip(sample.processes, found.fractions[c].round(8).tolist(), strict=True)
            )
            for c in np.flatnonzero(target.included)
        },
        covariance={
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, found.covariance.tolist(), strict=True)
        },
        interpolation_error=dict(zip(names, found.interpolation_error.tolist(), strict=True)),
        _posterior=found.posterior,
        _likelihood=_likelihood(target, found, constraints),
    )
