"""A lepton's direction is exact, and its energy or its curvature is Gaussian."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import SeenLepton, angles_of
from jaxme.detector.assignment import Lepton
from jaxme.detector.model import Model
from jaxme.detector.transfer import draw_lepton, lepton_density, lepton_resolution
from jaxme.physics.vectors import FourVector, Plane
from jaxme.qmc.fusion import pin


def pull_unit(model: Model, lepton: Lepton) -> Array:
    """The relative resolution at the measured energy, but at most 0.4."""
    sin_theta = jnp.hypot(lepton.direction[0], lepton.direction[1])
    width = lepton_resolution(*model.lepton_terms(lepton.flavour), lepton.energy, sin_theta)
    return jnp.minimum(width, 0.4)


def lepton_factor(model: Model, lepton: Lepton, pull: Array) -> tuple[Array, Array]:
    """The true energy E = measured x exp(``pull_unit`` x pull), and W (E/2) dE/dpull.

    An exact lepton has no such integral, and the caller leaves out the pull's own Jacobian.
    """
    measured = lepton.energy
    if not model.config.detector.leptons.smear:
        return jnp.full_like(pull, measured), jnp.full_like(pull, measured / 2)
    sin_theta = jnp.hypot(lepton.direction[0], lepton.direction[1])
    width = pull_unit(model, lepton)
    energy = measured * jnp.exp(width * pull)
    density = lepton_density(*model.lepton_terms(lepton.flavour), measured, energy, sin_theta)
    return energy, density * energy**2 * (width / 2)


def measure_leptons(
    model: Model, leptons: Sequence[FourVector], flavours: Sequence[Any], u: Array
) -> tuple[list[SeenLepton], Plane]:
    """From one uniform number for each. Their measured pT together comes second."""
    true_pt, eta, phi = angles_of(leptons)
    seen, x, y = [], 0, 0
    for i, (true, flavour) in enumerate(zip(leptons, flavours, strict=True)):
        pt, sine = true_pt[i], true_pt[i] / true.e
        if model.config.detector.leptons.smear:
            pt = pin(sine * draw_lepton(*model.lepton_terms(flavour), true.e, sine, u[i]))
        seen.append(SeenLepton(flavour, pt, eta[i], phi[i]))
        x, y = x + pt * (true.x / true_pt[i]), y + pt * (true.y / true_pt[i])
    return seen, (x, y)
