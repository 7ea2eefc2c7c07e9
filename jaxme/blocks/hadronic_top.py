"""The three quarks of a hadronic top, from their directions and the two resonances' masses."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.block import (
    Block,
    Guesses,
    MeasuredJet,
    Placed,
    Rank,
    Ranked,
    Scene,
    resonance_variable,
)
from jaxme.blocks.ellipse import normal_plane
from jaxme.blocks.guesses import bell, mixed, resonance_guess
from jaxme.blocks.lost import closure, quark_axis, unseen
from jaxme.chains.tree import Decay, parent_of
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector, add, dot, gap_between, scale
from jaxme.qmc.fusion import pin

#: The middle of t times the b jet's energy, in GeV^2: half of m_t^2 - M_W^2
_TYPICAL_PRODUCT = 11_500.0


def pair_energies(gap: Array, s: Array, ratio: Array) -> tuple[Array, Array, Array]:
    """E1 and E2 with E1 E2 gap = s and E1 / E2 = ratio^2, and the Jacobian of

    (E1 / 2) dE1 (E2 / 2) dE2 = s / (4 gap^2) ds d(ln ratio).
    """
    mean = jnp.sqrt(s / gap)
    return mean * ratio, mean / ratio, s / (4 * gap**2)


def third_energy(
    pair: FourVector, axis: FourVector, s_pair: Array, s: Array
) -> tuple[Array, Array]:
    """E = (s - s_pair) / (2 pair.axis), and (E / 2) dE / ds, which is 0 if there is no such E."""
    inverse = pin(1 / jnp.maximum(2 * dot(pair, axis), 1e-2))
    exists = s > s_pair + 1
    energy = pin(jnp.where(exists, s - s_pair, 1) * inverse)
    return energy, jnp.where(exists, energy, 0) * inverse / 2


def squared_mass(one: MeasuredJet, other: MeasuredJet) -> Array:
    return one.energy * other.energy * gap_between(one.axis, other.axis)


@dataclass(frozen=True)
class JetPair(Block):
    """The W's two quarks. The variable ``first`` is ln sqrt(E1 / E2) less its measured value.

    Of the two, only the second can be lost. The variable is then ln(E1 / its jet's). The lost quark
    q is placed by t = 2 q.n, where n = (1, the b's direction), and by its angle on the ellipse
    that t and the W's mass leave it. The b's energy is (s_top - s_W) / (h + t), with h = 2 p1.n, so
    that t is nearly fixed by the b's jet. Then d^3q / (2E) = ds_W dt dphi / (4 h).
    """

    first: str
    second: str
    b: str

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        w = resonance_variable(response, parent_of(self.first), masses)
        return [(Rank.JET, Variable(self.first, -2.5, 2.5, 0.09)), (Rank.W, w)]

    def quarks(self, scene: Scene, s: Array) -> tuple[FourVector, FourVector, Array]:
        """With the W's squared mass s, and their Jacobian per ds."""
        one, other, b = map(scene.jet, (self.first, self.second, self.b))
        ratio = pin(jnp.exp(scene.x[self.first]))
        balance = ratio * jnp.sqrt(one.energy / other.energy)
        energy, second, volume = pin(pair_energies(gap_between(one.axis, other.axis), s, balance))
        if not scene.response.may_lose:
            return scale(energy, one.axis), scale(second, other.axis), volume

        free = unseen(scene)
        energy = pin(jnp.where(other.lost, one.energy * ratio, energy))
        first, inverse = scale(energy, one.axis), pin(1 / (energy * gap_between(one.axis, b.axis)))
        t = free.odds * (_TYPICAL_PRODUCT / b.energy)
        radius, axes = pin(jnp.sqrt(s * t * inverse)), normal_plane(one.axis, b.axis)
        around = (scale(radius * part, axis) for part, axis in zip(free.turn, axes, strict=True))
        placed = add(scale(t * inverse, first), scale(s * inverse, b.axis), *around)
        both = zip(placed, scale(second, other.axis), strict=True)
        volume = jnp.where(other.lost, energy**2 / 2 * t * inverse / 4 * free.volume, volume)
        return pin((first, FourVector(*(jnp.where(other.lost, *pair) for pair in both)), volume))

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        w = parent_of(self.first)
        s, slope = scene.virtuality(w)
        first, second, volume = self.quarks(scene, s)
        return Placed(Decay({self.first: first, self.second: second}, {w: s}), [volume * slope])

    def _on_poles(self, scene: Scene, mt: Array, x: dict[str, Array]) -> tuple[Any, ...]:
        """The quarks' energies at these variables, with both resonances on their poles."""
        scene = scene._replace(x=x)
        s = jnp.full_like(x[self.first], scene.central_pole(parent_of(self.first)).mass_squared)
        first, second, _ = self.quarks(scene, s)
        b_energy, _ = third_energy(add(first, second), quark_axis(scene, self.b)[0], s, mt**2)
        return first, second, b_energy

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        w, x = parent_of(self.first), scene.x[self.first]
        one, other, pole = scene.jet(self.first), scene.jet(self.second), scene.central_pole(w)
        hint = jnp.where(other.lost, pole.mass_squared, squared_mass(one, other))
        found = {w: resonance_guess(scene.x[w], pole, hint)}
        if scene.response.may_lose:
            return found | self._guess_with_lost(scene, earlier)
        masses = scene.tables.mt[np.array([0, len(scene.tables.mt) // 2, -1]), None]
        first, second, b_energy = self._on_poles(scene, masses, {self.first: x})
        guess = (scene.jet_guess(self.b, b_energy, jnp.ones(1, x.dtype)) * b_energy).mean(axis=0)
        guess *= scene.jet_guess(self.first, first.e) * scene.jet_guess(self.second, second.e)
        floor = bell(x / 0.13) + 0.5 * scene.response.model.detector.stray[0] * bell(x / 0.6)
        return found | {self.first: mixed(guess, floor)}

    def _guess_with_lost(self, scene: Scene, earlier: Guesses) -> Guesses:
        """Each of three variables in turn runs over its cells, with the others at a guess."""
        one, other, b = map(scene.jet, (self.first, self.second, self.b))
        x, lost, mt = scene.x[self.first], scene.x["lost"], scene.tables.mt.mean()
        half = jnp.full_like(x, 0.5)
        # With one light jet, t follows from the measured energies.
        room = 0.87 * (mt**2 - scene.central_pole(parent_of(self.first)).mass_squared)
        odds = jnp.maximum((room - 1.1 * squared_mass(one, b)) / _TYPICAL_PRODUCT, 0.15)
        usual = jnp.where(other.lost, odds / (1 + odds), half)
        balance = jnp.where(other.lost, 0.1, 0 * half)
        scans = {
            self.first: jnp.stack([x, balance, balance]),
            "lost": jnp.stack([usual, lost, usual]),
            "lost_angle": jnp.stack([half, half, scene.x["lost_angle"]]),
        }
        first, second, b_energy = pin(self._on_poles(scene, mt, scans))
        b_jet = scene.jet_guess(self.b, b_energy)
        # The b's energy changes with the mass, which the root allows for.
        others = scene.jet_guess(self.second, second.e[0]) * jnp.where(b.lost, 1, b_jet[0] ** 0.5)
        by_balance = scene.jet_guess(self.first, first.e[0]) * jnp.where(other.lost, 1, others)
        by_t = mixed(b_jet[1] * b_energy[1] ** 2 / (1 - lost) ** 2, lost * (1 - lost))
        fate = scene.response.lost_factor(scene.assignment, second, jnp.ones((), x.dtype))
        by_angle = mixed((fate * closure(scene, second.x, second.y))[2], half)
        return {
            self.first: mixed(by_balance, bell(x / 0.16)),
            "lost": jnp.where(other.lost, by_t, earlier["lost"]),
            "lost_angle": jnp.where(other.lost, by_angle, earlier["lost_angle"]),
        }


@dataclass(frozen=True)
class ThirdJet(Block):
    """The b, whose energy gives the top its mass. It alone follows m_t."""

    pair: JetPair

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        return [(Rank.TOP, resonance_variable(response, parent_of(self.pair.b), masses))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        top = parent_of(self.pair.b)
        one, other, b = map(scene.jet, (self.pair.first, self.pair.second, self.pair.b))
        measured = squared_mass(one, other) + squared_mass(one, b) + squared_mass(other, b)
        pole = scene.central_pole(top)
        hint = jnp.where(other.lost | b.lost, pole.mass_squared, measured)
        return {top: resonance_guess(scene.x[top], pole, hint)}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        b, top, w = self.pair.b, parent_of(self.pair.b), parent_of(self.pair.first)
        (s, slope), (axis, _, angles) = scene.virtuality(top), quark_axis(scene, b)
        pair = earlier.total(scene.response.chain, w)
        energy, volume = third_energy(pair, axis, earlier.virtualities[w], s)
        return Placed(Decay({b: scale(energy, axis)}, {top: s}), [volume * pin(angles * slope)])
