"""Quarks from no top: alone, or two from a boson."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene, resonance_variable
from jaxme.blocks.guesses import bell, mixed, resonance_guess
from jaxme.blocks.hadronic_top import pair_energies, squared_mass
from jaxme.blocks.jet import JET_RANGE, middle_energy
from jaxme.blocks.lost import quark_axis
from jaxme.chains.tree import Decay, parent_of
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.engine.proposals import normalised
from jaxme.physics.vectors import gap_between, scale
from jaxme.qmc.fusion import pin


@dataclass(frozen=True)
class FreeJet(Block):
    """E is in proportion to exp(x), so that d^3p / (2E) = (E^2 / 2) dx dOmega."""

    leg: str

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        return [(Rank.JET, Variable(self.leg, *JET_RANGE))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        x, jet = scene.x[self.leg], scene.jet(self.leg)
        transfer = scene.jet_guess(self.leg, jet.energy * pin(jnp.exp(x)))
        guess = mixed(transfer * bell(x / 0.8), bell(x / 0.3))
        return {self.leg: jnp.where(jet.lost, normalised(bell((x + 0.5) / 0.55)), guess)}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        (axis, _, angles), energy = quark_axis(scene, self.leg), middle_energy(scene, self.leg)
        return Placed(Decay({self.leg: scale(energy, axis)}, {}), [angles * energy**2 / 2])


@dataclass(frozen=True)
class Dijet(Block):
    """The variable ``first`` is ln sqrt(E1 / E2) less its measured value; see ``pair_energies``.

    If one of the two is lost, it is ln(the other's energy / its jet's), with the same Jacobian.
    """

    first: str
    second: str

    @property
    def boson(self) -> str:
        return parent_of(self.first)

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        found = [(Rank.JET, Variable(self.first, -2.5, 2.5, 0.09))]
        if response.chain.resonances[self.boson].is_held:
            return found
        return [*found, (Rank.W, resonance_variable(response, self.boson, masses))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        x, pole = scene.x[self.first], scene.pole(self.boson)
        one, other = scene.jet(self.first), scene.jet(self.second)
        is_lost, measured = one.lost | other.lost, squared_mass(one, other)
        stretch, ratio = jnp.sqrt(pole.mass_squared / measured), pin(jnp.exp(x))
        both = scene.jet_guess(self.first, one.energy * stretch * ratio)
        both *= scene.jet_guess(self.second, other.energy * stretch / ratio)
        found = {self.first: mixed(jnp.where(is_lost, bell((x - 0.1) / 0.2), both), bell(x / 0.3))}
        if self.boson in scene.x:
            hint = jnp.where(is_lost, pole.mass_squared, measured)
            found[self.boson] = resonance_guess(scene.x[self.boson], pole, hint)
        return found

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        (s, slope), ratio = scene.virtuality(self.boson), pin(jnp.exp(scene.x[self.first]))
        one, other = scene.jet(self.first), scene.jet(self.second)
        one_axis, _, one_angles = quark_axis(scene, self.first)
        other_axis, _, other_angles = quark_axis(scene, self.second)
        gap = gap_between(one_axis, other_axis) + 1e-9
        balance = ratio * jnp.sqrt(one.energy / other.energy)
        balance = jnp.where(other.lost, ratio * one.energy * jnp.sqrt(gap / s), balance)
        balance = jnp.where(one.lost, jnp.sqrt(s / gap) / (ratio * other.energy), balance)
        first, second, volume = pin(pair_energies(gap, s, balance))
        momenta = {self.first: scale(first, one_axis), self.second: scale(second, other_axis)}
        return Placed(Decay(momenta, {self.boson: s}), [volume * slope * one_angles * other_angles])
