"""Where the points fall about a resonance's pole."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Chain, MovingResonance, Resonance
from jaxme.settings import Config

#: The width of the smoothing in the adaptation, for a variable y of ``virtuality``
BANDWIDTH = 0.75
#: In units of M Gamma, how far from the pole the points follow a change of ``top_width``: 15 GeV,
#: beyond which the jets' resolution no longer hides where a point lies.
_CORE = 20.0


class Given(Protocol):
    """What a resonance's mass and width follow from. A ``Model`` has it."""

    @property
    def config(self) -> Config: ...
    @property
    def values(self) -> dict[str, Any]: ...


class Pole(NamedTuple):
    """A resonance as the points are placed for it."""

    mass_squared: Any
    mass_width: Any  # M Gamma, for the predicted width
    widening: Any = None  # the factor on that width, if it is varied


def central_shape(model: Given, resonance: Resonance, mt: Any) -> tuple[Any, Any]:
    """(M, Gamma) as they are declared, before any parameter."""
    physics, mass, width = model.config.physics, resonance.mass, resonance.width
    if isinstance(mass, str):
        mass = mt if mass == "mt" else getattr(physics, mass)
    if isinstance(width, str):
        return mass, getattr(physics, width)
    return mass, width(physics, mass) if callable(width) else width


def is_moved(model: Given, resonance: Resonance) -> bool:
    """Whether a parameter of its own has a value."""
    own = resonance.parameters if isinstance(resonance, MovingResonance) else ()
    return not model.values.keys().isdisjoint(own)


def shape_of(model: Given, chain: Chain, path: str, mt: Any, charge: Any) -> tuple[Any, Any]:
    """(M, Gamma) with the parameters. ``charge`` is the first lepton's, and so its top's.

    m_t = mt + delta_mt / 2 and m_tbar = mt - delta_mt / 2.
    """
    resonance = chain.resonances[path]
    if path in chain.tops and "delta_mt" in model.values:
        is_own = chain.legs("lepton")[0] in chain.legs(under=path)
        mt = mt + (charge if is_own else -charge) * model.values["delta_mt"] / 2
    mass, width = central_shape(model, resonance, mt)
    if isinstance(resonance, MovingResonance) and is_moved(model, resonance):
        mass, width = resonance.shape_fn(model.values, mt)
    return mass, width * model.values.get("top_width", 1.0) if path in chain.tops else width


def central_pole(model: Given, resonance: Resonance, middle: Any) -> Pole:
    """At the middle of the mass nodes."""
    mass, width = central_shape(model, resonance, middle)
    return Pole(mass**2, mass * width)


def pole_of(model: Given, chain: Chain, path: str, masses: Array, charge: Any) -> Pole:
    """A top's has the shape (masses, 1), and at each of them the central width."""
    resonance = chain.resonances[path]
    pole = central_pole(model, resonance, masses.mean())
    if resonance.mass != "mt" and not is_moved(model, resonance):
        return pole
    mass, _ = shape_of(model, chain, path, masses[:, None], charge)
    widening = model.values.get("top_width")
    if is_moved(model, resonance) and not resonance.is_held:
        middle_mass, width = shape_of(model, chain, path, masses.mean(), charge)
        widening = middle_mass * width / pole.mass_width
    return Pole(mass**2, pole.mass_width, widening)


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


def virtuality_limits(model: Given, resonance: Resonance, masses: np.ndarray) -> np.ndarray:
    """The range of y at these mass nodes."""
    pole = central_pole(model, resonance, float(masses.mean()))
    # A top's virtuality shifts with the hypothesis, so start low enough for the heaviest.
    least = pole.mass_squared - masses.max() ** 2 if resonance.mass == "mt" else 1.0
    ends = np.array([least, model.config.collider.energy**2])
    return np.arcsinh((ends - pole.mass_squared) / pole.mass_width)
