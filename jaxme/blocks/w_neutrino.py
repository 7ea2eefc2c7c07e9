"""The neutrino of a W from no top. Its lepton and one mass leave it two more variables."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene, resonance_variable
from jaxme.blocks.guesses import bell, resonance_guess
from jaxme.blocks.line import on_line
from jaxme.blocks.neutrino import recoils
from jaxme.chains.tree import Decay
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector, scale, transverse
from jaxme.qmc.circle import unit_circle
from jaxme.qmc.fusion import pin


class LeptonicW(NamedTuple):
    """The paths of its nodes."""

    w: str
    lepton: str
    neutrino: str


@dataclass(frozen=True)
class WNeutrino(Block):
    """The last neutrino. Each component of its pT is the likeliest one plus width x sinh(x).

    Without a recoil the balance fixes that. ``on_line`` then picks its rapidity.
    """

    boson: LeptonicW

    def _plane(self, response: Response) -> list[str]:
        return [f"{self.boson.neutrino} p{axis}" for axis in "xy" if recoils(response)]

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        plane = [Variable(name, -6.0, 6.0, 0.4) for name in self._plane(response)]
        rapidity = Variable(self.boson.neutrino, 0.0, 1.0, 0.06, periodic=True)
        return [(Rank.SECOND_NEUTRINO, each) for each in (rapidity, *plane)]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        found = {name: bell(scene.x[name] / 1.1) for name in self._plane(scene.response)}
        return found | {self.boson.neutrino: jnp.ones_like(scene.x[self.boson.neutrino])}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        target, width = scene.response.aim(scene.assignment, earlier)
        pt, volume = list(target), jnp.ones((), scene.tables.mt.dtype)
        for i, name in enumerate(self._plane(scene.response)):
            rise = pin(jnp.exp(scene.x[name]))
            pt[i] += width * (rise - 1 / rise) / 2
            volume *= width * (rise + 1 / rise) / 2
        lepton, pole = earlier.momenta[self.boson.lepton], scene.pole(self.boson.w)[:2]
        # A b of no energy makes the top's line the W's.
        u = scene.x[self.boson.neutrino]
        found = on_line(lepton, scale(0, lepton), (pt[0], pt[1]), pole, pole, u)
        decay = Decay({self.boson.neutrino: found.momentum}, {self.boson.w: found.s_w})
        return Placed(decay, [found.jacobian * volume])


@dataclass(frozen=True)
class FirstWNeutrino(Block):
    """One before the last, by the W's mass and its gaps to the lepton in rapidity and azimuth:

    s = 2 pT(lepton) pT (cosh dy - cos dphi),   d^3p / (2E) = pT^2 / (2 s) ds dy dphi.
    """

    boson: LeptonicW

    @property
    def _gap(self) -> str:
        return f"{self.boson.neutrino} rapidity"

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        return [
            (Rank.NEUTRINO, Variable(self.boson.neutrino, 0.0, 1.0, 0.04, periodic=True)),
            (Rank.NEUTRINO, Variable(self._gap, -8.0, 8.0, 0.3)),
            (Rank.LEPTONIC_RESONANCE, resonance_variable(response, self.boson.w, masses)),
        ]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        w, leg, pole = self.boson.w, self.boson.neutrino, scene.central_pole(self.boson.w)
        return {
            w: resonance_guess(scene.x[w], pole, pole.mass_squared),
            leg: jnp.ones_like(scene.x[leg]),
            self._gap: bell(scene.x[self._gap] / 1.3),
        }

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        lepton, (s, slope) = earlier.momenta[self.boson.lepton], scene.virtuality(self.boson.w)
        cosine, sine = pin(unit_circle(scene.x[self.boson.neutrino]))
        step, lepton_pt = pin((jnp.exp(scene.x[self._gap]), transverse(lepton)))
        pt: Any = pin(s / (lepton_pt * jnp.maximum(step + 1 / step - 2 * cosine, 1e-5)))
        rise = step * (lepton.e + lepton.z) / lepton_pt
        x, y = lepton.x * cosine - lepton.y * sine, lepton.x * sine + lepton.y * cosine
        direction = (rise + 1 / rise) / 2, x / lepton_pt, y / lepton_pt, (rise - 1 / rise) / 2
        momenta = {self.boson.neutrino: pin(scale(pt, FourVector(*direction)))}
        return Placed(Decay(momenta, {self.boson.w: s}), [math.pi * pt**2 / s * slope])
