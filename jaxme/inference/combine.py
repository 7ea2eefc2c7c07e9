"""Apply a calibration to each channel's fit, and combine the channels."""

from typing import Any

import numpy as np

from jaxme.errors import InputError
from jaxme.inference.calibration import PIVOT, Calibration, Response, undo
from jaxme.inference.projection import FINE_POINTS, Posterior
from jaxme.inference.result import Result, covariance_of, moments
from jaxme.settings import Config, model_differences

#: A fitted signal fraction this far, beyond its error, from the calibration's draws a warning.
_FRACTION_REACH = 0.1


def check_calibration(calibration: Calibration, config: Config) -> None:
    """Refuse a calibration that was made for another model."""
    if keys := model_differences(calibration.config, config):
        raise InputError(
            "the calibration was made for another configuration: they differ in "
            f"{', '.join(keys)}. Make one for this configuration with 'jaxme calibrate'"
        )
    if len(config.grid.kjes_values) < 3:
        raise InputError("a calibrated fit needs at least 3 values in grid.kjes")


def combine(
    fits: dict[str, Result],
    calibration: Calibration,
    fixed_kjes: float | None,
    kjes_prior: tuple[float, float] | None,
) -> Result:
    """Calibrate the channels' unconstrained fits and average them as Gaussians.

    A fixed k or a prior is a statement about the true k, so it is applied last.
    """
    values, precisions, systematics, warnings = [], [], [], []
    for name, fit in fits.items():
        response = calibration.channels[name]
        value, covariance = undo(response, np.array([fit.mt, fit.kjes]), covariance_of(fit))
        lever = np.linalg.inv(response.slopes) @ np.kron(np.eye(2), [1, *(value - PIVOT)])
        values.append(value)
        precisions.append(np.linalg.inv(covariance))
        systematics.append(lever @ response.covariance @ lever.T)
        warnings += [
            f"{name}: {text}" for text in (*fit.warnings, *_range_warnings(response, fit, value))
        ]
    covariance = np.linalg.inv(sum(precisions))
    shares = [covariance @ precision for precision in precisions]
    mean: Any = sum(share @ value for share, value in zip(shares, values, strict=True))
    systematic: Any = sum(
        share @ own @ share.T for share, own in zip(shares, systematics, strict=True)
    )
    if (constraint := kjes_prior if fixed_kjes is None else (fixed_kjes, 0.0)) is not None:
        gain = covariance[:, 1] / (covariance[1, 1] + constraint[1] ** 2)
        keep = np.eye(2) - np.outer(gain, [0, 1])
        mean = keep @ mean + gain * constraint[0]
        covariance, systematic = keep @ covariance, keep @ systematic @ keep.T
    counts = np.array([fit.events_used for fit in fits.values()])
    fractions = np.array(
        [(fit.signal_fraction, fit.signal_fraction_error) for fit in fits.values()]
    )
    return Result(
        **moments(mean, covariance),
        signal_fraction=float(counts @ fractions[:, 0] / counts.sum()),
        signal_fraction_error=float(np.linalg.norm(counts * fractions[:, 1]) / counts.sum()),
        events_used=int(counts.sum()),
        calibrated=True,
        mt_calibration_error=float(np.sqrt(systematic[0, 0])),
        kjes_calibration_error=float(np.sqrt(systematic[1, 1])),
        warnings=tuple(warnings),
        channels=fits,
        _posterior=_gaussian(mean, covariance),
    )


def _range_warnings(response: Response, fit: Result, value: np.ndarray) -> list[str]:
    found, errors = [], (fit.mt_error, fit.kjes_error)
    for name, x, error, known in zip(
        ("m_t", "k_JES"), value, errors, response.truth.T, strict=True
    ):
        if not known.min() - 2 * error <= x <= known.max() + 2 * error:
            found.append(
                f"{name} = {x:.4g} is outside the calibrated range, "
                f"{known.min():g} to {known.max():g}"
            )
    if (
        abs(fit.signal_fraction - response.signal_fraction)
        > _FRACTION_REACH + 2 * fit.signal_fraction_error
    ):
        found.append(
            f"the fitted signal fraction is {fit.signal_fraction:.2f}, but was "
            f"{response.signal_fraction:.2f} in the calibration, which may not hold here"
        )
    return found


def _gaussian(mean: np.ndarray, covariance: np.ndarray) -> Posterior:
    """The combined likelihood, for plots."""
    errors, pulls = np.sqrt(np.maximum(np.diag(covariance), 0)), np.linspace(-6, 6, FINE_POINTS)
    rho, bell = moments(mean, covariance)["correlation"], np.exp(-0.5 * pulls**2)
    log = -0.5 * (pulls[:, None] ** 2 + pulls**2 - 2 * rho * np.outer(pulls, pulls)) / (1 - rho**2)
    parts: Any = (
        *(mean[:, None] + np.outer(errors, pulls)),
        log,
        (bell, bell),
        mean,
        covariance,
        0 * mean,
    )
    return Posterior(*parts)
