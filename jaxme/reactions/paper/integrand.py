"""The integrand in the paper's variables, at one mass and any number of jet energy scales."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxme.blocks.hadronic_top import pair_energies, third_energy
from jaxme.chains.tree import Decay
from jaxme.chains.virtualities import central_shape
from jaxme.detector.assignment import Assignment
from jaxme.detector.model import Model, Tables
from jaxme.detector.parts.leptons import lepton_factor
from jaxme.detector.parts.recoil import draw_vector
from jaxme.detector.plain import Plain, met_factor
from jaxme.physics.vectors import add, along, gap_between, scale
from jaxme.processes.reaction import parton_weight
from jaxme.qmc.fusion import pin
from jaxme.reactions.paper.quartic import solve_leptonic
from jaxme.reactions.top_pairs import LEPTON_JETS

#: rho, the pair's pT (two), the four resonance masses, and kappa.
DIMENSION = 8


def _breit_wigner(mass: Any, width: Any, most: float, u: Array) -> tuple[Array, Array]:
    low, high = (jnp.arctan((s - mass**2) / (mass * width)) for s in (1.0, most))
    low, high = pin((low, high))
    t = pin(jnp.tan(low + (high - low) * u))
    return mass**2 + mass * width * t, (high - low) * mass * width * (1 + t**2)


def paper_integrand(
    model: Model, tables: Tables, slot: Assignment, mass_index: Any, kjes: Array, u: Array
) -> Array:
    """Values of shape (scales, points) over the unit cube, whose first coordinate is rho itself."""
    chain, detector = LEPTON_JETS.chain, model.config.detector
    mt, most = pin(tables.mt[mass_index]), model.config.collider.energy**2
    shapes = [central_shape(model, each, mt) for each in chain.resonances.values()]
    drawn, slopes = zip(*(_breit_wigner(*shapes[i], most, u[3 + i]) for i in range(4)), strict=True)
    (w_lep, top_lep, w_had, top_had), rho = drawn, u[0]

    _, b_axis, one, other = (along(1.0, direction) for direction in slot.jet_direction)
    *energies, pair_volume = pair_energies(gap_between(one, other), w_had, (rho / (1 - rho)) ** 0.5)
    down, up = scale(energies[0], one), scale(energies[1], other)
    b_energy, b_volume = third_energy(add(down, up), b_axis, w_had, top_had)
    b_had = scale(b_energy, b_axis)
    volume = math.prod(slopes) / (2 * rho * (1 - rho)) * pair_volume * b_volume

    pull, (measured,) = pin(ndtri(u[7])), slot.leptons
    lepton_energy, lepton_weight = lepton_factor(model, measured, pull)
    if detector.leptons.smear:
        volume *= math.sqrt(2 * math.pi) * jnp.exp(pull**2 / 2)
    lepton = along(lepton_energy, measured.direction)

    own = (
        pin(draw_vector(model.detector.pair_pt, u[1], u[2])) if detector.pair_pt.enabled else (0, 0)
    )
    q, rest = (own[0] - slot.extra[0], own[1] - slot.extra[1]), add(lepton, down, up, b_had)
    left, axes = pin((q[0] - rest.x, q[1] - rest.y)), (measured.direction, slot.jet_direction[0])
    b_lep, neutrino = solve_leptonic(*axes, lepton, left, w_lep, top_lep)

    legs = dict(zip(chain.legs(), (b_lep, lepton, neutrino.momentum, b_had, down, up), strict=True))
    decay = Decay(legs, dict(zip(chain.resonances, drawn, strict=True)))
    mu = parton_weight(LEPTON_JETS, model, tables, mass_index, decay, slot.charge)
    volume = pin(volume * lepton_weight * met_factor(model, tables, slot, q))
    exists = (neutrino.jacobian > 0) & (volume > 0)
    mu = pin(jnp.where(exists, mu * neutrino.jacobian * volume, 0))

    def jet(quark: int, energy: Array) -> Array:
        return Plain(model, chain).jet(slot, quark, energy, kjes[:, None])[0]

    solutions = zip(mu, pin(jnp.where(exists, b_lep.e, 50.0)), strict=True)
    values: Any = sum(weight * jet(0, energy) for weight, energy in solutions)
    return values * jet(1, b_energy) * jet(2, down.e) * jet(3, up.e)
