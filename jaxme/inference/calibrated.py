"""What a calibration asks of a fit, and what it adds to the errors and the warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from jaxme.errors import InputError
from jaxme.inference.calibration import Calibration, holds_scale, response_of
from jaxme.inference.constraints import LABELS, Constraints
from jaxme.inference.estimate import Estimate
from jaxme.inference.response import at_fraction
from jaxme.inference.result import Result
from jaxme.inference.target import Target, calibrated_places
from jaxme.processes.identity import Identified, differences, doubts
from jaxme.settings.parameters import GRID_NAMES, SHOWER_PARAMETERS, Parameter

#: A fitted signal fraction this far, beyond its error, from the calibration's draws a warning.
_FRACTION_REACH = 0.1


def suited(calibration: Calibration, constraints: Constraints) -> Calibration:
    """Its ``held`` one, for weights without its shower parameters or with all at nominal values."""
    own = {name for name in calibration.names if name in SHOWER_PARAMETERS}
    moving = {parameter.name for parameter in constraints.parameters}
    is_absent = bool(own - moving - constraints.fixed.keys())
    return calibration.held if calibration.held and (is_absent or not own & moving) else calibration


def with_showers_as_calibrated(
    calibration: Calibration, constraints: Constraints
) -> tuple[Constraints, list[str]]:
    """A shower parameter that was not free then is not free now, unless the user says otherwise."""
    fixed, priors, warnings = dict(constraints.fixed), dict(constraints.priors), []
    for each in constraints.parameters:
        name = each.name
        if name not in SHOWER_PARAMETERS or name in {*calibration.names, *fixed, *priors}:
            continue
        if name in calibration.priors:
            priors[name] = calibration.priors[name]
        else:
            fixed[name] = calibration.fixed.get(name, each.nominal)
        treatment = Constraints(fixed, priors, ()).treatment(name)
        warnings.append(
            f"{name} is {treatment}, as it was in the calibration, so the mass depends on how well "
            "that is simulated. To leave it free, calibrate with weights that have it"
        )
    needed = tuple(p for p in constraints.parameters if fixed.get(p.name) != p.nominal)
    return Constraints(fixed, priors, needed), warnings


def at_fractions(calibration: Calibration, fits: Mapping[str, Result]) -> Calibration:
    """With each channel's response at the signal fraction of its own fit."""
    channels = dict(calibration.channels)
    for name, others in calibration.other_fractions.items():
        if name in fits:
            channels[name] = at_fraction([channels[name], *others], fits[name].signal_fraction)
    return replace(calibration, channels=channels, other_fractions={})


def check_calibration(
    calibration: Calibration, model: Identified, parameters: Sequence[Parameter]
) -> list[str]:
    """Refuse a calibration that was made for another model. Returns what could not be checked."""
    if keys := differences(calibration, model):
        raise InputError(
            f"the calibration was made for another model: they differ in {', '.join(keys)}. "
            "Make one for this configuration with 'jaxme calibrate'"
        )
    if len(model.config.grid.kjes_values) < 3:
        raise InputError("a calibrated fit needs at least 3 values in grid.kjes")
    present = [parameter.name for parameter in parameters]
    if absent := [name for name in calibration.names[2:] if name not in present]:
        raise InputError(
            f"the calibration was made with {' and '.join(absent)} free, so the weights must have "
            "that parameter too"
        )
    return [
        f"the calibration does not record its {what}, so make sure that they are those of this fit"
        for what in doubts(calibration, model)
    ]


def check_scale(calibration: Calibration, constraints: Constraints) -> None:
    """A calibration that holds k leaves it to the constraints, and must cover what they allow."""
    if not holds_scale(calibration):
        return
    if "kjes" not in constraints.fixed and constraints.priors["kjes"][1] == np.inf:
        raise InputError(
            "without a hadronic W a calibrated fit does not measure k_JES: fix it, or give a prior"
        )
    known = {k for response in calibration.channels.values() for k in response.truth[:, 1]}
    if len(known) == 1 and constraints.fixed.get("kjes") not in known:
        raise InputError(
            f"the calibration has samples at k = {min(known):g} only, so k_JES must be fixed "
            "there. Calibrate with samples at another k too"
        )


def as_calibrated(calibration: Calibration, constraints: Constraints) -> Constraints:
    """The constraints but for those on calibrated values, which are about the truth."""
    held = {"kjes": calibration.fixed["kjes"]} if holds_scale(calibration) else {}
    return constraints._replace(
        fixed=held | {k: v for k, v in constraints.fixed.items() if k not in calibration.names},
        priors={k: v for k, v in constraints.priors.items() if k not in calibration.names},
    )


def with_pull_widths(
    calibration: Calibration, target: Target, found: Estimate, sums: np.ndarray
) -> np.ndarray:
    """The covariance with each error multiplied by the pull width, as far as the events set it.

    A calibration of format version 1 measured its pulls against the likelihood's own errors. The
    sandwich has made that correction already.
    """
    if not calibration.sandwich:
        return found.covariance
    channels = np.flatnonzero(target.included)
    measured = [response_of(calibration, channel).pull_width for channel in channels]
    widths = np.ones(len(found.covariance))
    places = calibrated_places(calibration, target.space)
    widths[places] = np.average(measured, axis=0, weights=np.abs(sums[channels]))
    from_events = np.clip(np.diag(found.posterior.covariance @ found.information.sum(axis=0)), 0, 1)
    factors = 1 + (widths - 1) * from_events
    return found.covariance * np.outer(factors, factors)


def calibration_covariance(calibration: Calibration, target: Target, found: Estimate) -> np.ndarray:
    """What the uncertainty of the response does to the result.

    An error dR in one channel's response moves that channel's estimate by -slopes^-1 dR, and the
    result by C H_channel times that.
    """
    places = calibrated_places(calibration, target.space)
    total = np.zeros_like(found.covariance)
    for channel in np.flatnonzero(target.included):
        response = response_of(calibration, channel)
        lever = [1, *(np.asarray(found.posterior.mean)[places] - response.pivot)]
        moves = np.linalg.inv(response.slopes) @ np.kron(np.eye(len(places)), lever)
        passed = (found.posterior.covariance @ found.information[channel])[:, places] @ moves
        total += passed @ response.covariance @ passed.T
    return total


def warnings(
    calibration: Calibration, constraints: Constraints, result: Result, fits: Mapping[str, Result]
) -> list[str]:
    """The calibration's own, and where this fit is unlike its pseudo-experiments."""
    found = [f"calibration: {text}" for text in calibration.warnings]
    found += _treatments(calibration, constraints)
    found += dict.fromkeys(_outside(calibration, result, list(fits)))
    for name, fit in fits.items():
        expected = calibration.channels[name].signal_fraction
        if abs(fit.signal_fraction - expected) > _FRACTION_REACH + 2 * fit.signal_fraction_error:
            found.append(
                f"{name}: the fitted signal fraction is {fit.signal_fraction:.2f}, but was "
                f"{expected:.2f} in the calibration, which may not hold here"
            )
    return found


def _treatments(calibration: Calibration, constraints: Constraints) -> Iterator[str]:
    """A parameter that is not calibrated must be treated as it was then."""
    then = Constraints(dict(calibration.fixed), dict(calibration.priors), ())
    moving = {parameter.name for parameter in constraints.parameters}
    for name in sorted({*moving, *then.fixed, *then.priors} - {*calibration.names}):
        nominal = "at its nominal value"
        now = constraints.treatment(name) if name in moving else nominal
        before = then.treatment(name) if name in {*then.fixed, *then.priors} else nominal
        if now != before:
            yield (
                f"{name} is {now} here, but was {before} in the calibration, which therefore "
                "does not cover it"
            )


def _outside(calibration: Calibration, result: Result, channels: Sequence[str]) -> Iterator[str]:
    fitted = {name: (each["value"], each["error"]) for name, each in result.parameters.items()}
    fitted |= {
        name: (getattr(result, name), getattr(result, f"{name}_error")) for name in GRID_NAMES
    }
    for channel in channels:
        truth = calibration.channels[channel].truth
        for name, known in zip(calibration.names, truth.T, strict=True):
            value, error = fitted[name]
            is_inside = known.min() - 2 * error <= value <= known.max() + 2 * error
            if not is_inside and name not in SHOWER_PARAMETERS:
                yield (
                    f"{LABELS.get(name, name)} = {value:.4g} is outside the calibrated range, "
                    f"{known.min():g} to {known.max():g}"
                )
