"""The three quarks of the hadronic top, from their directions and two resonance masses."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.physics.vectors import FourVector, along
from jaxme.processes.lepton_jets.slots import B_HAD, FIRST, SECOND, Slot
from jaxme.qmc.fusion import pin


class Hadronic(NamedTuple):
    """The partons, and their (E/2) dE each per unit of (s_W, s_top, balance); 0 if none exist."""

    b: FourVector
    first: FourVector
    second: FourVector
    jacobian: Array


def solve_hadronic(slot: Slot, s_w: Array, s_top: Array, ratio: Array) -> Hadronic:
    """The one solution for a positive ``s_w``, with ``ratio`` = exp(balance) = sqrt(E1 / E2)."""
    mean = jnp.sqrt(s_w / slot.gaps[1])
    first, second = mean * ratio, mean / ratio
    inverse = 1 / (first * slot.gaps[2] + second * slot.gaps[3])
    exists = s_top > s_w + 1
    b = pin(jnp.where(exists, s_top - s_w, 1) * inverse)
    jacobian = jnp.where(exists, b, 0) * inverse * s_w * (0.125 / slot.gaps[1] ** 2)
    energies = ((b, B_HAD), (first, FIRST), (second, SECOND))
    b_quark, one, other = (along(energy, slot.jet_direction[i]) for energy, i in energies)
    return Hadronic(b_quark, one, other, jacobian)
