"""Final states that could have given one view: five energies and the neutrino's rapidity."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.transfer import lepton_density, lepton_resolution
from jaxme.physics.vectors import FourVector, add, dot, scale
from jaxme.physics.wjets.process import w_propagator
from jaxme.processes.model import Model
from jaxme.processes.views import Views
from jaxme.processes.w_jets.partons import FinalState, massless, on_shell
from jaxme.qmc.fusion import pin

PROPOSAL_DIMENSION = 6
_CELLS = 127
_LEPTON_FLOOR = 0.1


def _nodes(measured: Array, low: Any, high: float, width: Any) -> Array:
    """Energies from low to high, closest within a relative ``width`` of the measured one."""
    first, last = (jnp.arcsinh(jnp.log(end / measured) / width) for end in (low, high))
    steps = jnp.linspace(0, 1, _CELLS + 1, dtype=measured.dtype)
    return measured * jnp.exp(width * jnp.sinh(first + (jnp.maximum(last, first) - first) * steps))


def _draw_energy(nodes: Array, transfer: Array, u: Array) -> tuple[Array, Array, Array]:
    """An energy, dE/du, and the cell's transfer function relative to the largest.

    The density follows the transfer function over E^2, plus a much wider part: when the measured
    transverse mass exceeds the W's mass, the integral may lie in the tails.
    """
    height = jnp.maximum(transfer[1:], transfer[:-1]) + 1e-30
    height = height / height.max() + 1e-12
    widths, fall = jnp.diff(nodes), (nodes[0] / nodes[1:]) ** 2
    core, wide = height * widths * fall, height**0.25 * widths * fall
    mass = 0.85 * core / core.sum() + 0.15 * wide / wide.sum()
    running = jnp.cumsum(mass)
    i = jnp.searchsorted(running[:-1], u, method="scan_unrolled")
    within = jnp.clip(1 - (running[i] - u) / mass[i], 0, 1)
    return nodes[i] + within * widths[i], (widths / mass)[i], height[i]


def _jet_table(
    model: Model, kjes: Array, measured: Array, abs_eta: Array, tagged: Array
) -> tuple[Array, Array]:
    """Parton energies, and the transfer function there, averaged over k and flavour."""
    floor = model.config.background.parton_pt_min * jnp.cosh(abs_eta)
    nodes = _nodes(measured, floor, model.config.collider.energy / 2, 0.03)
    light, b = (
        model.jet_transfer(measured, nodes[None], abs_eta, is_b, kjes[:, None]).mean(0)
        for is_b in (False, True)
    )
    return nodes, light + jnp.where(tagged, 0.5, 0.05) * (b - light)


def _energies(model: Model, view: Views, kjes: Array, u: Array) -> tuple[Array, ...]:
    """The jets' and the lepton's energies, W(lepton) x prod (E/2) dE/du, and a guess of W(jets)."""
    jets = (view.jet_energy, view.jet_abs_eta, view.jet_tagged)
    nodes, transfer = jax.vmap(partial(_jet_table, model, kjes))(*jets)
    measured, (terms, curved) = view.lepton_energy, model.lepton_terms(view.channel)
    sin_theta = jnp.hypot(view.lepton_direction[0], view.lepton_direction[1])
    density = partial(lepton_density, terms, curved, measured, sin_theta=sin_theta)
    width = jnp.minimum(lepton_resolution(terms, curved, measured, sin_theta), 0.1)
    row = _nodes(measured, _LEPTON_FLOOR, model.config.collider.energy / 2, width)[None]
    nodes, transfer = jnp.concatenate([nodes, row]), jnp.concatenate([transfer, density(row)])
    energy, slope, height = pin(jax.vmap(_draw_energy)(nodes, transfer, u))
    lepton, weight = energy[4], density(energy[4]) * slope[4]
    if not model.config.detector.leptons.smear:
        lepton, weight = jnp.full_like(lepton, measured), jnp.ones_like(lepton)
    volume = weight * lepton / 2 * math.prod(slope[:4] * energy[:4] / 2)
    return energy[:4], lepton, volume, height[:4].prod(0)


def _neutrino(
    model: Model, lepton: FourVector, x: Array, y: Array, u: Array
) -> tuple[FourVector, Array, Array]:
    """The neutrino of pT (x, y), the W's squared mass, and (1/2) d(rapidity)/du.

    The squared mass is mT^2 + t^2, with t a sinh of half the rapidity difference. Each half of
    ``u`` draws t from a Cauchy distribution at one complex root of the propagator's denominator,
    which serves on either side of mT = M_W.
    """
    physics = model.config.physics
    lepton_pt = jnp.sqrt(lepton.x**2 + lepton.y**2)
    product = lepton_pt * jnp.sqrt(x**2 + y**2 + 1e-12)
    least = jnp.maximum(2 * (product - lepton.x * x - lepton.y * y), 0)
    real, imaginary = physics.w_mass**2 - least, physics.w_mass * physics.w_width
    large = jnp.sqrt((jnp.sqrt(real**2 + imaginary**2) + jnp.abs(real)) / 2)
    small = imaginary / (2 * large)
    centre, width = jnp.where(real > 0, large, small), jnp.where(real > 0, small, large)
    upper = u > 0.5
    t = jnp.where(upper, centre, -centre) + width * jnp.tan(math.pi * (2 * u - upper - 0.5))
    t = jnp.clip(t, -model.config.collider.energy, model.config.collider.energy)
    peaks = 1 / ((t - centre) ** 2 + width**2) + 1 / ((t + centre) ** 2 + width**2)
    rapidity = jnp.arcsinh(lepton.z / lepton_pt) + 2 * jnp.arcsinh(t / (2 * jnp.sqrt(product)))
    slope = math.pi / (peaks * width * jnp.sqrt(product + t**2 / 4))
    return massless(x, y, jnp.clip(rapidity, -25, 25)), least + t**2, slope


def absorb(partons: FinalState, extra: Array) -> FinalState:
    """Give the W the extra jets' pT, at fixed mass and rapidity, and carry its leptons along.

    The matrix element needs a final state with no net pT. Boosting the partons too could turn
    one towards a beam, where it diverges.
    """
    p, mass2 = partons.leptons, partons.w_mass_squared[None]
    boson = FourVector(*(part[:1] + part[1:] for part in p))
    x, y = boson.x + extra[0], boson.y + extra[1]
    stretch = jnp.sqrt((mass2 + x**2 + y**2) / (mass2 + boson.x**2 + boson.y**2)) - 1
    shift = FourVector(stretch * boson.e, extra[0], extra[1], stretch * boson.z)
    share = (mass2 + dot(shift, p)) / (4 * mass2 - dot(shift, shift))
    moved = add(p, scale(1 - 4 * share, boson), scale(1 - 2 * share, shift))
    return partons._replace(leptons=on_shell(moved))


def propose(model: Model, view: Views, kjes: Array, u: Array) -> tuple[FinalState, Array, Array]:
    """Final states, their weight but for ``exact`` and the jets' W, and a guess of the latter."""
    energies, energy, volume, guess = _energies(model, view, kjes, u[1:])
    jets = scale(energies, FourVector(1, *view.jet_direction.T[..., None]))
    lepton = scale(energy, FourVector(1, *view.lepton_direction))
    x, y = -view.extra[0] - sum(jets.x) - lepton.x, -view.extra[1] - sum(jets.y) - lepton.y
    neutrino, mass_squared, slope = _neutrino(model, lepton, x, y, u[0])
    leptons = FourVector(*map(jnp.stack, zip(lepton, neutrino, strict=True)))
    partons = FinalState(jets, leptons, mass_squared, jnp.full(x.shape, view.lepton_id < 0))
    if model.config.selection.max_jets > 4:
        partons = absorb(partons, view.extra)
    return pin((partons, volume * slope * w_propagator(model.config.physics, mass_squared), guess))
