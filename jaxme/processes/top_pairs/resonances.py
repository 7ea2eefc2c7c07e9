"""Where the points fall about a resonance's pole."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.couplings import top_width
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import Hypotheses, top_masses

#: The width of the smoothing in the adaptation, for a variable y of ``virtuality``
BANDWIDTH = 0.75
#: In units of M Gamma, how far from the pole the points follow a change of ``top_width``: 15 GeV,
#: beyond which the jets' resolution no longer hides where a point lies.
_CORE = 20.0


class Pole(NamedTuple):
    """A resonance as the points are placed for it."""

    mass_squared: Any
    mass_width: Any  # M Gamma, for the predicted width
    widening: Any = None  # the factor on that width, if it is varied


def poles_of(model: Model, hypotheses: Hypotheses, charge: Any) -> tuple[Pole, Pole, Pole]:
    """Of the W, and of the leptonic and the hadronic top as (masses, 1)."""
    physics = model.config.physics
    middle = hypotheses.mt.mean()
    leptonic, hadronic = (
        Pole(mass**2, middle * top_width(physics, middle), model.values.get("top_width"))
        for mass in top_masses(model, hypotheses.mt[:, None], charge)
    )
    return Pole(physics.w_mass**2, physics.w_mass * physics.w_width), leptonic, hadronic


def central_poles(model: Model, middle: Any) -> dict[str, tuple[Any, Any]]:
    """(M^2, M Gamma) of the W, and of the top at the central hypothesis."""
    physics = model.config.physics
    return {
        "w": (physics.w_mass**2, physics.w_mass * physics.w_width),
        "top": (middle**2, middle * top_width(physics, middle)),
    }


def virtuality(y: Array, pole: Pole) -> tuple[Array, Array]:
    """s = M^2 + M Gamma t with t = sinh(y), and ds/dy.

    For a width w times the predicted one, t becomes t (1 + (w - 1) / (1 + (t / core)^2)). Points
    near the pole move with its width, and keep their weights, while the range stays as it is.
    """
    rise = jnp.exp(y)
    offset = pole.mass_width / 2 * (rise - 1 / rise)
    slope = pole.mass_width / 2 * (rise + 1 / rise)
    if pole.widening is not None:
        # The map would fold over at w = 9.
        extra = jnp.minimum(pole.widening, 6) - 1
        near = 1 / (1 + (offset / (_CORE * pole.mass_width)) ** 2)
        offset = offset * (1 + extra * near)
        slope = slope * (1 + extra * near * (2 * near - 1))
    return pole.mass_squared + offset, slope


def virtuality_limits(model: Model, masses: np.ndarray) -> dict[str, tuple[float, float]]:
    """The range of y for the "w" and for the "top", at these mass nodes."""
    poles = central_poles(model, float(masses.mean()))
    most = model.config.collider.energy**2
    limits = {}
    # A top's virtuality shifts with the hypothesis, so start low enough for the heaviest.
    for kind, least in (("w", 1.0), ("top", poles["top"][0] - masses.max() ** 2)):
        low, high = np.arcsinh((np.array([least, most]) - poles[kind][0]) / poles[kind][1])
        limits[kind] = low, high
    return limits
