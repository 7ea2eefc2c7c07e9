"""Pass partons through the detector model, for normalisations and for generated events."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import Smeared
from jaxme.detector.recoil import draw_vector
from jaxme.detector.transfer import draw_jet, draw_lepton, jet_density
from jaxme.physics.vectors import FourVector, transverse
from jaxme.processes.model import Model

SMEARING_DIMENSION = 7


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
    energies, weight = [particles[0].e], jnp.ones_like(true_pt[0])
    if model.config.detector.leptons.smear:
        sin_theta = true_pt[0] / particles[0].e
        energies = [draw_lepton(*model.lepton_terms(channel), particles[0].e, sin_theta, u[4])]
    for i, (parton, flavour) in enumerate(zip(particles[1:], is_b, strict=True)):
        abs_eta = jnp.abs(eta[i + 1])
        row = model.jet_row(flavour, abs_eta)
        drawn = draw_jet(row, parton.e, u[i])
        if model.transfer_fn is not None:
            users = model.call(model.transfer_fn, drawn, parton.e, abs_eta, flavour)
            weight = weight * users / jet_density(row, drawn, parton.e)
        energies.append(drawn * model.flavour_scale(flavour))
    noise = draw_vector(model.detector.met, u[5], u[6])
    return Smeared(
        pt=tuple(e * pt / p.e for e, pt, p in zip(energies, true_pt, particles, strict=True)),
        eta=tuple(eta),
        cos_phi=tuple(p.x / pt for p, pt in zip(particles, true_pt, strict=True)),
        sin_phi=tuple(p.y / pt for p, pt in zip(particles, true_pt, strict=True)),
        pair=(pair[0] + noise[0], pair[1] + noise[1]),
        weight=weight,
    )
