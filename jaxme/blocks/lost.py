"""The direction of a quark that has no jet.

It takes two variables between 0 and 1, ``lost`` and ``lost_angle``, whichever quark it is. With
o = lost / (1 - lost), a lost b has eta = ln o, and the angle is its azimuth from the event's
imbalance. ``JetPair`` gives them another meaning. Where no quark is lost, nothing depends on them.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene
from jaxme.blocks.guesses import mixed
from jaxme.chains.tree import Decay
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector
from jaxme.qmc.circle import unit_circle
from jaxme.qmc.fusion import pin

#: A lost b's usual pT in GeV
LOST_PT = 35.0
#: About how well the recoil gives a lost quark's pT, per component in GeV
_RECOIL_WIDTH = 22.0


class Unseen(NamedTuple):
    """The two variables, made ready."""

    odds: Array
    turn: tuple[Array, Array]  # cosine and sine of the angle
    volume: Array  # d(ln odds) d(angle) per unit of the two variables


def unseen(scene: Scene) -> Unseen:
    lost = jnp.clip(scene.x["lost"], 1e-4, 1 - 1e-4)
    turn = unit_circle(scene.x["lost_angle"])
    return pin(Unseen(lost / (1 - lost), turn, 2 * math.pi / (lost * (1 - lost))))


def _across(scene: Scene, turn: tuple[Array, Array]) -> tuple[Array, Array]:
    """A lost b's direction in the transverse plane. At an angle of 0 it closes the event."""
    x, y = -scene.assignment.balance
    x = jnp.where(x**2 + y**2 > 1e-6, x, 1)
    x, y = pin((x / jnp.sqrt(x**2 + y**2), y / jnp.sqrt(x**2 + y**2)))
    return x * turn[0] - y * turn[1], x * turn[1] + y * turn[0]


def quark_axis(scene: Scene, leg: str) -> tuple[FourVector, Any, Any]:
    """(1, a quark's direction), sin(theta) if it is lost, and dOmega per unit of the variables."""
    jet = scene.jet(leg)
    if not scene.response.may_lose:
        return jet.axis, 1.0, 1.0
    free = unseen(scene)
    sine = 2 * free.odds / (1 + free.odds**2)
    x, y = _across(scene, free.turn)
    drawn = sine * x, sine * y, (free.odds**2 - 1) / (free.odds**2 + 1)
    direction = pin([jnp.where(jet.lost, *pair) for pair in zip(drawn, jet.axis[1:], strict=True)])
    return FourVector(1.0, *direction), sine, jnp.where(jet.lost, sine**2 * free.volume, 1)


def closure(scene: Scene, x: Array, y: Array) -> Array:
    """About how well a lost quark of this pT closes the event."""
    balance = scene.assignment.balance
    return 1 / (1 + ((balance[0] + x) ** 2 + (balance[1] + y) ** 2) / (4 * _RECOIL_WIDTH**2)) ** 3


@dataclass(frozen=True)
class LostQuark(Block):
    """It holds the variables. The quark's own block places it."""

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        angle = Variable("lost_angle", 0.0, 1.0, 0.05, periodic=True)
        return [(Rank.LOST, angle), (Rank.LOST, Variable("lost", 0.0, 1.0, 0.05))]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        flat = scene.assignment.lost.any() * jnp.ones_like(scene.x["lost"])
        cosine, sine = _across(scene, unseen(scene).turn)
        angle = mixed(closure(scene, LOST_PT * cosine, LOST_PT * sine), jnp.ones_like(flat))
        return {"lost": flat, "lost_angle": flat * angle}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        return Placed(Decay({}, {}), [])
