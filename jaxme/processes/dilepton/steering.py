"""Where on its ellipse the first neutrino leaves the second a place on its own.

Their pT must add up to a target, so the integrand peaks where two ellipses cross, up to four times.
Solving for those points would take a quartic, whose Jacobian is singular where two of them meet.
Here the angle is only *drawn* near them, from a density that is known exactly:

    p(phi) ~ width / (|D(phi)| + width)^2,

where D is the distance of (target - first neutrino) from the second ellipse. It is taken as linear
between evenly spaced angles.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.processes.top_pairs.neutrino import Ellipse
from jaxme.qmc.fusion import pin

_CELLS = 16
#: In widths. No distance counts for more, which leaves a floor under the density.
_FARTHEST = 15.0


def _distances(first: Ellipse, second: Ellipse, target: tuple[Any, Any]) -> Array:
    """In GeV, at the cells' lower edges on a new first axis. They are negative inside.

    With M the second ellipse's two axes in the transverse plane, d is on it if |z| = |det M| for
    z = adj(M) d. The distance is their difference over the gradient of |z|.
    """
    centre = pin(
        [
            goal - a - b
            for goal, a, b in zip(target, first.centre[1:], second.centre[1:], strict=False)
        ]
    )
    angles = (2 * math.pi * (np.arange(_CELLS) / _CELLS - 0.5)).astype(centre[0].dtype)
    angles = angles.reshape(-1, *(1,) * centre[0].ndim)
    radius = jnp.broadcast_to(first.radius, centre[0].shape)[None]
    x = centre[0][None] - radius * (first.one.x * np.cos(angles) + first.other.x * np.sin(angles))
    y = centre[1][None] - radius * (first.one.y * np.cos(angles) + first.other.y * np.sin(angles))
    one, other = second.one, second.other
    along_one = other.y * x - other.x * y
    along_other = one.x * y - one.y * x
    size = jnp.sqrt(along_one**2 + along_other**2)
    gradient_x = other.y * along_one - one.y * along_other
    gradient_y = one.x * along_other - other.x * along_one
    area = jnp.broadcast_to(second.radius * abs(one.x * other.y - one.y * other.x), centre[0].shape)
    return (size - area[None]) * size / jnp.sqrt(gradient_x**2 + gradient_y**2 + 1e-12)


def towards_crossings(
    first: Ellipse, second: Ellipse, target: tuple[Any, Any], width: Any, u: Array
) -> tuple[Array, Array]:
    """v = phi / (2 pi) + 1/2 of the first neutrino, and dv/du.

    In widths, the density's integral over D is G = D / (|D| + 1). A cell has the probability
    (G_1 - G_0) / (D_1 - D_0), and G is linear in u within it.
    """
    low = pin(jnp.clip(_distances(first, second, target) / width, -_FARTHEST, _FARTHEST))
    high = pin(jnp.roll(low, -1, axis=0))
    # Both forms are free of cancellation.
    crossing = 1 + 2 * abs(low * high) / (abs(low) + abs(high) + 1e-12) * (low * high < 0)
    masses = pin(crossing / ((abs(low) + 1) * (abs(high) + 1)))
    total = pin(sum(masses))
    level = u * total

    cell, before, start, end, mass = (
        jnp.zeros_like(level),
        jnp.zeros_like(level),
        low[0],
        high[0],
        masses[0],
    )
    running = masses[0]
    for i in range(1, _CELLS):
        beyond = level >= running
        chosen = (i, running, low[i], high[i], masses[i])
        cell, before, start, end, mass = (
            jnp.where(beyond, new, old)
            for new, old in zip(chosen, (cell, before, start, end, mass), strict=True)
        )
        running = running + masses[i]
    cell, before, start, end, mass = pin((cell, before, start, end, mass))

    share = jnp.clip((level - before) / mass, 0, 1)
    g = (1 - share) * start / (abs(start) + 1) + share * end / (abs(end) + 1)
    stretch = pin(1 / (1 - abs(g)))  # |D| + 1
    across = (g * stretch - start) / jnp.where(start * end < 0, end - start, 1)
    place = jnp.where(start * end < 0, across, share * stretch / (abs(end) + 1))
    return pin(((cell + place) / _CELLS, total * stretch**2 / _CELLS))
