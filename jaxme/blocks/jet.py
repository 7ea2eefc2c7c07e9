"""A top's b beside a lepton: its energy is a variable of its own."""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene
from jaxme.blocks.guesses import bell, mixed
from jaxme.blocks.lost import LOST_PT, quark_axis
from jaxme.chains.tree import Decay
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.engine.proposals import normalised
from jaxme.physics.vectors import along, gap_between, scale
from jaxme.qmc.fusion import pin

#: Of ln(the quark's energy / its jet's): the limits, and the smoothing in the adaptation
JET_RANGE = (-3.0, 2.5, 0.11)
#: A top that is closer than this to its W, in units of the usual gap, is left out.
_LEAST_STRETCH = 1e-3


class Follows(Enum):
    """How the b's energy changes with m_t, so that a point's weight changes less."""

    NOTHING = auto()
    MASS = auto()  # in proportion, as the likeliest energy nearly does
    POLE = auto()  # by ``stretch``, so that one neutrino serves all masses


class LeptonicTop(NamedTuple):
    """The paths of its nodes."""

    top: str
    w: str
    lepton: str
    neutrino: str
    b: str
    follows: Follows = Follows.NOTHING


def measured_lepton_b(scene: Scene, top: LeptonicTop) -> Array:
    """The squared mass of the lepton and the b's jet."""
    lepton, jet = scene.lepton(top.lepton), scene.jet(top.b)
    return lepton.energy * jet.energy * gap_between(along(1.0, lepton.direction), jet.axis)


def middle_energy(scene: Scene, leg: str) -> Array:
    """At the middle mass: its jet's times exp(x). A lost quark has ``LOST_PT`` for a jet's pT."""
    jet, (_, sine, _) = scene.jet(leg), quark_axis(scene, leg)
    return pin(jnp.where(jet.lost, LOST_PT / sine, jet.energy) * jnp.exp(scene.x[leg]))


def stretch(scene: Scene, top: LeptonicTop) -> tuple[Array, Array]:
    """(s_top - s_W) / D at each mass, and D: that gap at the middle mass, unless it is small.

    Since s_top - s_W = 2 b.(lepton + neutrino), a b stretched so leaves the neutrino as it is.
    """
    gap = scene.virtuality(top.top)[0] - scene.virtuality(top.w)[0][None]
    usual = scene.central_pole(top.top).mass_squared - scene.central_pole(top.w).mass_squared
    middle = pin(jnp.maximum((gap[0] + gap[-1]) / 2, 0.3 * abs(usual) + 1))
    return pin(jnp.maximum(gap * (1 / middle)[None], _LEAST_STRETCH)), middle


@dataclass(frozen=True)
class Jet(Block):
    """E is in proportion to exp(x), so that d^3p / (2E) = (E^2 / 2) dx dOmega."""

    top: LeptonicTop

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        return [(Rank.JET, Variable(self.top.b, *JET_RANGE))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        """Its transfer function, where the top's mass leaves room for a neutrino."""
        leg, masses = self.top.b, scene.tables.mt
        x, jet = scene.x[leg], scene.jet(leg)
        ratio = pin(jnp.exp(x))
        transfer, floor = scene.jet_guess(leg, jet.energy * ratio), bell((x - 0.1) / 0.28)
        mt = masses[-1] if self.top.follows is Follows.NOTHING else masses.mean()
        room = mt**2 - scene.central_pole(self.top.w).mass_squared
        allowed = measured_lepton_b(scene, self.top) * ratio < room
        guess = mixed(jnp.where(allowed, transfer, 0), floor)
        if scene.response.pins_neutrino and self.top.follows is Follows.NOTHING:
            # A measured neutrino can force the top off its pole instead, with the b as measured.
            guess = (guess + mixed(transfer, floor)) / 2
        return {leg: jnp.where(jet.lost, normalised(bell((x + 0.2) / 0.55)), guess)}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        leg, masses = self.top.b, scene.tables.mt
        (axis, _, angles), energy = quark_axis(scene, leg), middle_energy(scene, leg)
        if self.top.follows is Follows.POLE:
            factor, _ = stretch(scene, self.top)
            energy, angles = pin(factor * energy[None]), angles * (factor > _LEAST_STRETCH)
        if self.top.follows is Follows.MASS:
            energy = pin(masses[:, None] / masses.mean() * energy[None])
        return Placed(Decay({leg: scale(energy, axis)}, {}), [angles * energy**2 / 2])
