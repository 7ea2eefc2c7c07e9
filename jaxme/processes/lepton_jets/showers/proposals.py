"""The ranges of a showered event's variables, and their first proposals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Variable
from jaxme.engine.proposals import normalised
from jaxme.processes.lepton_jets import proposals as plain
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers import kinematics, response
from jaxme.processes.lepton_jets.showers.integrand import lost_factor, variable_names
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.guesses import bell, common_guesses, mixed
from jaxme.processes.top_pairs.parton_level import Hypotheses
from jaxme.processes.top_pairs.resonances import central_poles
from jaxme.qmc.fusion import pin

#: About how well the recoil gives a lost quark's pT, per component in GeV.
_RECOIL_WIDTH = 22.0


def variables(model: Model, masses: np.ndarray) -> tuple[Variable, ...]:
    known = {variable.name: variable for variable in plain.variables(model, masses)}
    known["lost"] = Variable("lost", 0.0, 1.0, bandwidth=0.05)
    known["lost_angle"] = Variable("lost_angle", 0.0, 1.0, bandwidth=0.05, periodic=True)
    return tuple(known[name] for name in variable_names(model))


def _transfer(model: Model, slot: ShowerSlot, role: int, parton: Array) -> Array:
    """The jet's density at k = 1."""
    jet = slot.responses[role]
    found = response.energy_densities(model, IS_B[role], jet, slot.jet_energy[role], parton, 1.0)
    return pin(found[0] + found[1])


def _recoil(slot: ShowerSlot, x: Any, y: Any) -> Array:
    """How well a lost quark of this pT closes the event."""
    miss = (slot.balance[0] + x) ** 2 + (slot.balance[1] + y) ** 2
    return 1 / (1 + miss / (4 * _RECOIL_WIDTH**2)) ** 3


def _hadronic(model: Model, mt: Array, slot: ShowerSlot, x: dict[str, Array]) -> dict[str, Array]:
    """With both resonances on their poles, each variable in turn with the others at a guess."""
    cells = len(x["balance"])
    s_w = jnp.full(3 * cells, model.config.physics.w_mass**2, mt.dtype)
    half = jnp.full(cells, 0.5, mt.dtype)
    # With one light jet, t follows from the measured energies.
    one, b = (kinematics.light_like(slot.jet_direction[role]) for role in (FIRST, B_HAD))
    product = 1.1 * slot.jet_energy[FIRST] * slot.jet_energy[B_HAD] * kinematics.gap_between(one, b)
    odds = jnp.maximum((0.87 * (mt**2 - s_w[0]) - product) / kinematics.TYPICAL_PRODUCT, 0.15)
    usual = jnp.where(slot.lost[SECOND], odds / (1 + odds), half)
    balance = jnp.where(slot.lost[SECOND], 0.1, 0 * half)
    free = kinematics.unseen(
        jnp.concatenate([usual, x.get("lost", half), usual]),
        jnp.concatenate([half, half, x.get("lost_angle", half)]),
    )
    ratio = pin(jnp.exp(jnp.concatenate([x["balance"], balance, balance])))
    top = pin(kinematics.hadronic_top(slot, s_w, mt**2 + 0 * s_w, ratio, free))
    first, second, b_jet = (
        _transfer(model, slot, role, quark.e).reshape(3, cells)
        for role, quark in ((FIRST, top.first), (SECOND, top.second), (B_HAD, top.b))
    )
    # The b's energy changes with the mass, which the root allows for.
    others = second[0] * jnp.where(slot.lost[B_HAD], 1, jnp.sqrt(b_jet[0]))
    shape = bell(x["balance"] / 0.16)
    found = {"balance": mixed(first[0] * jnp.where(slot.lost[SECOND], 1, others), shape)}
    if "lost" not in x:
        return found

    fate = lost_factor(model, slot, top.second, jnp.ones((), mt.dtype))
    fate = (fate * _recoil(slot, top.second.x, top.second.y)).reshape(3, cells)
    spread = x["lost"] * (1 - x["lost"])
    by_t = mixed(b_jet[1] * top.b.e.reshape(3, cells)[1] ** 2 / (1 - x["lost"]) ** 2, spread)
    turn = free.turn[0][-cells:], free.turn[1][-cells:]
    by_azimuth = _recoil(slot, kinematics.LOST_PT * turn[0], kinematics.LOST_PT * turn[1])
    lost_b = slot.lost[B_LEP] | slot.lost[B_HAD]
    angle = mixed(jnp.where(lost_b, by_azimuth, fate[2]), half)
    # Where no quark is lost, a guess of zero tells the engine that these two are idle.
    found["lost"] = jnp.where(slot.lost[SECOND], by_t, half * lost_b)
    found["lost_angle"] = jnp.where(slot.lost.any(), angle, 0)
    return found


def _leptonic_b(model: Model, mt: Array, slot: ShowerSlot, lepton_b: Array, x: Array) -> Array:
    """Its transfer function where the top's mass leaves room for a neutrino, if it has a jet."""
    ratio = pin(jnp.exp(x))
    guess = _transfer(model, slot, B_LEP, slot.jet_energy[B_LEP] * ratio)
    allowed = lepton_b * ratio < mt**2 - model.config.physics.w_mass**2
    with_jet = mixed(jnp.where(allowed, guess, 0), bell((x - 0.1) / 0.28))
    return jnp.where(slot.lost[B_LEP], normalised(bell((x + 0.2) / 0.55)), with_jet)


def pair_masses(slot: ShowerSlot) -> tuple[Any, Any, Any]:
    """Squared masses of the measured W, hadronic top, and lepton with its b, for any rows."""

    def product(first: int, second: int) -> Any:
        chord = slot.jet_direction[..., first, :] - slot.jet_direction[..., second, :]
        return slot.jet_energy[..., first] * slot.jet_energy[..., second] * (chord**2).sum(axis=-1)

    chord = slot.jet_direction[..., B_LEP, :] - slot.lepton_direction
    lepton_b = slot.lepton_energy * slot.jet_energy[..., B_LEP] * (chord**2).sum(axis=-1)
    w = product(FIRST, SECOND)
    return w, w + product(FIRST, B_HAD) + product(SECOND, B_HAD), lepton_b


def first_proposal(model: Model, hypotheses: Hypotheses, slot: ShowerSlot, centres: Array) -> Array:
    """The cells' probabilities before any point is drawn, up to a factor: (variables, cells)."""
    mt = hypotheses.mt.mean()
    poles = central_poles(model, mt)
    w_had, top_had, lepton_b = pair_masses(slot)
    at_w, at_top = poles["w"][0], poles["top"][0]
    hints = {
        "w_had": jnp.where(slot.lost[SECOND], at_w, w_had),
        "top_had": jnp.where(slot.lost[SECOND] | slot.lost[B_HAD], at_top, top_had),
        "w_lep": at_w,
        "top_lep": jnp.where(slot.lost[B_LEP], at_top, jnp.maximum(1.2 * lepton_b + at_w, at_top)),
    }
    rows = dict(zip(variable_names(model), centres, strict=True))
    guesses = common_guesses(poles, hints, rows) | _hadronic(model, mt, slot, rows)
    guesses["b_lep"] = _leptonic_b(model, hypotheses.mt[-1], slot, lepton_b, rows["b_lep"])
    return jnp.stack(pin([guesses[name] for name in rows]))
