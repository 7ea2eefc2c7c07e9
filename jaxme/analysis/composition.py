"""How many of the selected data events each sample is expected to give."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxme.analysis.expectation import Portion
from jaxme.analysis.plan import SIGNAL, Plan
from jaxme.errors import InputError
from jaxme.inference.result import Result

#: A share from the data is rounded to this, so that a small edit keeps the calibration.
_ROUNDING = 0.005
_LEAST_SIGNAL = 0.05
_SECANT_STEPS = 4


class Composition(NamedTuple):
    yields: dict[str, float]  # by sample
    fraction_error: float  # of the true signal fraction
    warnings: list[str]

    @property
    def fraction(self) -> float:
        return self.yields[SIGNAL] / sum(self.yields.values())


def mixed(portions: Mapping[str, Portion], yields: Mapping[str, float]) -> dict[str, Portion]:
    """The samples with their weights scaled to these yields."""
    for name, portion in portions.items():
        if not portion.weight.sum() > 0:
            raise InputError(f"{name} has too few events: none is left to stand for its yield")
    return {name: p.times(yields[name] / p.weight.sum()) for name, p in portions.items()}


def compose(
    plan: Plan,
    given: Mapping[str, float],
    fraction_fn: Callable[[Mapping[str, float]], float],
    total: float,
    data: Result,
) -> Composition:
    """Top pairs are what the backgrounds leave of ``total``. ``data`` is the uncalibrated fit.

    ``fraction_fn`` gives the simulation's fitted signal fraction at any yields.
    A background without a ``given`` yield gets the one at which the simulation's fitted signal
    fraction is the data's. The fraction's uncertainty is the data's error, and any disagreement
    that remains, both divided by the slope of the fitted fraction in the true one.
    """
    free = [each.name for each in plan.backgrounds if each.name not in given]
    room = total - sum(given.values())
    if not plan.backgrounds:
        return Composition({SIGNAL: total}, 0.0, [])
    if not plan.config.background.enabled:
        return Composition({SIGNAL: room, **given}, np.sqrt(total - room) / total, [])

    def yields_at(share: float) -> dict[str, float]:
        """``share`` of all events go from the signal to the free background, or to all of them."""
        if free:
            return {SIGNAL: room - share * total, **given, free[0]: share * total}
        factor = 1 + share * total / (total - room)
        return {SIGNAL: room - share * total} | {name: factor * n for name, n in given.items()}

    def fitted_at(share: float) -> float:
        return fraction_fn(yields_at(share))

    def slope_at(share: float) -> float:
        """Limited, since a background that looks like signal leaves the fraction unknown."""
        step = min(0.05, (room / total - share) / 2)
        return max((fitted_at(share) - fitted_at(share + step)) / step, 0.1)

    share, warnings = 0.0, []
    if free:
        most = max(room / total - _LEAST_SIGNAL, 0)
        share = float(np.clip(room / total - data.signal_fraction, 0, most))
        for _ in range(_SECANT_STEPS):
            share += (fitted_at(share) - data.signal_fraction) / slope_at(share)
            share = float(np.clip(share, 0, most))
        share = round(share / _ROUNDING) * _ROUNDING
        if share == 0:
            warnings.append(f"the data's signal fraction leaves no room for {free[0]!r}")
    fitted = fitted_at(share)
    miss = data.signal_fraction - fitted
    if abs(miss) > 3 * data.signal_fraction_error + _ROUNDING:
        warnings.append(
            f"the data's fitted signal fraction is {data.signal_fraction:.3f} +- "
            f"{data.signal_fraction_error:.3f}, but the expected yields give {fitted:.3f}"
        )
    error = np.hypot(data.signal_fraction_error, miss) / slope_at(share)
    return Composition(yields_at(share), float(error), warnings)


def with_fraction_moved(composition: Composition, sign: int) -> dict[str, float]:
    """The yields with the signal fraction up or down by its uncertainty, as far as it can go."""
    total, fraction = sum(composition.yields.values()), composition.fraction
    moved = float(np.clip(fraction + sign * composition.fraction_error, _LEAST_SIGNAL, 1))
    others = {name: n for name, n in composition.yields.items() if name != SIGNAL}
    if not any(others.values()):
        others = dict.fromkeys(others, 1.0)
    factor = (1 - moved) * total / sum(others.values())
    return {SIGNAL: moved * total} | {name: factor * n for name, n in others.items()}
