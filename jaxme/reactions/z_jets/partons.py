"""From two leptons and two partons to the differential cross section:

    d sigma = ``to_picobarn`` x ``square`` x prior(q) x prod d^3p / (2E),

where q is their pT. The boson alone carries q: for the matrix element it is moved, at its own mass
and rapidity, to where it balances the two partons.

A tau gives its lepton its own direction, and is taken to be unpolarised.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.model import Model
from jaxme.physics import zjets
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2, alpha_s
from jaxme.physics.vectors import FourVector, add, boost
from jaxme.physics.wjets.sampled import GLUON_INDEX
from jaxme.qmc.fusion import pin
from jaxme.reactions.w_jets.partons import X_MAX, beam_weights, on_shell

#: Of a tau to an electron and to a muon
_BRANCHING = (0.1782, 0.1739)
_IS_B = np.abs(np.arange(11) - GLUON_INDEX) == 5


class Collision(NamedTuple):
    """What the matrix element needs, with the points on the last axis."""

    legs: Array  # (6, 4): the beams reversed, the two partons, l+ and l-
    beams: Array  # (2, 11): x f / (spins x colours), by outgoing flavour
    s: Array  # the boson's squared mass
    shat: Array


def to_picobarn(model: Model) -> float:
    """The couplings, the powers of 2 pi and the change of units."""
    physics = model.config.physics
    strong = alpha_s(physics, model.config.background.scale)
    return zjets.coupling_factor(physics, strong) * PB_PER_INVERSE_GEV2 / (2 * math.pi) ** 8


def tau_decay(flavour: Any, x: Array) -> Array:
    """The density of the lepton's share x of a fast tau's energy, times the branching ratio."""
    branching = jnp.where(flavour == 0, *_BRANCHING).astype(x.dtype)
    return branching * (5 - 9 * x**2 + 4 * x**3) / 3


def _balanced(leptons: list[FourVector], partons: list[FourVector], s: Array) -> list[FourVector]:
    """The leptons as they would be without q."""
    boson = pin(add(*leptons))
    mass = pin(jnp.sqrt(s))
    x, y = -partons[0].x - partons[1].x, -partons[0].y - partons[1].y
    growth = pin(jnp.sqrt((s + x**2 + y**2) / (s + boson.x**2 + boson.y**2)))
    moved = FourVector(growth * boson.e, x, y, growth * boson.z)
    back = FourVector(boson.e, -boson.x, -boson.y, -boson.z)
    return pin([on_shell(boost(pin(boost(p, back, mass)), moved, mass)) for p in leptons])


def collide(model: Model, table: Array, particles: list[FourVector], s: Array) -> Collision:
    """``particles`` are the two partons, l+ and l-, and ``table`` is from ``tabulate_beams``."""
    partons = particles[:2]
    final = [*partons, *_balanced(particles[2:], partons, s)]
    total = add(*final)
    forward, backward = pin((total.e + total.z, total.e - total.z))
    zero = jnp.zeros_like(s)
    incoming = [
        FourVector(-forward / 2, zero, zero, -forward / 2),
        FourVector(-backward / 2, zero, zero, backward / 2),
    ]
    legs = pin(jnp.stack([jnp.stack(p) for p in (*incoming, *final)]))
    fractions = pin(jnp.stack([forward, backward]) / model.config.collider.energy)
    beams = beam_weights(model, table, fractions, jnp.ones_like(s, bool))
    possible = (fractions < X_MAX).all(axis=0)
    for p in partons:
        possible &= p.x**2 + p.y**2 > model.config.background.parton_pt_min**2
    return Collision(legs, pin(jnp.where(possible[None, None], beams, 0)), s, forward * backward)


def _reordered(values: Array, order: Array) -> Array:
    """values[order[i]] for each point, on a first axis of four. XLA's gather is much slower."""
    shape = (4, *(1,) * (values.ndim - 2), -1)
    return pin(
        sum(jnp.where(order.reshape(shape) == leg, values[leg][None], 0) for leg in range(4))
    )  # type: ignore[return-value]


def square(model: Model, collision: Collision, order: Array, is_b: Array) -> Array:
    """The share of x1 f x2 f |M|^2 / shat^2 in one of ``zjets.ORDERS``, as (cases, points).

    ``order`` is its number at each point. ``is_b`` is (cases, 2 partons, points or 1), and says
    which are b quarks. The other flavours are summed.
    """
    places = pin(jnp.asarray(zjets.ORDERS, jnp.int32)[order].T)
    legs = jnp.concatenate([_reordered(collision.legs[:4], places), collision.legs[4:]])
    products = pin(zjets.amplitude_products(pin(legs)))
    couplings = pin(zjets.neutral_couplings(model.config.physics, collision.s))

    def one_case(flags: Array) -> Array:
        jets = jnp.broadcast_to(flags[:, None] == _IS_B[None, :, None], collision.beams.shape)
        weights = _reordered(jnp.concatenate([collision.beams, jets.astype(legs.dtype)]), places)
        return zjets.flavour_sum(products, couplings, weights)

    found = jax.vmap(one_case)(is_b) / ((collision.s * collision.shat) ** 2)[None]
    return jnp.where(collision.beams.any(axis=1).all(axis=0)[None], found, 0)
