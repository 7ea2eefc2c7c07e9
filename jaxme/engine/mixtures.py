"""The density of one variable z, from the numbers that a network gives for it.

Each component has three: for its weight, and for its place and width. One uniform number picks the
component, and what is left of that number goes through the component's inverse CDF.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.circle import turns_of, unit_circle
from jaxme.qmc.fusion import pin

_COMPONENTS = 4
NUMBERS = 3 * _COMPONENTS
#: The last component has at least this weight, so that a network which is wrong still finds tails.
_LEAST_WEIGHT = 0.015
#: No angle is drawn more tightly than this far from the rim allows.
_MOST_RADIUS = 0.98
#: Added to the numbers of a ``Line``, these widen it, and its last component most.
BROADER = np.array([0, 0, 0, 1.0, 0, 0, 0, 0, 0.15, 0.15, 0.15, 0.6])
#: z, its density, and two numbers of order one that tell later variables where it fell
Found = tuple[Array, Array, tuple[Array, Array]]


def _start(values: list[float], like: Array) -> Array:
    """What sets the components apart in a network that knows nothing yet."""
    return np.array(values, like.dtype).reshape(-1, *(1,) * (like.ndim - 1))  # type: ignore[return-value]


def _weights(numbers: Array) -> Array:
    odds = pin(jnp.exp(jnp.clip(numbers, -15, 15)))
    unit = pin((1 - _LEAST_WEIGHT) / jnp.asarray(sum(odds)))
    return pin(odds * unit[None] + _start([0, 0, 0, _LEAST_WEIGHT], odds))


def _pick(weights: Array, u: Array, *columns: Array) -> tuple[Any, ...]:
    """A new uniform number, whether the last component was picked, and its entry in each column."""
    start = jnp.zeros_like(u)
    end, picked = weights[0], [each[0] for each in (weights, *columns)]
    for i in range(1, _COMPONENTS):
        later = u >= end
        start, end = jnp.where(later, end, start), end + weights[i]
        pairs = zip((weights, *columns), picked, strict=True)
        picked = [jnp.where(later, each[i], before) for each, before in pairs]
    return pin((jnp.clip((u - start) / picked[0], 1e-6, 1 - 1e-6), later, *picked[1:]))


class Line:
    """Three logistic components, and one of Student's t with two degrees of freedom.

    With t = (z - centre) / width, they are e^t / (1 + e^t)^2 and (1 + t^2)^(-3/2) / 2 per dt.
    """

    def __init__(self, numbers: Array) -> None:
        odds, centres, widths = jnp.split(pin(numbers), 3)
        self.weights = _weights(odds)
        self.centres = 2 * centres + _start([-0.7, 0.7, 0, 0], centres)
        self.sharpness = pin(jnp.exp(-jnp.clip(widths + _start([0, 0, -0.3, 0.7], widths), -4, 3)))

    def draw(self, u: Array) -> Found:
        v, is_last, centre, sharpness = _pick(self.weights, u, self.centres, self.sharpness)
        t = jnp.where(is_last, (v - 0.5) / pin(jnp.sqrt(v * (1 - v))), jnp.log(v / (1 - v)))
        return self.at(pin(centre + t / sharpness))

    def at(self, z: Array) -> Found:
        t = (z[None] - self.centres) * self.sharpness
        fall, square = pin(jnp.exp(-jnp.abs(t[:-1]))), 1 + t[-1] ** 2
        shapes = [*(fall / (1 + fall) ** 2), 0.5 / (square * jnp.sqrt(square))]
        density = sum(
            w * s * shape for w, s, shape in zip(self.weights, self.sharpness, shapes, strict=True)
        )
        near = 1 / (1 + (z / 3) ** 2)
        return pin((z, jnp.asarray(density), (z / (1 + jnp.abs(z) / 6), 3 * near - 2)))


class Circle:
    """Wrapped Cauchy distributions of z from 0 to 1, each with a pole p inside the unit circle.

    With w = ``unit_circle``(z), the density is (1 - |p|^2) / |w - p|^2. It is that of
    w = (v + p) / (1 + conj(p) v) for a uniform v on the circle.
    """

    def __init__(self, numbers: Array) -> None:
        odds, x, y = jnp.split(pin(numbers), 3)
        x, y = x + _start([0.3, -0.3, 0, 0], x), y + _start([0, 0, 0.3, -0.3], y)
        shrink = pin(_MOST_RADIUS / pin(jnp.sqrt(1 + x**2 + y**2)))
        self.weights, (self.x, self.y) = _weights(odds), pin((x * shrink, y * shrink))

    def draw(self, u: Array) -> Found:
        v, _, x, y = _pick(self.weights, u, self.x, self.y)
        cosine, sine = pin(unit_circle(v))
        # w = v h / conj(h) with h = 1 + p conj(v), so its angle is that of v plus twice that of h.
        z = v + 2 * turns_of(1 + x * cosine + y * sine, y * cosine - x * sine)
        return self.at(pin(z - jnp.floor(z)))

    def at(self, z: Array) -> Found:
        cosine, sine = pin(unit_circle(z))
        gap = (cosine[None] - self.x) ** 2 + (sine[None] - self.y) ** 2
        density = sum(self.weights * (1 - self.x**2 - self.y**2) / gap)
        return pin((z, jnp.asarray(density), (1.5 * cosine, 1.5 * sine)))
