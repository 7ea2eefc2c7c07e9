"""W + 4 partons with no initial-state pT, as a map from the unit cube."""

import math

import jax.numpy as jnp
from jax import Array

from jaxme.density.background.partons import Partons, massless, on_shell
from jaxme.density.model import Model
from jaxme.physics.vectors import FourVector, add, boost, scale
from jaxme.physics.wjets.process import w_propagator
from jaxme.qmc.maps import apply_map

#: Four for the pT, four for eta, the W's rapidity and its mass; then six angles and the charge.
MAPPED, DIMENSION = 10, 17


def production_point(model: Model, maps: Array, u: Array) -> tuple[Partons, Array]:
    """Partons in rising pT within the jets' |eta|, and the volume of d^3p/(2E) delta^2(pT).

    The volume counts both charges and includes the W's squared propagator.
    The pT variables are the logarithms of the softest over the floor and of successive ratios.
    """
    config = model.config
    physics, energy = config.physics, config.collider.energy
    x, jacobians = zip(*(apply_map(maps[i], u[i]) for i in range(MAPPED)), strict=True)
    volume = math.prod(jacobians)
    pt = jnp.full_like(volume, config.background.parton_pt_min)
    span, reach = math.log(energy / 2 / config.background.parton_pt_min), config.selection.jet_eta
    jets = []
    for i in range(4):
        pt = jnp.minimum(pt * jnp.exp(span * x[i]), energy)  # beyond the beams' reach anyway
        phi = 2 * math.pi * u[MAPPED + i]
        jets.append(massless(pt * jnp.cos(phi), pt * jnp.sin(phi), reach * (2 * x[4 + i] - 1)))
        volume *= pt**2 * (span * reach * 2 * math.pi)

    pole, width = physics.w_mass**2, physics.w_mass * physics.w_width
    low, high = math.asinh((1 - pole) / width), math.asinh((energy**2 - pole) / width)
    virtuality = low + (high - low) * x[9]
    mass_squared = pole + width * jnp.sinh(virtuality)
    rapidity_reach = math.log(2 * energy / physics.w_mass) + 1
    rapidity = rapidity_reach * (2 * x[8] - 1)
    volume *= (high - low) * width * jnp.cosh(virtuality) * rapidity_reach * math.pi
    volume *= w_propagator(physics, mass_squared)

    recoil, mass = add(*jets), jnp.sqrt(mass_squared)
    transverse_mass = jnp.sqrt(mass_squared + recoil.x**2 + recoil.y**2)
    boson = FourVector(
        transverse_mass * jnp.cosh(rapidity),
        -recoil.x,
        -recoil.y,
        transverse_mass * jnp.sinh(rapidity),
    )
    cosine, phi = 2 * u[MAPPED + 4] - 1, 2 * math.pi * u[MAPPED + 5]
    sine = jnp.sqrt(1 - cosine**2)
    axis = (sine * jnp.cos(phi), sine * jnp.sin(phi), cosine)
    lepton, neutrino = (
        on_shell(boost(scale(mass / 2, FourVector(1, *(sign * a for a in axis))), boson, mass))
        for sign in (1, -1)
    )
    return Partons(tuple(jets), lepton, neutrino, mass_squared, u[MAPPED + 6] < 0.5), volume
