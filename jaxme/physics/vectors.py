"""Four-vectors as tuples of component arrays, which XLA fuses far better than stacked ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.qmc.fusion import pin


class FourVector(NamedTuple):
    """(E, px, py, pz) in GeV. The components broadcast against one another."""

    e: Any
    x: Any
    y: Any
    z: Any

    def dot(self, other: "FourVector") -> Array:
        return dot(self, other)


#: (x, y) of a transverse momentum, in GeV
Plane = tuple[Any, Any]


def along(energy: Any, direction: Any) -> FourVector:
    """A massless particle."""
    return FourVector(energy, energy * direction[0], energy * direction[1], energy * direction[2])


def massless(x: Array, y: Array, eta: Array) -> FourVector:
    pt, rise = jnp.sqrt(x**2 + y**2), jnp.exp(eta)
    return FourVector(pt * (rise + 1 / rise) / 2, x, y, pt * (rise - 1 / rise) / 2)


def gap_between(first: FourVector, second: FourVector) -> Array:
    """2 (1 - cos angle) between two directions (1, n), without the cancellation."""
    return (first.x - second.x) ** 2 + (first.y - second.y) ** 2 + (first.z - second.z) ** 2


def add(first: FourVector, *others: FourVector) -> FourVector:
    """The sum of four-vectors."""
    return FourVector(*(sum(parts[1:], parts[0]) for parts in zip(first, *others, strict=True)))


def scale(factor: Any, p: FourVector) -> FourVector:
    """``factor`` times every component."""
    return FourVector(*(factor * part for part in p))


def dot(p: FourVector, q: FourVector) -> Array:
    """The Minkowski product, with signature (+, -, -, -)."""
    return p.e * q.e - p.x * q.x - p.y * q.y - p.z * q.z


def transverse(p: FourVector) -> Array:
    """The transverse momentum."""
    return jnp.sqrt(p.x**2 + p.y**2)


def boost(p: FourVector, parent: FourVector, parent_mass: Any) -> FourVector:
    """Take ``p`` from the rest frame of ``parent`` to the frame in which ``parent`` is given."""
    energy = (parent.e * p.e + parent.x * p.x + parent.y * p.y + parent.z * p.z) / parent_mass
    push = (p.e + energy) / (parent.e + parent_mass)
    return FourVector(energy, p.x + push * parent.x, p.y + push * parent.y, p.z + push * parent.z)


def at_rest(particles: Sequence[FourVector], total: FourVector, mass: Any) -> list[FourVector]:
    """In the frame of ``total``, by a boost along the beams and then one across them.

    The z axis is then that of Collins and Soper.
    """
    transverse_mass = jnp.sqrt(mass**2 + total.x**2 + total.y**2)
    along, inverse, across = pin((1 / transverse_mass, 1 / mass, 1 / (transverse_mass + mass)))
    found = []
    for p in particles:
        before = (p.e * total.e - p.z * total.z) * along
        energy = (before * transverse_mass - p.x * total.x - p.y * total.y) * inverse
        push, z = (before + energy) * across, (p.z * total.e - p.e * total.z) * along
        found.append(FourVector(energy, p.x - push * total.x, p.y - push * total.y, z))
    return found
