"""The inputs of the amplitude circuits: their layout, and their values at given momenta.

A four-vector v is held as the matrix v0 + v.sigma, whose determinant is v^2. Momenta have shape
(leg, 4, point), are all outgoing, and list the partons, the charged lepton and the neutrino.
"""

from functools import cache
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.physics.wjets.circuit import Number

Spinor = tuple[Number, ...]
Matrix = tuple[Number, ...]
"""The entries 00, 01, 10, 11."""


@cache
def subsets(partons: int) -> tuple[tuple[int, ...], ...]:
    """The sets of partons whose total momentum can flow through a propagator."""
    return tuple(s for size in range(2, partons) for s in combinations(range(partons), size))


class Layout:
    """Names the rows that ``circuit_inputs`` fills."""

    def __init__(self, partons: int) -> None:
        self.partons, self._gluons = partons, partons - 2
        self._spinors = 1 + 4 * partons
        self._polarisations = self._spinors + 4 * (partons + 2)
        self._propagators = self._polarisations + 8 * self._gluons
        self.size = self._propagators - 1 + len(subsets(partons))

    def momentum(self, leg: int) -> Matrix:
        plus, minus, x, y = (1 + i * self.partons + leg for i in range(4))
        return {plus: 1}, {x: 1, y: -1j}, {x: 1, y: 1j}, {minus: 1}

    def spinor(self, leg: int, left: bool) -> Spinor:
        a, b, c, d = (self._spinors + i * (self.partons + 2) + leg for i in range(4))
        return ({c: -1, d: 1j}, {a: 1, b: -1j}) if left else ({a: 1, b: 1j}, {c: 1, d: 1j})

    def polarisation(self, leg: int) -> Matrix:
        first = self._polarisations + leg - 2
        return tuple(
            {first + i * self._gluons: 1, first + (i + 4) * self._gluons: 1j} for i in range(4)
        )

    def propagator(self, legs: tuple[int, ...]) -> Number:
        return {self._propagators + subsets(self.partons).index(legs): 1}


def _light_cone(momenta: jax.Array) -> list[jax.Array]:
    """E + pz, E - pz, px and py of massless momenta, free of cancellation."""
    energy, x, y, z = momenta.swapaxes(0, 1)
    forward = energy * z >= 0
    large = jnp.where(forward, energy + z, energy - z)
    small = (x * x + y * y) / large
    return [jnp.where(forward, large, small), jnp.where(forward, small, large), x, y]


def _spinors(momenta: jax.Array) -> list[jax.Array]:
    """The real and imaginary parts of the two right-handed components, for energy |E|."""
    plus, minus, x, y = (jnp.sign(momenta[:, 0]) * part for part in _light_cone(momenta))
    forward, root = plus >= minus, jnp.sqrt(jnp.maximum(plus, minus))
    x, y = x / root, y / root
    pairs = ((root, x), (0, -y), (x, root), (y, 0))
    return [jnp.where(forward, first, second) for first, second in pairs]


def polarisations(momenta: jax.Array, positive: jax.Array) -> jax.Array:
    """Circular polarisations[8, gluon, point]: the four entries' real, then imaginary parts."""
    a, b, c, d = _spinors(momenta)
    norm = 0.5**0.5 / jnp.abs(momenta[:, 0])
    diagonal = (b * d - a * c, -a * d - b * c)
    upper, lower = (a * a - b * b, 2 * a * b), (d * d - c * c, -2 * c * d)
    parts = []
    for i, sign in enumerate((norm, jnp.where(positive, norm, -norm))):
        first = jnp.where(positive, upper[i], lower[i])
        second = jnp.where(positive, lower[i], upper[i])
        parts += [sign * entry for entry in (diagonal[i], first, second, -diagonal[i])]
    return jnp.stack(parts)


def circuit_inputs(momenta: jax.Array, polarisation: jax.Array) -> jax.Array:
    """The rows of ``Layout``. Every parton but the first two has a polarisation, used or not."""
    partons, points = len(momenta) - 2, momenta.shape[-1]
    parts = _light_cone(momenta[:partons])
    member = np.array([np.isin(range(partons), s) for s in subsets(partons)], momenta.dtype)
    member = member.reshape(-1, partons)
    plus, minus, x, y = (
        sum(member[:, leg, None] * part[leg][None] for leg in range(partons)) for part in parts
    )
    propagators = 1 / (plus * minus - x * x - y * y)
    rows = polarisation.reshape(8 * polarisation.shape[1], points)
    return jnp.concatenate([*parts, *_spinors(momenta), rows, propagators])
