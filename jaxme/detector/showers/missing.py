"""The missing momentum of a showered top pair.

What is measured too high is missing on the other side. But a jet also differs from its quark by
what the shower put elsewhere, which the calorimeter still sees. So, with c the ``coupling``,

    missing = neutrino - (the lepton's error) - (1 - 1 / k) (all jets)
              - c (the quarks' jets / k - their means) + noise.

A displaced jet's error is nearly all the shower's, so an event that has one takes c = 0 and a wider
noise. The noise has power-law tails.

That makes the sum of all measured objects wider than it is, since the shower's pieces cancel in it.
``balance_weight`` narrows it again.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array


def noise_density(x: Any, y: Any, width: Any) -> Array:
    """3 / (pi a) (1 + r^2 / a)^-4 per GeV^2. With a = 4 width^2, each component has that r.m.s."""
    area = 4 * width**2
    return (3 / (math.pi * area)) * (area / (area + x**2 + y**2)) ** 4


def draw_noise(width: Any, u_radius: Array, u_angle: Array) -> tuple[Array, Array]:
    radius = 2 * width * jnp.sqrt(jnp.maximum(u_radius ** (-1 / 3) - 1, 0))
    return radius * jnp.cos(2 * math.pi * u_angle), radius * jnp.sin(2 * math.pi * u_angle)


def balance_weight(squared: Any, scale: Any) -> Any:
    """(1 + M^2 / scale^2)^-2, where M = missing momentum + lepton + jets."""
    return 1 / (1 + squared / scale**2) ** 2
