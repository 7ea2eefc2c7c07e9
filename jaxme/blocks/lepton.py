"""A charged lepton, along its measured direction."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene
from jaxme.blocks.guesses import pull_guess
from jaxme.chains.tree import Decay
from jaxme.detector.parts.leptons import lepton_factor
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import along
from jaxme.qmc.fusion import pin


@dataclass(frozen=True)
class Lepton(Block):
    """Its variable is the pull of ``lepton_factor``, and its Jacobian includes its W."""

    leg: str

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        smeared = response.model.config.detector.leptons.smear
        return [(Rank.LEPTON, Variable(self.leg, -7.0, 9.0, 1.5))] if smeared else []

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        return {self.leg: pull_guess(scene.x[self.leg])} if self.leg in scene.x else {}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        measured = scene.lepton(self.leg)
        pull = scene.x.get(self.leg, jnp.zeros_like(next(iter(scene.x.values()))))
        energy, volume = pin(lepton_factor(scene.response.model, measured, pull))
        return Placed(Decay({self.leg: along(energy, measured.direction)}, {}), [volume])
