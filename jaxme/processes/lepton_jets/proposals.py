"""The ranges of the fast method's variables, and their first proposals.

An event that fits no assignment has several peaks: on shell with a jet far in its tail, or off
shell with the jets as measured. A resonance's first proposal therefore mixes its Breit-Wigner
with a peak at the mass that the measured jets imply, and a floor.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector, along, dot
from jaxme.processes.lepton_jets.hadronic import solve_hadronic
from jaxme.processes.lepton_jets.integrand import active_variables
from jaxme.processes.lepton_jets.measured import jet_factor
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND, Slot
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.guesses import bell, common_guesses, mixed, resonance_guess
from jaxme.processes.top_pairs.parton_level import Hypotheses
from jaxme.processes.top_pairs.resonances import BANDWIDTH, central_poles, virtuality_limits
from jaxme.qmc.fusion import pin

#: The width of the smoothing in the adaptation, in each variable's own units.
_BANDWIDTHS = {"angle": 0.06, "b_lep": 0.11, "balance": 0.09, "lepton": 1.5}


def variables(model: Model, masses: np.ndarray) -> tuple[Variable, ...]:
    """The variables that this model integrates over, for these mass nodes."""
    limits = {"angle": (0, 1), "b_lep": (-3, 2.5), "balance": (-2.5, 2.5), "lepton": (-7, 9)}
    for kind, ends in virtuality_limits(model, masses).items():
        limits[f"{kind}_had"] = limits[f"{kind}_lep"] = ends
    return tuple(
        Variable(name, *limits[name], _BANDWIDTHS.get(name, BANDWIDTH), name == "angle")
        for name in active_variables(model)
    )


def _balance(model: Model, hypotheses: Hypotheses, slot: Slot, x: Array) -> Array:
    """The three transfer functions of the hadronic top, with both resonances on their poles."""
    kjes = hypotheses.kjes[np.array([0, -1]), None]
    masses = hypotheses.mt[np.array([0, len(hypotheses.mt) // 2, -1]), None]
    ratio = pin(jnp.exp(x) * jnp.sqrt(slot.jet_energy[FIRST] / slot.jet_energy[SECOND]))
    s_w = jnp.full_like(x, model.config.physics.w_mass**2)
    quarks = solve_hadronic(slot, s_w[None], masses**2, ratio[None])
    guess = jet_factor(model, slot, B_HAD, quarks.b.e, jnp.ones_like(masses)) * quarks.b.e
    guess = pin(guess).mean(axis=0)
    for jet, quark in ((FIRST, quarks.first), (SECOND, quarks.second)):
        guess *= pin(jet_factor(model, slot, jet, quark.e, kjes)).mean(axis=0)
    floor = bell(x / 0.13) + 0.5 * model.detector.stray[0] * bell(x / 0.6)
    return mixed(guess, floor)


def _leptonic_b(model: Model, hypotheses: Hypotheses, slot: Slot, x: Array) -> Array:
    """Its transfer function, where the top's mass leaves room for a neutrino.

    A measured neutrino can force the top off its pole instead, with the b as measured. Half of the
    points then follow the whole transfer function.
    """
    energy = pin(slot.jet_energy[B_LEP] * jnp.exp(x))
    kjes = hypotheses.kjes[np.array([0, -1]), None]
    guess = pin(jet_factor(model, slot, B_LEP, energy[None], kjes)).mean(axis=0)
    room = hypotheses.mt[-1] ** 2 - model.config.physics.w_mass**2
    allowed = slot.lepton_energy * energy * slot.gaps[0] < room
    floor = bell((x - 0.1) / 0.28)
    on_pole = mixed(jnp.where(allowed, guess, 0), floor)
    if not model.config.detector.met.constrain:
        return on_pole
    return (on_pole + mixed(guess, floor)) / 2


def measured_leptonic_top(slot: Slot, w_mass: float) -> tuple[Array, Array]:
    """The squared masses that the missing momentum gives: the W's, and the top's for both roots.

    s_W = 2 pT(lepton) pT(neutrino) (cosh dy - cos dphi). The W is on its pole if some difference
    in rapidity dy allows that. Otherwise dy = 0, and it has its transverse mass.
    """
    lepton = along(slot.lepton_energy, slot.lepton_direction)
    lepton_pt = jnp.hypot(lepton.x, lepton.y)
    neutrino_pt = jnp.sqrt(slot.met[0] ** 2 + slot.met[1] ** 2 + 1)  # 1 GeV keeps dy finite.
    overlap = lepton.x * slot.met[0] + lepton.y * slot.met[1]
    s_w = jnp.maximum(w_mass**2, 2 * (lepton_pt * neutrino_pt - overlap))
    cosh = (s_w / 2 + overlap) / (lepton_pt * neutrino_pt)
    step = cosh + jnp.sqrt(jnp.maximum(cosh**2 - 1, 0))  # exp(dy)
    rise = (lepton.e + lepton.z) / lepton_pt * jnp.stack([step, 1 / step])  # exp(y)
    energy, pz = neutrino_pt * (rise + 1 / rise) / 2, neutrino_pt * (rise - 1 / rise) / 2
    neutrino = FourVector(energy, slot.met[0], slot.met[1], pz)
    b = along(slot.jet_energy[B_LEP], slot.jet_direction[B_LEP])
    return s_w, s_w + 2 * dot(b, lepton) + 2 * dot(b, neutrino)


def first_proposal(model: Model, hypotheses: Hypotheses, slot: Slot, centres: Array) -> Array:
    """The cells' probabilities before any point is drawn, up to a factor: (variables, cells)."""
    poles = central_poles(model, hypotheses.mt.mean())
    energy = slot.jet_energy
    w_had = energy[FIRST] * energy[SECOND] * slot.gaps[1]
    light = energy[FIRST] * slot.gaps[2] + energy[SECOND] * slot.gaps[3]
    lepton_b = slot.lepton_energy * energy[B_LEP] * slot.gaps[0]
    hints = {
        "w_had": w_had,
        "top_had": w_had + energy[B_HAD] * light,
        "w_lep": poles["w"][0],
        "top_lep": jnp.maximum(1.2 * lepton_b + poles["w"][0], poles["top"][0]),
    }

    rows = dict(zip(active_variables(model), centres, strict=True))
    guesses = common_guesses(poles, hints, rows)
    if model.config.detector.met.constrain and "top_lep" in rows:
        s_w, s_tops = pin(measured_leptonic_top(slot, model.config.physics.w_mass))
        one, other = (resonance_guess(rows["top_lep"], poles["top"], s_top) for s_top in s_tops)
        guesses["top_lep"] = (one + other) / 2
        guesses["w_lep"] = resonance_guess(rows["w_lep"], poles["w"], s_w)
    guesses["b_lep"] = _leptonic_b(model, hypotheses, slot, rows["b_lep"])
    guesses["balance"] = _balance(model, hypotheses, slot, rows["balance"])
    return jnp.stack(pin([guesses[name] for name in rows]))
