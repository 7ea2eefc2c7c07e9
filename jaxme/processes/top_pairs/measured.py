"""The factors of W(x, y) for a lepton and for the recoil. A slot has the fields that they read."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.recoil import cut_efficiency, mixture_density
from jaxme.detector.transfer import lepton_density, lepton_resolution
from jaxme.processes.model import Model


def pull_unit(model: Model, slot: Any) -> Array:
    """The lepton's relative resolution at its measured energy, but at most 0.4."""
    terms, curved = model.lepton_terms(slot.channel)
    sin_theta = jnp.hypot(slot.lepton_direction[0], slot.lepton_direction[1])
    return jnp.minimum(lepton_resolution(terms, curved, slot.lepton_energy, sin_theta), 0.4)


def lepton_factor(model: Model, slot: Any, pull: Array) -> tuple[Array, Array]:
    """The lepton's true energy, and W (E/2) dE/dpull.

    ``pull`` is the logarithm of true over measured energy, in units of the resolution. An exact
    lepton has no such integral, and the caller leaves out the pull's own Jacobian.
    """
    measured = slot.lepton_energy
    if not model.config.detector.leptons.smear:
        return jnp.full_like(pull, measured), jnp.full_like(pull, measured / 2)
    terms, curved = model.lepton_terms(slot.channel)
    sin_theta = jnp.hypot(slot.lepton_direction[0], slot.lepton_direction[1])
    width = pull_unit(model, slot)
    energy = measured * jnp.exp(width * pull)
    density = lepton_density(terms, curved, measured, energy, sin_theta)
    return energy, density * energy**2 * (width / 2)


def met_factor(model: Model, tables: Any, slot: Any, qx: Any, qy: Any) -> Any:
    """The missing momentum's factor for a pair whose pT is q; see ``detector.recoil``."""
    x, y = qx - slot.visible[0], qy - slot.visible[1]
    if model.config.detector.met.constrain:
        return mixture_density(model.detector.met, (x - slot.met[0]) ** 2 + (y - slot.met[1]) ** 2)
    if model.config.selection.met == 0:
        return 1.0
    return cut_efficiency(tables.met_efficiency, jnp.sqrt(x**2 + y**2 + 1e-6))


def pair_target(model: Model, slot: Any) -> tuple[Any, Any, Any]:
    """The pair's likeliest pT and a width about it, to steer the neutrino."""
    prior, noise = model.detector.pair_pt, model.detector.met
    core = (prior.weights / prior.widths).sum() ** -1
    if not model.config.detector.met.constrain:
        return -slot.extra[0], -slot.extra[1], core
    bulk, blur = (prior.weights * prior.widths).sum(), (noise.weights / noise.widths).sum() ** -1
    centre = (slot.met + slot.visible + slot.extra) * bulk**2 / (bulk**2 + blur**2) - slot.extra
    return centre[0], centre[1], jnp.minimum(core, blur)


def pair_prior(model: Model, slot: Any, qx: Array, qy: Array) -> Any:
    """The density of the pair's pT, which with the extra jets' follows ``detector.pair_pt``."""
    if not model.config.detector.pair_pt.enabled:
        return 1.0
    square = (qx + slot.extra[0]) ** 2 + (qy + slot.extra[1]) ** 2
    return mixture_density(model.detector.pair_pt, square)
