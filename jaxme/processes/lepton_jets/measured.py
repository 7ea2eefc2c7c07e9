"""The factor of W(x, y; k) that compares a quark with its jet."""

from jax import Array

from jaxme.detector.transfer import stray_density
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
