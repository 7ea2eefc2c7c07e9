"""Angles by series, since XLA's sine, cosine and arctangent do not vectorise on a CPU."""

import math

import jax.numpy as jnp
from jax import Array


def unit_circle(u: Array) -> tuple[Array, Array]:
    """The two parts of exp(2 pi i (u - 1/2)), by a series that is squared three times."""
    x = (u - 0.5) * (math.pi / 4)
    sine = x * (1 - x**2 / 6 * (1 - x**2 / 20 * (1 - x**2 / 42 * (1 - x**2 / 72))))
    cosine = jnp.sqrt(1 - sine**2)
    for _ in range(3):
        cosine, sine = cosine * cosine - sine * sine, 2 * cosine * sine
    return cosine, sine


def turns_of(x: Array, y: Array) -> Array:
    """arctan(y / x) / (2 pi) for x > 0, by the series of a quarter of that angle. Good to 1e-9."""
    x = x + jnp.sqrt(x**2 + y**2)
    t = y / (x + jnp.sqrt(x**2 + y**2))
    series = jnp.zeros_like(t)
    for n in range(19, 0, -2):
        series = 1 / n - t**2 * series
    return t * series * (2 / math.pi)
