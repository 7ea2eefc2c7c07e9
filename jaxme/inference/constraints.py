"""What is known of the parameters before a fit: their ranges, fixed values and priors."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxme.checks import require, require_number, require_type
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.parameters import SHIPPED, SHOWER_PARAMETERS, Parameter

LABELS = {"mt": "m_t", "kjes": "k_JES"}
_LEAST_WIDTH = 1e-6


class Bounds(NamedTuple):
    """As arrays over the dimensions. The ends are equal for a parameter that is fixed."""

    low: Any
    high: Any
    mean: Any
    width: Any  # infinite without a prior

    def log_prior(self, index: int, value: Any) -> Any:
        return -0.5 * ((value - self.mean[index]) / self.width[index]) ** 2


class Constraints(NamedTuple):
    """By name. ``parameters`` are those that the fit needs: all but the ones fixed at nominal."""

    fixed: dict[str, float]
    priors: dict[str, tuple[float, float]]
    parameters: tuple[Parameter, ...]

    def bounds(self, names: Sequence[str], ranges: np.ndarray) -> Bounds:
        ends = [
            (self.fixed[name],) * 2 if name in self.fixed else span
            for name, span in zip(names, ranges, strict=True)
        ]
        priors = [self.priors.get(name, (0.0, np.inf)) for name in names]
        return Bounds(*np.array(ends, float).T, *np.array(priors, float).T)

    def treatment(self, name: str) -> str:
        """In words, for a message."""
        if name in self.fixed:
            return f"fixed at {self.fixed[name]:g}"
        return (
            "constrained to {:g} +- {:g}".format(*self.priors[name])
            if name in self.priors
            else "free"
        )


def check_constraints(
    config: Config,
    parameters: Sequence[Parameter],
    fixed: Mapping[str, float] | None = None,
    priors: Mapping[str, Sequence[float]] | None = None,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
) -> Constraints:
    """Refuse a fit that the grid or the parameters' ranges cannot serve."""
    masses, scales = config.grid.mt_values, config.grid.kjes_values
    if len(masses) < 3:
        raise InputError(f"a fit needs at least 3 masses in grid.mt, and there are {len(masses)}")
    ranges = {"mt": (masses[0], masses[-1]), "kjes": (scales[0], scales[-1])}
    ranges |= {each.name: (each.low, each.high) for each in parameters}
    values = {}
    for name, value in _merged("fixed", fixed, fixed_kjes).items():
        # Weights without a shipped parameter have it at its nominal value already.
        if name in ranges or name not in SHIPPED or value != SHIPPED[name].nominal:
            label = f"fixed {LABELS.get(name, name)}"
            values[name] = require_number(label, value, *_range(name, ranges))
        elif name in SHOWER_PARAMETERS:
            values[name] = float(value)
    gaussians = {
        name: _prior(name, prior, _range(name, ranges))
        for name, prior in _merged("priors", priors, kjes_prior).items()
    }
    for name in values.keys() & gaussians.keys():
        label = LABELS.get(name, name)
        raise InputError(f"{label} cannot both be fixed and have a prior: give one of the two")
    if assumes_scale(config, values | gaussians):
        values["kjes"] = require_number("fixed k_JES", 1.0, *ranges["kjes"])
    needed = tuple(each for each in parameters if values.get(each.name) != each.nominal)
    return Constraints(values, gaussians, needed)


def assumes_scale(config: Config, constrained: Collection[str]) -> bool:
    """Without a hadronic W the events hardly measure k, so it is held at 1 unless it is given."""
    return not config.selection.measures_scale and "kjes" not in constrained


def _merged(key: str, by_name: Mapping[str, Any] | None, for_kjes: Any) -> dict[str, Any]:
    require_type(key, by_name, Mapping | None, "a dict by the parameters' names")
    merged = dict(by_name or {})
    if for_kjes is not None and "kjes" in merged:
        raise InputError(f"k_JES is in {key}, and is also given by its own argument: give it once")
    return merged if for_kjes is None else merged | {"kjes": for_kjes}


def _range(name: str, ranges: Mapping[str, tuple[float, float]]) -> tuple[float, float]:
    if name not in ranges:
        raise InputError(
            f"the weights have no parameter {name!r}, only {', '.join(ranges)}. To integrate "
            "another, give --parameter NAME, or parameters=[...] in Python"
        )
    return ranges[name]


def _prior(name: str, prior: Any, span: tuple[float, float]) -> tuple[float, float]:
    key = f"the {LABELS.get(name, name)} prior"
    pair = isinstance(prior, Sequence | np.ndarray) and len(prior) == 2
    require(pair, key, prior, "a mean and a width")
    mean = require_number(f"the mean of {key}", prior[0], *span)
    if prior[1] == np.inf:
        return mean, np.inf
    return mean, require_number(f"the width of {key}", prior[1], _LEAST_WIDTH)
