"""The outcome of a fit."""

from copy import deepcopy
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.inference.likelihood import Likelihood
from jaxme.inference.projection import Posterior
from jaxme.settings.selection import events_of


@dataclass(frozen=True, repr=False)
class Result:
    """Means of the likelihood, with statistical errors from the sandwich covariance.

    Attributes:
        parameters: For each further one its ``value`` and ``error``, and the ``low`` and ``high``
            of its range. The error is 0 for one that is fixed.
        converged: False means that the numbers cannot be trusted; the warnings say why.
        at_edge: Whether the likelihood reaches the end of a range, which truncates it.
        fractions: By channel and process. ``signal_fraction`` is their mean over the channels.
        covariance: By two names, among mt, kjes and the parameters.
        interpolation_error: By name, how far the spacing of the nodes may move the value.
        model_fit: How well the events agree with the calibration's simulation, or else with the
            model: its ``p_value``, whether it ``agrees``, and the ``pulls`` by quantity.
        channels: If calibrated, each channel's own fit without the calibration.
        mt_calibration_error, kjes_calibration_error: If calibrated, what its uncertainty adds.

    ``print`` shows the numbers and the warnings.

    >>> result = jaxme.fit("weights.parquet")
    >>> result.events_used, result.converged, sorted(result.fractions["muon"])
    (8, True, ['background', 'signal'])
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
    channels: dict[str, "Result"] = field(default_factory=dict)
    #: For plots; not part of the stable interface.
    _posterior: Posterior | None = field(default=None, compare=False)
    parameters: dict[str, dict[str, float]] = field(default_factory=dict)
    converged: bool = True
    at_edge: bool = False
    fractions: dict[str, dict[str, float]] = field(default_factory=dict)
    covariance: dict[str, dict[str, float]] = field(default_factory=dict)
    interpolation_error: dict[str, float] = field(default_factory=dict)
    model_fit: dict[str, Any] = field(default_factory=dict)
    _likelihood: Likelihood | None = field(default=None, compare=False)

    def as_dict(self) -> dict[str, Any]:
        """The fields in types that JSON can hold."""
        names = (f.name for f in fields(self) if f.compare and f.name != "channels")
        plain = {name: deepcopy(getattr(self, name)) for name in names}
        channels = {name: result.as_dict() for name, result in self.channels.items()}
        return {**plain, "warnings": list(self.warnings), "channels": channels}

    def __repr__(self) -> str:
        parts = [
            f"mt = {self.mt:.2f} +- {self.mt_error:.2f}",
            f"kjes = {self.kjes:.4f} +- {self.kjes_error:.4f}",
            *(f"{n} = {p['value']:.4g} +- {p['error']:.2g}" for n, p in self.parameters.items()),
            "calibrated" if self.calibrated else "not calibrated",
        ]
        if not self.converged:
            parts.append("NOT CONVERGED")
        if self.warnings:
            parts.append(f"{len(self.warnings)} warning(s)")
        return f"<Result: {', '.join(parts)}>"

    def __str__(self) -> str:
        return "\n".join([table(self), *(f"warning: {text}" for text in self.warnings)])


class Vectors(NamedTuple):
    """A result's numbers, over (m_t, k, parameters)."""

    values: np.ndarray
    covariance: np.ndarray
    calibration_errors: np.ndarray


def vectors_of(result: Result) -> Vectors:
    further = [result.parameters[name] for name in list(result.covariance)[2:]]
    errors = [result.mt_calibration_error, result.kjes_calibration_error]
    errors += [each.get("calibration_error") for each in further]
    return Vectors(
        np.array([result.mt, result.kjes, *(each["value"] for each in further)]),
        np.array([list(row.values()) for row in result.covariance.values()]),
        np.array([error or 0.0 for error in errors]),
    )


def with_vectors(result: Result, vectors: Vectors) -> Result:
    """The inverse of ``vectors_of``."""
    names = list(result.covariance)
    values, covariance, calibration = (each.tolist() for each in vectors)
    errors = np.sqrt(np.diag(vectors.covariance).clip(0)).tolist()
    parameters = deepcopy(result.parameters)
    for i, name in enumerate(names[2:], 2):
        parameters[name].update(value=values[i], error=errors[i], calibration_error=calibration[i])
    return replace(
        result,
        mt=values[0],
        kjes=values[1],
        mt_error=errors[0],
        kjes_error=errors[1],
        correlation=covariance[0][1] / (errors[0] * errors[1]) if errors[1] else 0.0,
        covariance={
            name: dict(zip(names, row, strict=True))
            for name, row in zip(names, covariance, strict=True)
        },
        mt_calibration_error=calibration[0],
        kjes_calibration_error=calibration[1],
        parameters=parameters,
    )


def _line(name: str, value: float, error: float, other: float | None, digits: int) -> str:
    text = f"{name:<16} {value:.{digits}f} " + (
        f"+- {error:.{digits}f} (stat)" if error else "(fixed)"
    )
    return text + (f" +- {other:.{digits}f} (calibration)" if other else "")


def table(result: Result) -> str:
    """The numbers, one per line."""
    if result.at_edge and not result.converged:
        return f"no measurement: the grid cuts off the fit of {result.events_used} events"
    lines = [
        _line("m_t", result.mt, result.mt_error, result.mt_calibration_error, 2) + " GeV",
        _line("k_JES", result.kjes, result.kjes_error, result.kjes_calibration_error, 4),
    ]
    for name, each in result.parameters.items():
        text = _line(name, each["value"], each["error"], each.get("calibration_error"), 4)
        span = f", in {each['low']:.4g} to {each['high']:.4g}" if each["error"] else ""
        lines.append(text + span)
    lines.append(f"{'correlation':<16} {result.correlation:.2f}")
    lines.append(
        _line("signal fraction", result.signal_fraction, result.signal_fraction_error, None, 3)
    )
    for channel, fractions in result.fractions.items():
        if len(fractions) > 2:
            shares = ", ".join(f"{name} {value:.3f}" for name, value in fractions.items())
            lines.append(f"{events_of(channel):<16} {shares}")
    lines.append(f"{'events':<16} {result.events_used}")
    lines.append(f"{'calibrated':<16} {'yes' if result.calibrated else 'no'}")
    if test := result.model_fit:
        lines.append(f"{'model fit':<16} p = {test['p_value']:.2g}, against the {test['against']}")
    if not result.converged:
        lines.append(f"{'converged':<16} NO")
    return "\n".join(lines)
