"""The outcome of a fit."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from jaxme.inference.projection import Posterior


@dataclass(frozen=True)
class Result:
    """Means and standard deviations of the likelihood. The errors are statistical.

    A calibrated result keeps the uncalibrated fit of each channel in ``channels``, and the
    uncertainty of the calibration itself in the two ``*_calibration_error`` fields.
    """

    mt: float
    mt_error: float
    kjes: float
    kjes_error: float
    correlation: float
    signal_fraction: float
    signal_fraction_error: float
    events_used: int
    calibrated: bool = False
    mt_calibration_error: float | None = None
    kjes_calibration_error: float | None = None
    warnings: tuple[str, ...] = ()
    channels: dict[str, "Result"] = field(default_factory=dict, repr=False)
    #: For plots; not part of the stable interface.
    _posterior: Posterior | None = field(default=None, repr=False, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The fields in types that JSON can hold."""
        plain = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        channels = {name: result.as_dict() for name, result in self.channels.items()}
        return {**plain, "warnings": list(self.warnings), "channels": channels}

    def __str__(self) -> str:
        def line(name: str, value: float, error: float, other: float | None, digits: int) -> str:
            text = f"{name:<16} {value:.{digits}f} +- {error:.{digits}f} (stat)"
            text = text if error else f"{name:<16} {value:.{digits}f} (fixed)"
            return text + (f" +- {other:.{digits}f} (calibration)" if other else "")

        return "\n".join(
            [
                line("m_t", self.mt, self.mt_error, self.mt_calibration_error, 2) + " GeV",
                line("k_JES", self.kjes, self.kjes_error, self.kjes_calibration_error, 4),
                f"{'correlation':<16} {self.correlation:.2f}",
                line("signal fraction", self.signal_fraction, self.signal_fraction_error, None, 3),
                f"{'events':<16} {self.events_used}",
                f"{'calibrated':<16} {'yes' if self.calibrated else 'no'}",
            ]
        )


def moments(mean: Any, covariance: Any) -> dict[str, Any]:
    """The first five fields of ``Result``."""
    errors = np.sqrt(np.maximum(np.diag(covariance), 0))
    return {
        "mt": float(mean[0]),
        "mt_error": float(errors[0]),
        "kjes": float(mean[1]),
        "kjes_error": float(errors[1]),
        "correlation": float(covariance[0, 1] / errors.prod()) if errors.all() else 0.0,
    }


def covariance_of(result: Result) -> np.ndarray:
    """The covariance of (m_t, k)."""
    errors = np.array([result.mt_error, result.kjes_error])
    return np.outer(errors, errors) * np.array([[1, result.correlation], [result.correlation, 1]])
