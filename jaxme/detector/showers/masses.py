"""Jet masses, as the variable ln(m / pT + 0.03), which the jet energy scale leaves alone.

The constant bounds it for a jet of one or two particles. Its distribution is logistic, whose tails
keep one odd jet from deciding an assignment.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.settings.showers import Quark, Radiation, Showers

_FLOOR = 0.03
PIVOT_PT = 50.0
#: Of a background's leading jets, the share whose masses are like light quarks' and not radiation's
_QUARK_SHARE = 0.5


def known_masses(events: Events, showers: Showers) -> np.ndarray:
    """Which jets' masses enter the densities. A table without masses gives zeros."""
    return (events.jet_mass > 0) & showers.masses


def log_masses(events: Events, showers: Showers) -> np.ndarray:
    """The variable of each jet. One without a mass gets the value usual for a quark of its pT."""
    constant, slope = showers.light.mass[:2]
    usual = constant + slope * np.log(events.jet_pt / PIVOT_PT)
    measured = np.log(events.jet_mass / events.jet_pt + _FLOOR)
    return np.where(known_masses(events, showers), measured, usual)


def mass_from(log_mass: Any, pt: Any) -> Any:
    """The inverse. One draw in 10^5 falls below the floor, and stands for a very light jet."""
    return pt * np.maximum(np.exp(log_mass) - _FLOOR, 1e-3)


def rescaled(log_mass: Any, scale: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """The variable y of a jet whose mass is divided by ``scale``, and dy / d(its own variable)."""
    shifted = xp.maximum(xp.exp(log_mass) - _FLOOR, 0) / scale + _FLOOR
    return xp.log(shifted), xp.exp(log_mass) / (scale * shifted)


def quark_centre(quark: Quark, log_pt: Any, companion: Any, incomplete: Any) -> Any:
    """Of a quark's jet. ``log_pt`` is ln(the quark's pT / ``PIVOT_PT``)."""
    constant, by_pt, by_companion, by_incomplete, _ = quark.mass
    return (constant + by_companion * companion + by_incomplete * incomplete) + by_pt * log_pt


def radiation_centre(radiation: Radiation, log_pt: Any) -> Any:
    return radiation.mass[0] + radiation.mass[1] * log_pt


def logistic_density(x: Any, centre: Any, width: Any, xp: Any = jnp) -> Any:
    """e / (width (1 + e)^2) with e = exp(-|x - centre| / width). ``xp`` is NumPy on the host."""
    fall = xp.exp(-abs(x - centre) * (1 / width))
    return fall / (width * (1 + fall) ** 2)


def draw_logistic(centre: Any, width: Any, u: Array) -> Array:
    return centre + width * jnp.log(u / (1 - u))


def _generic_shapes(showers: Showers, pt: np.ndarray, leading: int) -> list[tuple[Any, Any, float]]:
    """The share, centre and width of a quark's jets, and of radiation."""
    log_pt, share = np.log(pt / PIVOT_PT), _QUARK_SHARE * (np.arange(pt.shape[1]) < leading)
    quark = share, quark_centre(showers.light, log_pt, 0, 0), showers.light.mass[-1]
    return [
        quark,
        (1 - share, radiation_centre(showers.radiation, log_pt), showers.radiation.mass[-1]),
    ]


def generic_density(
    events: Events, showers: Showers, leading: int, scale: float = 1.0
) -> np.ndarray:
    """Of each jet's variable, at this ``jet_mass_scale``.

    So many ``leading`` jets are a background's, and the rest are radiation.
    """
    log_mass, jacobian = rescaled(log_masses(events, showers), scale, np)
    shapes = _generic_shapes(showers, events.jet_pt, leading)
    density = sum(share * logistic_density(log_mass, at, width, np) for share, at, width in shapes)
    return np.where(known_masses(events, showers), density * jacobian, 1)


def draw_generic(
    showers: Showers, pt: np.ndarray, leading: int, rng: np.random.Generator
) -> np.ndarray:
    """Masses that follow ``generic_density``."""
    (share, *quark), (_, *other) = _generic_shapes(showers, pt, leading)
    is_quark = rng.random(pt.shape) < share
    centre, width = (np.where(is_quark, *pair) for pair in zip(quark, other, strict=True))
    return mass_from(centre + width * rng.logistic(size=pt.shape), pt)
