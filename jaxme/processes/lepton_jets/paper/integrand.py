"""The integrand in the paper's variables, at one mass and any number of jet energy scales."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxme.detector.recoil import draw_vector
from jaxme.physics.couplings import top_width
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import add, along
from jaxme.processes.lepton_jets.hadronic import solve_hadronic
from jaxme.processes.lepton_jets.measured import jet_factor
from jaxme.processes.lepton_jets.paper.quartic import solve_leptonic
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND, Slot
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.measured import lepton_factor, met_factor
from jaxme.processes.top_pairs.parton_level import Hypotheses, Virtualities, parton_weight
from jaxme.qmc.fusion import pin

#: rho, the pair's pT (two), the four resonance masses, and kappa.
DIMENSION = 8


def _breit_wigner(mass: Any, width: Any, most: float, u: Array) -> tuple[Array, Array]:
    low, high = (jnp.arctan((s - mass**2) / (mass * width)) for s in (1.0, most))
    low, high = pin((low, high))
    t = pin(jnp.tan(low + (high - low) * u))
    return mass**2 + mass * width * t, (high - low) * mass * width * (1 + t**2)


def paper_integrand(
    model: Model, hypotheses: Hypotheses, slot: Slot, mass_index: Any, kjes: Array, u: Array
) -> Array:
    """Values of shape (scales, points) over the unit cube, whose first coordinate is rho itself."""
    physics, detector = model.config.physics, model.config.detector
    mt, most = pin(hypotheses.mt[mass_index]), model.config.collider.energy**2
    shapes = [(physics.w_mass, physics.w_width), (mt, top_width(physics, mt))] * 2
    drawn, slopes = zip(*(_breit_wigner(*shapes[i], most, u[3 + i]) for i in range(4)), strict=True)
    s, rho = Virtualities(*drawn), u[0]
    volume = math.prod(slopes) / (2 * rho * (1 - rho))
    quarks = solve_hadronic(slot, s.w_had, s.top_had, jnp.sqrt(rho / (1 - rho)))
    pull = pin(ndtri(u[7]))
    lepton_energy, lepton_weight = lepton_factor(model, slot, pull)
    if detector.leptons.smear:
        volume *= math.sqrt(2 * math.pi) * jnp.exp(pull**2 / 2)
    lepton = along(lepton_energy, slot.lepton_direction)
    qx, qy = (
        pin(draw_vector(model.detector.pair_pt, u[1], u[2])) if detector.pair_pt.enabled else (0, 0)
    )
    qx, qy = qx - slot.extra[0], qy - slot.extra[1]
    rest = add(lepton, quarks.first, quarks.second, quarks.b)
    b_lep, neutrino = solve_leptonic(
        slot, lepton, pin((qx - rest.x, qy - rest.y)), s.w_lep, s.top_lep
    )
    partons = Partons(lepton, neutrino.momentum, b_lep, quarks.b, quarks.first, quarks.second)
    volume = pin(
        volume * lepton_weight * quarks.jacobian * met_factor(model, hypotheses, slot, qx, qy)
    )
    exists = (neutrino.jacobian > 0) & (volume > 0)
    mu = (
        parton_weight(model, hypotheses, mass_index, partons, s, slot.charge)
        * neutrino.jacobian
        * volume
    )
    mu, b_energy = pin((jnp.where(exists, mu, 0), jnp.where(exists, b_lep.e, 50.0)))
    k = kjes[:, None]
    values: Any = sum(mu[i] * jet_factor(model, slot, B_LEP, b_energy[i], k) for i in range(4))
    for jet, quark in ((B_HAD, quarks.b), (FIRST, quarks.first), (SECOND, quarks.second)):
        values *= jet_factor(model, slot, jet, quark.e, k)
    return values
