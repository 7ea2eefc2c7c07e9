"""A top's b beside a lepton: its energy is a variable of its own."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene
from jaxme.blocks.guesses import bell, mixed
from jaxme.blocks.lost import LOST_PT, quark_axis
from jaxme.blocks.neutrino import LeptonicTop, measured_lepton_b
from jaxme.chains.tree import Decay
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.engine.proposals import normalised
from jaxme.physics.vectors import scale
from jaxme.qmc.fusion import pin

#: Of ln(the quark's energy / its jet's): the limits, and the smoothing in the adaptation
JET_RANGE = (-3.0, 2.5, 0.11)


@dataclass(frozen=True)
class Jet(Block):
    """E = its jet's energy x exp(x), so that d^3p / (2E) = (E^2 / 2) dx dOmega.

    A lost b has ``LOST_PT`` in place of its jet's pT. With ``follows_mass`` E is also in proportion
    to m_t, as the likeliest one nearly is, so that a point's weight changes less between masses.
    """

    top: LeptonicTop
    follows_mass: bool = False

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        return [(Rank.JET, Variable(self.top.b, *JET_RANGE))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        """Its transfer function, where the top's mass leaves room for a neutrino."""
        leg, masses = self.top.b, scene.tables.mt
        x, jet = scene.x[leg], scene.jet(leg)
        ratio = pin(jnp.exp(x))
        transfer, floor = scene.jet_guess(leg, jet.energy * ratio), bell((x - 0.1) / 0.28)
        mt = masses.mean() if self.follows_mass else masses[-1]
        room = mt**2 - scene.central_pole(self.top.w).mass_squared
        allowed = measured_lepton_b(scene, self.top) * ratio < room
        guess = mixed(jnp.where(allowed, transfer, 0), floor)
        if scene.response.pins_neutrino and not self.follows_mass:
            # A measured neutrino can force the top off its pole instead, with the b as measured.
            guess = (guess + mixed(transfer, floor)) / 2
        return {leg: jnp.where(jet.lost, normalised(bell((x + 0.2) / 0.55)), guess)}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        leg, masses = self.top.b, scene.tables.mt
        jet, (axis, sine, angles) = scene.jet(leg), quark_axis(scene, leg)
        energy = pin(jnp.where(jet.lost, LOST_PT / sine, jet.energy) * jnp.exp(scene.x[leg]))
        if self.follows_mass:
            energy = pin(masses[:, None] / masses.mean() * energy[None])
        return Placed(Decay({leg: scale(energy, axis)}, {}), [angles * energy**2 / 2])
