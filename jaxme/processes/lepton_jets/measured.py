"""W(x, y; k): the factors of the top-pair integrand that compare partons with the event."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.recoil import cut_efficiency, mixture_density
from jaxme.detector.transfer import lepton_density, lepton_resolution, stray_density
from jaxme.processes.lepton_jets.parton_level import Hypotheses
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, Slot
from jaxme.processes.model import Model
from jaxme.qmc.fusion import pin


def jet_factor(model: Model, slot: Slot, jet: int, parton: Array, kjes: Array) -> Array:
    """The transfer function of the jet in role ``jet``."""
    is_b = jet in (B_LEP, B_HAD)
    measured, abs_eta, stray = slot.jet_energy[jet], slot.jet_abs_eta[jet], model.detector.stray
    density = model.jet_transfer(measured, parton, abs_eta, is_b, kjes)
    if is_b or model.config.detector.stray.fraction == 0:
        return density
    return (1 - stray[0]) * density + pin(
        stray[0] * stray_density(stray, measured / kjes, abs_eta) / kjes
    )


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
    width = jnp.minimum(lepton_resolution(terms, curved, measured, sin_theta), 0.4)
    energy = measured * jnp.exp(width * pull)
    density = lepton_density(terms, curved, measured, energy, sin_theta)
    return energy, density * energy**2 * (width / 2)


def met_factor(model: Model, hypotheses: Hypotheses, slot: Slot, qx: Any, qy: Any) -> Any:
    """The missing momentum's factor for a pair whose pT is q; see ``detector.recoil``."""
    x, y = qx - slot.visible[0], qy - slot.visible[1]
    if model.config.detector.met.constrain:
        return mixture_density(model.detector.met, (x - slot.met[0]) ** 2 + (y - slot.met[1]) ** 2)
    if model.config.selection.met == 0:
        return 1.0
    return cut_efficiency(hypotheses.met_efficiency, jnp.sqrt(x**2 + y**2 + 1e-6))
