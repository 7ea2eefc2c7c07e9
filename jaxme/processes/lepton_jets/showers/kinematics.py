"""The four quarks of an assignment, one of which may have no jet to give its direction.

A lost quark adds two variables, ``lost`` and ``lost_angle``, both between 0 and 1. Where none is
lost, nothing depends on them. With o = lost / (1 - lost):

- a lost b has eta = ln o, and the angle is its azimuth;
- a lost light quark q is placed by t = 2 q.n, where n = (1, the b's direction), and by its angle on
  the ellipse that t and the W's mass leave it. The b's energy is (s_top - s_W) / (h + t), with
  h = 2 q'.n for the other light quark, so that t is nearly fixed by the b's jet.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.physics.vectors import FourVector, add, dot, scale
from jaxme.processes.lepton_jets.hadronic import Hadronic
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.top_pairs.neutrino import unit_circle
from jaxme.qmc.fusion import pin

#: The middle of t times the b jet's energy, in GeV^2: half of m_t^2 - M_W^2.
TYPICAL_PRODUCT = 11_500.0
#: A lost quark's ``b_lep`` variable is the logarithm of its pT over this.
LOST_PT = 35.0
#: Directions closer than 0.02 are left out, where float32 loses their angle. That is 10^-4 of all.
LEAST_GAP = 4e-4


class Unseen(NamedTuple):
    """The two variables of a lost quark, made ready."""

    odds: Array
    turn: tuple[Array, Array]  # cosine and sine of the angle
    volume: Array  # d(ln odds) d(angle) per unit of the two variables


def unseen(lost: Array, angle: Array) -> Unseen:
    lost = jnp.clip(lost, 1e-4, 1 - 1e-4)
    return pin(Unseen(lost / (1 - lost), unit_circle(angle), 2 * math.pi / (lost * (1 - lost))))


def light_like(direction: Any) -> FourVector:
    return FourVector(jnp.ones_like(direction[0]), direction[0], direction[1], direction[2])


def gap_between(first: FourVector, second: FourVector) -> Array:
    """2 (1 - cos angle) between two directions, without the cancellation."""
    return (first.x - second.x) ** 2 + (first.y - second.y) ** 2 + (first.z - second.z) ** 2


def normal_plane(a: FourVector, b: FourVector) -> tuple[FourVector, FourVector]:
    """``neutrino.normal_plane``, for directions that change from point to point."""
    inverse = 1 / jnp.sqrt(jnp.maximum(gap_between(a, b), LEAST_GAP))
    chord = [(p - q) * inverse for p, q in zip(a[1:], b[1:], strict=True)]
    normal = _cross(a[1:], b[1:])
    flat = sum(part**2 for part in normal) < 1e-10
    normal = [jnp.where(flat, *pair) for pair in zip((chord[1], -chord[0], 0), normal, strict=True)]
    size = jnp.sqrt(sum(part**2 for part in normal) + 1e-20)
    normal = pin([part / size for part in normal])
    bisector = _cross(chord, normal)
    time = sum(p * q for p, q in zip(bisector, a[1:], strict=True))
    turn = jnp.where(_cross(bisector, normal)[2] < 0, -1, 1)
    tilted = scale(2 * inverse, FourVector(time, *bisector))
    return pin((tilted, FourVector(0 * time, *(turn * part for part in normal))))


def _cross(a: Any, b: Any) -> list[Array]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def b_direction(slot: ShowerSlot, role: int, free: Unseen) -> tuple[FourVector, Array, Array]:
    """The b's direction, its sin(theta), and dOmega per unit of the variables if it is lost."""
    sine = 2 * free.odds / (1 + free.odds**2)
    cosine = (free.odds**2 - 1) / (free.odds**2 + 1)
    drawn = sine * free.turn[0], sine * free.turn[1], cosine
    lost = slot.lost[role]
    direction = [jnp.where(lost, drawn[i], slot.jet_direction[role, i]) for i in range(3)]
    measured_sine = jnp.hypot(slot.jet_direction[role, 0], slot.jet_direction[role, 1])
    volume = jnp.where(lost, sine**2 * free.volume, 1)
    return pin((light_like(direction), jnp.where(lost, sine, measured_sine), volume))


def leptonic_b(slot: ShowerSlot, x: Array, free: Unseen) -> tuple[FourVector, Array, Array]:
    """Its direction, its energy, and d^3p / (2E) per unit of the variables."""
    direction, sine, volume = b_direction(slot, B_LEP, free)
    energy = pin(jnp.where(slot.lost[B_LEP], LOST_PT / sine, slot.jet_energy[B_LEP]) * jnp.exp(x))
    return direction, energy, volume * energy**2 / 2


def light_quarks(
    slot: ShowerSlot, s_w: Array, ratio: Array, free: Unseen
) -> tuple[FourVector, FourVector, Array]:
    """The W's two quarks, and their d^3p / (2E) each per unit of s_W and the other variables.

    With two jets ``ratio`` is sqrt(E1 / E2) over its measured value. With one it is E1 over that.
    """
    one, other, b = (light_like(slot.jet_direction[role]) for role in (FIRST, SECOND, B_HAD))
    lost = slot.lost[SECOND]
    gap = jnp.maximum(gap_between(one, other), LEAST_GAP)
    mean = jnp.sqrt(s_w / gap)
    balance = ratio * jnp.sqrt(slot.jet_energy[FIRST] / slot.jet_energy[SECOND])
    energy = pin(jnp.where(lost, slot.jet_energy[FIRST] * ratio, mean * balance))
    first = scale(energy, one)

    inverse = 1 / (energy * jnp.maximum(gap_between(one, b), LEAST_GAP))
    t = free.odds * (TYPICAL_PRODUCT / slot.jet_energy[B_HAD])
    inverse, radius = pin((inverse, jnp.sqrt(s_w * t * inverse)))
    axes = normal_plane(one, b)
    around = (scale(radius * part, axis) for part, axis in zip(free.turn, axes, strict=True))
    placed = add(scale(t * inverse, first), scale(s_w * inverse, b), *around)
    on_axis = scale(pin(mean / balance), other)
    second = FourVector(*(jnp.where(lost, *pair) for pair in zip(placed, on_axis, strict=True)))
    with_one_jet = energy**2 / 2 * t * inverse / 4 * free.volume
    return pin((first, second, jnp.where(lost, with_one_jet, s_w / (4 * gap**2))))


def hadronic_top(
    slot: ShowerSlot, s_w: Array, s_top: Array, ratio: Array, free: Unseen
) -> Hadronic:
    """The three quarks, for ``s_top`` of shape (masses, points)."""
    first, second, light_volume = light_quarks(slot, s_w, ratio, free)
    direction, _, b_volume = b_direction(slot, B_HAD, free)
    inverse = pin(1 / jnp.maximum(2 * dot(add(first, second), direction), 1e-2))
    exists = s_top > s_w + 1
    energy = pin(jnp.where(exists, s_top - s_w, 1) * inverse)
    jacobian = jnp.where(exists, energy, 0) * pin(inverse / 2 * b_volume * light_volume)
    return Hadronic(scale(energy, direction), first, second, jacobian)
