"""Named parameters beyond m_t and k, and the values at which their effect is computed."""

import keyword
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from types import ModuleType
from typing import Any

import numpy as np

from jaxme.checks import require, require_number, require_whole
from jaxme.errors import InputError

#: The two parameters that every weight holds on a full grid.
GRID_NAMES = ("mt", "kjes")
MAX_PARAMETERS = 6
#: What simulations get least right in showered events. A fit leaves them free unless it is told.
SHOWER_PARAMETERS = FSR, JET_MASS_SCALE = "fsr", "jet_mass_scale"
#: At the end of its range, fsr makes jets as much heavier as jet_mass_scale does this far out.
#: Weight files hold the rows that follow from it, so it must not change.
SHEAR = 0.5


@dataclass(frozen=True)
class Parameter:
    """A number that the densities depend on, and that a fit can free, fix or constrain.

    Args:
        name: An argument of your transfer function or matrix element, or a name that your process
            reads with ``model.value``. A shipped name gives that parameter another range.
        nominal: The value at which the points are placed.
        low, high: The range that a fit may explore.
        nodes: How many values are computed. ln L is the polynomial through them.
        logarithmic: Space the nodes, and expand, in the logarithm. It suits a factor.
        mixes: False leaves out its terms mixed with other parameters, if a symmetry cancels them.

    >>> Parameter("tail", nominal=1.0, low=0.5, high=2.0, nodes=3, logarithmic=True).values
    (0.5, 1.0, 2.0)
    """

    name: str
    nominal: float
    low: float
    high: float
    nodes: int = 5
    logarithmic: bool = False
    mixes: bool = True

    def __post_init__(self) -> None:
        named = isinstance(self.name, str) and self.name.isidentifier()
        free = named and self.name not in GRID_NAMES and not keyword.iskeyword(self.name)
        require(free, "a parameter's name", self.name, "a Python name other than mt and kjes")
        for field in ("nominal", "low", "high"):
            number = require_number(f"{self.name}.{field}", getattr(self, field))
            object.__setattr__(self, field, number)
        ordered = self.low <= self.nominal <= self.high and self.low < self.high
        positive = self.low > 0 or not self.logarithmic
        allowed = "rising, around the nominal value, and positive if logarithmic"
        require(ordered and positive, f"the range of {self.name}", (self.low, self.high), allowed)
        object.__setattr__(self, "nodes", require_whole(f"{self.name}.nodes", self.nodes, 3, 9))

    def _stretch(self, value: Any, xp: ModuleType = np) -> Any:
        return xp.log(value / self.nominal) if self.logarithmic else value - self.nominal

    @property
    def _reach(self) -> float:
        return float(max(-self._stretch(self.low), self._stretch(self.high)))

    def to_unit(self, value: Any, xp: ModuleType = np) -> Any:
        """The variable of the polynomial: 0 at the nominal value, and 1 at the farther end."""
        return self._stretch(value, xp) / self._reach

    def from_unit(self, unit: Any, xp: ModuleType = np) -> Any:
        """The inverse of ``to_unit``."""
        stretched = unit * self._reach
        return self.nominal * xp.exp(stretched) if self.logarithmic else self.nominal + stretched

    @property
    def values(self) -> tuple[float, ...]:
        """Chebyshev-Lobatto nodes over the range, with the nearest moved to the nominal value."""
        first, last = self.to_unit(np.array([self.low, self.high]))
        units = first + (last - first) * (1 - np.cos(np.linspace(0, math.pi, self.nodes))) / 2
        values = [float(f"{value:.10g}") for value in self.from_unit(units)]
        values[np.abs(units).argmin()] = self.nominal
        return tuple(values)


SHIPPED = {
    parameter.name: parameter
    for parameter in (
        Parameter("b_scale", 1.0, 0.88, 1.12),
        Parameter("resolution", 1.0, 2 / 3, 1.5, logarithmic=True),
        # ln L is even in it but for chance, since the two lepton charges see opposite signs.
        Parameter("delta_mt", 0.0, -8.0, 8.0, nodes=3, mixes=False),
        Parameter("top_width", 1.0, 0.25, 4.0, logarithmic=True),
        Parameter(JET_MASS_SCALE, 1.0, 0.75, 4 / 3, logarithmic=True),
        Parameter(FSR, 0.0, -10.0, 10.0),
    )
}

#: Those that every detector has
GENERAL = tuple(name for name in SHIPPED if name not in SHOWER_PARAMETERS)


def declare(parameters: Iterable[str | Parameter] | str | Parameter) -> tuple[Parameter, ...]:
    """Shipped names and ``Parameter`` records as records, in alphabetical order."""
    items = [parameters] if isinstance(parameters, str | Parameter) else parameters
    require(isinstance(items, Iterable), "parameters", parameters, "a list of names or Parameters")
    found: dict[str, Parameter] = {}
    for item in items:
        if not isinstance(item, Parameter) and not (isinstance(item, str) and item in SHIPPED):
            raise InputError(
                f"the parameter {item!r} is not one of {', '.join(SHIPPED)}. Declare your own as "
                "jaxme.Parameter(name, nominal, low, high); mt and kjes are always there"
            )
        parameter = SHIPPED[item] if isinstance(item, str) else item
        nominal = SHIPPED.get(parameter.name, parameter).nominal
        key = f"{parameter.name}.nominal"
        require(parameter.nominal == nominal, key, parameter.nominal, f"{nominal:g}, as shipped")
        check_value(parameter.name, parameter.low)
        if found.setdefault(parameter.name, parameter) != parameter:
            raise InputError(f"the parameter {parameter.name} is declared twice, differently")
    require(len(found) <= MAX_PARAMETERS, "parameters", list(found), f"at most {MAX_PARAMETERS}")
    return tuple(found[name] for name in sorted(found))


def check_value(name: str, value: float) -> float:
    """A parameter's value as a float. The shipped factors must be positive."""
    if name in ("delta_mt", FSR):
        return require_number(name, value, -50, 50)
    return require_number(name, value, 0.01, 20) if name in SHIPPED else require_number(name, value)


def has_shower_parameters(parameters: Iterable[Parameter]) -> bool:
    return any(each.name in SHOWER_PARAMETERS for each in parameters)


def _pairs(parameters: Sequence[Parameter]) -> list[tuple[Parameter, Parameter]]:
    return list(combinations([parameter for parameter in parameters if parameter.mixes], 2))


def _corners(first: Parameter, second: Parameter) -> int:
    """Three leave some of the term u^2 v^2 in uv, which strongly correlated ones cannot afford."""
    return 4 if (first.name, second.name) == SHOWER_PARAMETERS else 3


def inner_values(parameter: Parameter) -> list[float]:
    """The two nodes nearest to 0.7 of the way out, where a cubic is best determined."""
    others = [value for value in parameter.values if value != parameter.nominal]
    return sorted(sorted(others, key=lambda value: abs(abs(parameter.to_unit(value)) - 0.7))[:2])


def variations(parameters: Sequence[Parameter]) -> list[dict[str, float]]:
    """The points at which the densities are computed, each as what differs from the nominal one.

    Every parameter is moved alone to each of its nodes, and every pair to its corners. Weight
    files list them, and hold their columns in this order.
    """
    rows = [{p.name: value} for p in parameters for value in p.values if value != p.nominal]
    for first, second in _pairs(parameters):
        for i, j in ((0, 0), (1, 1), (0, 1), (1, 0))[: _corners(first, second)]:
            rows.append({first.name: inner_values(first)[i], second.name: inner_values(second)[j]})
    return [in_valley(parameters, row) for row in rows]


def monomials(parameters: Sequence[Parameter], units: Sequence[Any]) -> list[Any]:
    """1, the powers of each u, and a mixed term for each corner: one more than variations."""
    unit = dict(zip((p.name for p in parameters), sheared(parameters, units, 1), strict=True))
    terms = [1.0, *(unit[p.name] ** power for p in parameters for power in range(1, p.nodes))]
    for first, second in _pairs(parameters):
        u = unit[first.name]
        v = unit[second.name]
        terms += [u * v, u * u * v, u * v * v, u * u * v * v][: _corners(first, second)]
    return terms


def sheared(parameters: Sequence[Parameter], units: Sequence[Any], sign: int) -> list[Any]:
    """Radiation makes jets heavier, so ln L has a narrow valley in the two shower parameters.

    A polynomial in the variables of that valley follows it far better. A ``sign`` of 1 gives those
    from the parameters' ``to_unit``, and -1 goes back.
    """
    unit = {parameter.name: u for parameter, u in zip(parameters, units, strict=True)}
    if FSR in unit and JET_MASS_SCALE in unit:
        unit[JET_MASS_SCALE] = unit[JET_MASS_SCALE] + sign * SHEAR * unit[FSR]
    return list(unit.values())


def in_valley(parameters: Sequence[Parameter], row: Mapping[str, float]) -> dict[str, float]:
    """The point whose ``sheared`` variables are those that ``row`` would give without the shear."""
    found = dict(row)
    units = [each.to_unit(row.get(each.name, each.nominal)) for each in parameters]
    for each, before, after in zip(parameters, units, sheared(parameters, units, -1), strict=True):
        if after != before:
            found[each.name] = float(f"{each.from_unit(after):.10g}")
    return found


def _values_at(parameters: Sequence[Parameter], rows: Sequence[Mapping[str, float]]) -> np.ndarray:
    values = [[row.get(p.name, p.nominal) for p in parameters] for row in rows]
    return np.array(values, float).reshape(len(rows), len(parameters))


def design(parameters: Sequence[Parameter]) -> np.ndarray:
    """(1 + variations, parameters): every parameter's value at the nominal point and each other."""
    return _values_at(parameters, [{}, *variations(parameters)])


def to_rows(parameters: Sequence[Parameter], rows: Sequence[Mapping[str, float]]) -> np.ndarray:
    """The matrix that takes ln of a ratio from the ``variations`` to other points."""

    def terms_at(points: Sequence[Mapping[str, float]]) -> np.ndarray:
        units = list(map(Parameter.to_unit, parameters, _values_at(parameters, points).T))
        return np.array(monomials(parameters, units)[1:]).T

    return terms_at(rows) @ np.linalg.inv(terms_at(variations(parameters)))
