"""The ranges of the dilepton variables, and their first proposals."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Variable
from jaxme.processes.dilepton.integrand import jet_terms
from jaxme.processes.dilepton.kinematics import active_variables
from jaxme.processes.dilepton.slots import Slot
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.guesses import bell, mixed, pull_guess, resonance_guess
from jaxme.processes.top_pairs.parton_level import Hypotheses
from jaxme.processes.top_pairs.resonances import BANDWIDTH, central_poles, virtuality_limits
from jaxme.qmc.fusion import pin

#: The lower limit, the upper limit, and the width of the smoothing in the adaptation
RANGES = {"angle": (0.0, 1.0, 0.05), "b": (-3.0, 2.5, 0.11), "lepton": (-7.0, 9.0, 1.5)}


def variables(model: Model, masses: np.ndarray) -> tuple[Variable, ...]:
    """For these mass nodes."""
    limits = virtuality_limits(model, masses)
    ranges = RANGES | {kind: (*ends, BANDWIDTH) for kind, ends in limits.items()}
    kinds = {name: name.partition("_")[0] for name in active_variables(model)}
    return tuple(Variable(name, *ranges[kind], kind == "angle") for name, kind in kinds.items())


def _b_guess(model: Model, hypotheses: Hypotheses, slot: Slot, side: int, x: Array) -> Array:
    """Its transfer function, where the top's mass leaves room for a neutrino."""
    energy = pin(slot.jet_energy[side] * jnp.exp(x))
    kjes = hypotheses.kjes[np.array([0, -1]), None]
    matched, stray = jet_terms(model, slot, side, energy[None], kjes)
    # Where the jet says nothing of the b, the top's decay gives it about this pT.
    usual = bell(jnp.log(energy / (55 * jnp.cosh(slot.jet_abs_eta[side]))) / 0.5)
    guess = pin(matched + stray * usual[None]).mean(axis=0)
    mass = hypotheses.mt.mean() if model.config.detector.pair_pt.enabled else hypotheses.mt[-1]
    room = mass**2 - model.config.physics.w_mass**2
    allowed = slot.leptons[side].lepton_energy * energy * slot.gaps[side] < room
    return mixed(jnp.where(allowed, guess, 0), bell((x - 0.1) / 0.28))


def first_proposal(model: Model, hypotheses: Hypotheses, slot: Slot, centres: Array) -> Array:
    """The cells' probabilities before any point is drawn, up to a factor: (variables, cells)."""
    poles = central_poles(model, hypotheses.mt.mean())
    guesses = []
    for name, x in zip(active_variables(model), centres, strict=True):
        kind, side = name[:-2], int(name[-1])
        lepton_b = slot.leptons[side].lepton_energy * slot.jet_energy[side] * slot.gaps[side]
        if kind == "b":
            guesses.append(_b_guess(model, hypotheses, slot, side, x))
        elif kind == "top":
            hint = jnp.maximum(1.2 * lepton_b + poles["w"][0], poles["top"][0])
            guesses.append(resonance_guess(x, poles["top"], hint))
        elif kind == "w":
            guesses.append(resonance_guess(x, poles["w"], jnp.asarray(poles["w"][0], x.dtype)))
        else:
            guesses.append(pull_guess(x) if kind == "lepton" else jnp.ones_like(x))
    return jnp.stack(pin(guesses))
