"""First proposals for the fast method's variables, before any point has been drawn.

An event that fits no assignment has several peaks: on shell with a jet far in its tail, or off
shell with the jets as measured. Each resonance's proposal therefore mixes its Breit-Wigner with
a peak at the mass that the measured jets imply, and a floor.
"""

import math

import numpy as np

from jaxme.density.model import Model
from jaxme.density.signal.integrand import active_variables
from jaxme.density.signal.slots import B_HAD, B_LEP, FIRST, SECOND, Slot
from jaxme.physics.couplings import top_width
from jaxme.qmc.maps import centres, equalise

BINS = 64
_CELLS = 192


def _normalised(mass: np.ndarray) -> np.ndarray:
    return mass / mass.sum(axis=-1, keepdims=True)


def _bell(x: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    """Student's t with three degrees of freedom, unnormalised."""
    return 1 / (1 + (x / width) ** 2 / 3) ** 2


def _fixed(low: float, high: float, width: float, floor: float) -> np.ndarray:
    edges = np.linspace(low, high, 4 * _CELLS + 1)
    mass = _normalised(_bell(centres(edges), width)) + floor / (4 * _CELLS)
    return equalise(edges, mass, BINS)


def _resonance(
    pole: tuple[float, float], limits: tuple[float, float], hint: np.ndarray | None, share: float
) -> np.ndarray:
    """A map for asinh((s - M^2) / (M Gamma)); ``hint`` is each slot's measured squared mass."""
    edges = np.linspace(*np.arcsinh((np.array(limits) - pole[0]) / pole[1]), _CELLS + 1)
    y = centres(edges)
    mass = _normalised(1 / np.cosh(y)) + 0.12 * _normalised(_bell(y - 2, 3))
    if hint is not None:
        s = np.maximum(pole[0] + pole[1] * np.sinh(y), 1)
        peak = _normalised(_bell(np.log(s / hint[:, None]), 0.2) * np.cosh(y) / s)
        # The further the measured mass lies from the pole, the likelier it is to be the true one.
        distance = np.log(hint / pole[0])[:, None] ** 2
        mass = mass + share * peak * distance / (distance + 0.6**2)
    return equalise(edges, mass, BINS)


def first_maps(model: Model, slots: Slot, masses: np.ndarray) -> np.ndarray:
    """Maps of shape (slots, variables, BINS + 1) that span the whole phase space."""
    physics, most = model.config.physics, model.config.collider.energy**2
    middle, energy = float(masses.mean()), slots.jet_energy
    w_pole = physics.w_mass**2, physics.w_mass * physics.w_width
    top_pole = middle**2, middle * top_width(physics, middle)
    # The tops' virtualities are shifted with the hypothesis, so start low enough for the heaviest.
    w_limits, top_limits = (1.0, most), (middle**2 - masses.max() ** 2, most)
    w_had = energy[:, FIRST] * energy[:, SECOND] * slots.gaps[:, 1]
    light = energy[:, FIRST] * slots.gaps[:, 2] + energy[:, SECOND] * slots.gaps[:, 3]
    lepton_b = slots.lepton_energy * energy[:, B_LEP] * slots.gaps[:, 0]
    top_lep = np.maximum(1.2 * lepton_b + w_pole[0], middle**2)
    builders = {
        "angle": lambda: np.linspace(0, 1, BINS + 1),
        "b_lep": lambda: _fixed(-3.5, 2.5, 0.22, 0.02),
        "balance": lambda: _fixed(-3, 3, 0.14, 0.02),
        "top_had": lambda: _resonance(top_pole, top_limits, w_had + energy[:, B_HAD] * light, 0.6),
        "w_had": lambda: _resonance(w_pole, w_limits, w_had, 0.8),
        "lepton": lambda: _fixed(-7, 9, math.sqrt(0.8), 0.0),
        "w_lep": lambda: _resonance(w_pole, w_limits, None, 0),
        "top_lep": lambda: _resonance(top_pole, top_limits, top_lep, 0.8),
    }
    shape = (len(energy), BINS + 1)
    return np.stack(
        [np.broadcast_to(builders[name](), shape) for name in active_variables(model)], 1
    )
