"""Final states that could have given one view: five energies and the neutrino's rapidity."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.detector.model import Model
from jaxme.detector.responses import response_of
from jaxme.detector.transfer import lepton_density, lepton_resolution
from jaxme.engine.proposals import normalised
from jaxme.physics.vectors import FourVector, add, dot, massless, scale
from jaxme.physics.wjets.process import w_propagator
from jaxme.processes.views import Views
from jaxme.qmc.fusion import pin
from jaxme.qmc.maps import apply_map, unit_map
from jaxme.reactions.w_jets.partons import FinalState, on_shell

PROPOSAL_DIMENSION = 6
_CELLS, _BINS = 96, 32
_LEPTON_FLOOR = 0.1


class _Ladder(NamedTuple):
    """Energies E = measured exp(width sinh(first + span t)) for t from 0 to 1: one row each.

    Even steps in t are closest within a relative ``width`` of the measured energy.
    """

    measured: Array
    width: Array
    first: Array
    span: Array

    def at(self, t: Array) -> tuple[Array, Array]:
        """E and dE/dt."""
        rise = pin(jnp.exp(self.first + self.span * t))
        energy = pin(self.measured * jnp.exp(self.width * (rise - 1 / rise) / 2))
        return energy, energy * self.width * self.span * (rise + 1 / rise) / 2


def _ladder(measured: Array, low: Array, high: float, width: Array) -> _Ladder:
    first, last = (jnp.arcsinh(jnp.log(end / measured) / width) for end in (low, high))
    span = jnp.maximum(last - first, 0)
    return pin(_Ladder._make(part[:, None] for part in (measured, width, first, span)))


def _draw_energies(ladder: _Ladder, nodes: Array, transfer: Array, u: Array) -> tuple[Array, ...]:
    """Energies, and dE/du.

    The density follows the transfer function over E^2, plus a much wider part: when the measured
    transverse mass exceeds the W's mass, the integral may lie in the tails.
    """
    height = jnp.maximum(transfer[:, 1:], transfer[:, :-1]) + 1e-30
    height = pin(height / height.max(axis=1, keepdims=True) + 1e-12)
    fall = (jnp.diff(nodes, axis=1) + 1e-20) * (nodes[:, :1] / nodes[:, 1:]) ** 2
    core, wide = pin((height * fall, jnp.sqrt(jnp.sqrt(height)) * fall))
    t, slope = pin(apply_map(unit_map(0.85 * normalised(core) + 0.15 * normalised(wide), _BINS), u))
    energy, stretch = ladder.at(t)
    return energy, pin(slope * stretch)


def _jet_table(model: Model, view: Views, kjes: Array, nodes: Array) -> Array:
    """The transfer function as (k, jet, node) at these parton energies, averaged over flavours."""
    measured, abs_eta = view.jet_energy[None, :, None], view.jet_abs_eta[None, :, None]
    light, b = (
        pin(model.jet_transfer(measured, nodes[None], abs_eta, is_b, kjes[:, None, None]))
        for is_b in (False, True)
    )
    return light + jnp.where(view.jet_tagged, 0.5, 0.05)[None, :, None] * (b - light)


def _energies(model: Model, view: Views, kjes: Array, u: Array) -> tuple[Array, ...]:
    """The jets' and the lepton's energies, W(lepton) x prod (E/2) dE/du, and a guess of W(jets)."""
    measured, (terms, curved) = view.lepton_energy, model.lepton_terms(view.channel)
    sin_theta = jnp.hypot(view.lepton_direction[0], view.lepton_direction[1])
    density = partial(lepton_density, terms, curved, measured, sin_theta=sin_theta)
    width = jnp.minimum(lepton_resolution(terms, curved, measured, sin_theta), 0.1)
    floors = model.config.background.parton_pt_min * jnp.cosh(view.jet_abs_eta)
    ladder = _ladder(
        measured=jnp.append(view.jet_energy, measured),
        low=jnp.append(floors, jnp.full_like(width, _LEPTON_FLOOR)),
        high=model.config.collider.energy / 2,
        width=jnp.append(jnp.full_like(floors, 0.03), width),
    )
    nodes, _ = ladder.at(jnp.linspace(0, 1, _CELLS + 1, dtype=u.dtype)[None])
    transfer = jnp.concatenate(
        [_jet_table(model, view, kjes, nodes[:4]).mean(axis=0), density(nodes[4:])]
    )
    energy, slope = _draw_energies(ladder, nodes, pin(transfer), u)
    lepton, weight = energy[4], density(energy[4]) * slope[4]
    if not model.config.detector.leptons.smear:
        lepton, weight = jnp.full_like(lepton, measured), jnp.ones_like(lepton)
    volume = weight * lepton / 2 * math.prod(slope[:4] * energy[:4] / 2)
    each = pin(_jet_table(model, view, kjes, energy[:4]) * view.jet_energy[None, :, None])
    guess = jnp.asarray(math.prod(each.swapaxes(0, 1))) + 1e-30
    return pin((energy[:4], lepton, volume, guess))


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
    spread = pin(jnp.tan(math.pi * (2 * u - upper - 0.5)))
    t = jnp.where(upper, centre, -centre) + width * spread
    t = pin(jnp.clip(t, -model.config.collider.energy, model.config.collider.energy))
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
    """Final states, their weight but for ``exact`` and the jets' W, and a guess of that by k."""
    energies, energy, volume, guess = _energies(model, view, kjes, u[1:])
    jets = scale(energies, FourVector(1, *view.jet_direction.T[..., None]))
    lepton = scale(energy, FourVector(1, *view.lepton_direction))
    x, y = -view.extra[0] - sum(jets.x) - lepton.x, -view.extra[1] - sum(jets.y) - lepton.y
    neutrino, mass_squared, slope = pin(_neutrino(model, lepton, *pin((x, y)), u[0]))
    leptons = FourVector(*map(jnp.stack, zip(lepton, neutrino, strict=True)))
    partons = FinalState(jets, leptons, mass_squared, jnp.full(x.shape, view.lepton_id < 0))
    if model.config.selection.max_jets > 4 or response_of(model.config).whole_event:
        partons = absorb(partons, view.extra)
    return pin((partons, volume * slope * w_propagator(model.config.physics, mass_squared), guess))
