"""Pass partons through the detector model, for normalisations and for generated events."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import Smeared
from jaxme.detector.recoil import draw_vector
from jaxme.detector.transfer import draw_jet, draw_jet_above, draw_lepton, jet_density
from jaxme.physics.vectors import FourVector, transverse
from jaxme.processes.model import Model

SMEARING_DIMENSION = 7


def measured_lepton(model: Model, lepton: FourVector, channel: Any, u: Array) -> Array:
    """Its energy, for one uniform number."""
    if not model.config.detector.leptons.smear:
        return lepton.e
    return draw_lepton(*model.lepton_terms(channel), lepton.e, transverse(lepton) / lepton.e, u)


def measured_jet(
    model: Model, parton: Array, abs_eta: Array, is_b: Any, u: Array, least: Array | None = None
) -> tuple[Array, Any]:
    """Its energy at k = 1, and a weight.

    The weight is the chance of exceeding any ``least`` energy, which the jet then does. It also
    turns the configured response into the user's.
    """
    row = model.jet_row(is_b, abs_eta)
    weight: Any = 1.0
    if least is None:
        drawn = draw_jet(row, parton, u)
    else:
        drawn, weight = draw_jet_above(row, parton, least / model.flavour_scale(is_b), u)
    if model.transfer_fn is not None:
        users = model.call(model.transfer_fn, drawn, parton, abs_eta, is_b)
        weight = weight * users / jet_density(row, drawn, parton)
    return drawn * model.flavour_scale(is_b), weight


def smear(
    model: Model,
    particles: tuple[FourVector, ...],
    is_b: tuple[Any, ...],
    channel: Any,
    pair: tuple[Any, Any],
    u: Array,
) -> Smeared:
    """Measure ``particles``, the lepton and then four partons, whose system has pT ``pair``.

    ``u`` holds ``SMEARING_DIMENSION`` uniform numbers along its first axis.
    """
    true_pt = [transverse(p) for p in particles]
    eta = [jnp.arcsinh(p.z / pt) for p, pt in zip(particles, true_pt, strict=True)]
    energies = [measured_lepton(model, particles[0], channel, u[4])]
    weight = jnp.ones_like(true_pt[0])
    for i, (parton, flavour) in enumerate(zip(particles[1:], is_b, strict=True)):
        energy, factor = measured_jet(model, parton.e, jnp.abs(eta[i + 1]), flavour, u[i])
        energies.append(energy)
        weight = weight * factor
    noise = draw_vector(model.detector.met, u[5], u[6])
    return Smeared(
        pt=tuple(e * pt / p.e for e, pt, p in zip(energies, true_pt, particles, strict=True)),
        eta=tuple(eta),
        cos_phi=tuple(p.x / pt for p, pt in zip(particles, true_pt, strict=True)),
        sin_phi=tuple(p.y / pt for p, pt in zip(particles, true_pt, strict=True)),
        pair=(pair[0] + noise[0], pair[1] + noise[1]),
        weight=weight,
    )
