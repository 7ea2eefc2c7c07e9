"""Drawn partons of lepton + jets, as the detector measures them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import Smeared
from jaxme.detector.transfer import draw_stray_pt
from jaxme.physics.ttbar import Partons
from jaxme.processes.model import Model
from jaxme.processes.smearing import SMEARING_DIMENSION, smear
from jaxme.processes.top_pairs.phase_space import PARTON_DIMENSION

DIMENSION = PARTON_DIMENSION + SMEARING_DIMENSION + 2
#: Flavours of the four jets, in the order that ``measure_partons`` gives them.
IS_B = (True, True, False, False)


def measure_partons(
    model: Model, partons: Partons, pair: tuple[Array, Array], channel: Any, u: Array
) -> Smeared:
    """Smear with the last dimensions of ``u``. The jets are b_lep, b_had and the light pair."""
    particles = (partons.lepton, partons.b_lep, partons.b_had, partons.down, partons.up)
    event = smear(model, particles, IS_B, channel, pair, u[PARTON_DIMENSION:])
    if model.config.detector.stray.fraction == 0:
        return event
    drawn = draw_stray_pt(model.detector.stray, u[-2:] / model.detector.stray[0])
    light = (jnp.where(*case) for case in zip(is_stray(model, u), drawn, event.pt[3:], strict=True))
    return event._replace(pt=(*event.pt[:3], *light))


def is_stray(model: Model, u: Array) -> Array:
    """Whether ``measure_partons`` makes each of the two light jets a stray one."""
    return u[DIMENSION - 2 : DIMENSION] < model.detector.stray[0]
