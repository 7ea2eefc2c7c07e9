"""W + 4 partons with no initial-state pT, as a map from the unit cube."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.model import Model
from jaxme.physics.vectors import FourVector, boost, massless
from jaxme.physics.wjets.process import w_propagator
from jaxme.qmc.fusion import pin
from jaxme.qmc.maps import apply_map
from jaxme.reactions.w_jets.partons import FinalState, on_shell

#: Four for the pT, four for eta, the W's rapidity and its mass; then six angles and the charge.
MAPPED, DIMENSION = 10, 17


def _jets(model: Model, x: Array, phi: Array) -> tuple[FourVector, Array]:
    """The pT variables are the logarithms of the softest over the floor and of later ratios."""
    config = model.config
    floor, reach = config.background.parton_pt_min, config.selection.jet_eta
    span = math.log(config.collider.energy / 2 / floor)
    # The cap only avoids overflow: it is beyond the beams' reach.
    pt = floor * jnp.exp(jnp.minimum(span * jnp.cumsum(x[:4], axis=0), span + 0.1))
    jets = massless(pt * jnp.cos(phi), pt * jnp.sin(phi), reach * (2 * x[4:8] - 1))
    return jets, (pt**2 * (span * reach * 2 * math.pi)).prod(0)


def _decay(boson: FourVector, mass: Array, cosine: Array, phi: Array) -> FourVector:
    half = jnp.stack([mass, -mass]) / 2
    sine = jnp.sqrt(1 - cosine**2)
    axis = (sine * jnp.cos(phi), sine * jnp.sin(phi), cosine)
    at_rest = FourVector(jnp.abs(half), *(half * a[None] for a in axis))
    return on_shell(boost(at_rest, FourVector(*(part[None] for part in boson)), mass[None]))


def production_point(model: Model, maps: Array, u: Array) -> tuple[FinalState, Array]:
    """FinalState in rising pT within the jets' |eta|, and the volume of prod d^3p/(2E) delta^2(pT).

    The volume counts both charges and includes the W's squared propagator. ``maps`` holds an
    importance map for each of the first ``MAPPED`` variables.
    """
    physics, energy = model.config.physics, model.config.collider.energy
    x, jacobians = pin(jax.vmap(apply_map)(maps, u[:MAPPED]))
    phi = 2 * math.pi * u[MAPPED : MAPPED + 5]
    jets, volume = pin(_jets(model, x, phi[:4]))

    pole, width = physics.w_mass**2, physics.w_mass * physics.w_width
    low, high = math.asinh((1 - pole) / width), math.asinh((energy**2 - pole) / width)
    rise = jnp.exp(low + (high - low) * x[9])
    mass_squared = pole + width * (rise - 1 / rise) / 2
    reach = math.log(2 * energy / physics.w_mass) + 1
    volume *= w_propagator(physics, mass_squared) * (rise + 1 / rise) * math.prod(jacobians)
    volume *= (high - low) * width * reach * math.pi / 2

    px, py, rise = -sum(jets.x), -sum(jets.y), jnp.exp(reach * (2 * x[8] - 1))
    half = jnp.sqrt(mass_squared + px**2 + py**2) / 2
    boson = FourVector(half * (rise + 1 / rise), px, py, half * (rise - 1 / rise))
    leptons = _decay(boson, jnp.sqrt(mass_squared), 2 * u[MAPPED + 5] - 1, phi[4])
    return pin((FinalState(jets, leptons, mass_squared, u[MAPPED + 6] < 0.5), volume))
