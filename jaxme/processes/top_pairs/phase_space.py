"""Weighted top pairs and their six decay products, from uniform numbers."""

import math
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.recoil import draw_vector
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, boost
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import (
    Hypotheses,
    Virtualities,
    parton_weight,
    top_masses,
    width_of,
)
from jaxme.qmc.maps import apply_map, centres, make_map

PARTON_DIMENSION = 18


@cache
def _maps() -> dict[str, np.ndarray]:
    """Proposals for asinh((s - M^2) / (M Gamma)), ln(shat / threshold) and the rapidity."""
    resonance, unit = np.linspace(-8, 11, 4001), np.linspace(0, 1, 4001)
    y, x = centres(resonance), centres(unit)
    return {
        "resonance": make_map(resonance, 1 / np.cosh(y) + 0.012 * (y > 0) * (y < 9) + 1e-4, 2048),
        "energy": make_map(unit, np.sqrt(x) * np.exp(-x / 0.1) + 3e-4, 2048),
        "rapidity": make_map(2 * unit - 1, np.exp(-0.5 * ((2 * x - 1) / 0.33) ** 2) + 0.02, 2048),
    }


def _resonance(mass: Any, width: Any, u: Array) -> tuple[Array, Array]:
    y, jacobian = apply_map(_maps()["resonance"], u)
    return mass**2 + mass * width * jnp.sinh(y), mass * width * jnp.cosh(y) * jacobian


def decay(
    parent: FourVector, s: Array, first: Any, second: Any, u: Array
) -> tuple[FourVector, FourVector, Array]:
    """An isotropic decay to squared masses ``first`` and ``second``, and its phase space."""
    mass = jnp.sqrt(s)
    p = jnp.sqrt(jnp.maximum((s - first - second) ** 2 - 4 * first * second, 0)) / (2 * mass)
    cosine, angle = 2 * u[0] - 1, 2 * math.pi * u[1]
    across = p * jnp.sqrt(1 - cosine**2)
    x, y, z = across * jnp.cos(angle), across * jnp.sin(angle), p * cosine
    energy = (s + first - second) / (2 * mass)
    one, other = FourVector(energy, x, y, z), FourVector(mass - energy, -x, -y, -z)
    return boost(one, parent, mass), boost(other, parent, mass), math.pi * p / mass


def draw_partons(
    model: Model, hypotheses: Hypotheses, mass_index: Any, charge: Any, u: Array, q: Any = None
) -> tuple[Partons, tuple[Array, Array], Array]:
    """Partons, the pair's pT, and a weight whose mean times ``TO_PICOBARN`` is the cross section.

    That cross section is for one lepton flavour and charge, and one pair from the other W. The
    pair's pT is ``q``, or else is drawn from its prior.
    """
    physics, energy = model.config.physics, model.config.collider.energy
    shapes: list[tuple[Any, Any]] = []
    for mass in top_masses(model, hypotheses.mt[mass_index], charge):
        shapes += [(physics.w_mass, physics.w_width), (mass, width_of(model, mass))]
    drawn, jacobians = zip(*(_resonance(*shapes[i], u[14 + i]) for i in range(4)), strict=True)
    allowed = (drawn[0] > 1) & (drawn[1] > drawn[0]) & (drawn[2] > 1) & (drawn[3] > drawn[2])
    allowed &= jnp.sqrt(jnp.abs(drawn[1])) + jnp.sqrt(jnp.abs(drawn[3])) < energy
    s = Virtualities(*(jnp.where(allowed, drawn[i], shapes[i][0] ** 2) for i in range(4)))
    threshold = (jnp.sqrt(s.top_lep) + jnp.sqrt(s.top_had)) ** 2
    reach = jnp.log(energy**2 / threshold)
    rise, rise_jacobian = apply_map(_maps()["energy"], u[0])
    shat, span = threshold * jnp.exp(rise * reach), reach * (1 - rise) / 2
    fraction, fraction_jacobian = apply_map(_maps()["rapidity"], u[1])
    qx = qy = jnp.zeros_like(shat)
    if q is not None:
        qx, qy = q
    elif model.config.detector.pair_pt.enabled:
        qx, qy = draw_vector(model.detector.pair_pt, u[12], u[13])
    transverse_mass, rapidity = jnp.sqrt(shat + qx**2 + qy**2), fraction * span
    pair = FourVector(
        transverse_mass * jnp.cosh(rapidity), qx, qy, transverse_mass * jnp.sinh(rapidity)
    )
    top_lep, top_had, volume = decay(pair, shat, s.top_lep, s.top_had, u[2:4])
    w_lep, b_lep, volume_1 = decay(top_lep, s.top_lep, s.w_lep, 0, u[4:6])
    w_had, b_had, volume_2 = decay(top_had, s.top_had, s.w_had, 0, u[6:8])
    lepton, neutrino, volume_3 = decay(w_lep, s.w_lep, 0, 0, u[8:10])
    down, up, volume_4 = decay(w_had, s.w_had, 0, 0, u[10:12])
    partons = Partons(lepton, neutrino, b_lep, b_had, down, up)
    # d^4P = dshat dy d^2q / 2, and parton_weight counts both orders of any light quarks.
    orders = 1 if model.config.selection.is_dilepton else 2
    weight = parton_weight(model, hypotheses, mass_index, partons, s, charge) / (2 * orders)
    weight *= shat * reach * rise_jacobian * span * fraction_jacobian
    weight *= volume * volume_1 * volume_2 * volume_3 * volume_4 * math.prod(jacobians)
    return partons, (qx, qy), jnp.where(allowed, weight, 0)
