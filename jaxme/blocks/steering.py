"""Where on its ellipse the first neutrino leaves the second a place on its own.

Their pT must add up to a target, so the integrand peaks where two ellipses cross, up to four times.
Solving for those points would take a quartic, whose Jacobian is singular where two of them meet.
Here the angle is only *drawn* near them, from a density that is known exactly:

    p(phi) ~ width / (|D(phi)| + width)^2,

where D is the distance of (target - first neutrino) from the second ellipse. It is taken as linear
between evenly spaced angles.
"""

import math
from itertools import accumulate
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.ellipse import Ellipse
from jaxme.physics.wjets.circuit import take_rows
from jaxme.qmc.fusion import pin

_CELLS = 20
#: In widths. No distance counts for more, which leaves a floor under the density.
_FARTHEST = 15.0


def _distances(first: Ellipse, second: Ellipse, target: tuple[Any, Any]) -> Array:
    """In GeV, at the cells' edges on a new first axis. They are negative inside.

    With M the second ellipse's two axes in the transverse plane, d is on it if |z| = |det M| for
    z = adj(M) d. The distance is their difference over the gradient of |z|.
    """
    one, other = second.one, second.other

    def adjugate(x: Any, y: Any) -> tuple[Any, Any]:
        return other.y * x - other.x * y, one.x * y - one.y * x

    x = target[0] - first.centre.x - second.centre.x
    y = target[1] - first.centre.y - second.centre.y
    area = second.radius * abs(one.x * other.y - one.y * other.x)
    *centre, radius, area = (
        a[None] for a in pin(jnp.broadcast_arrays(*adjugate(x, y), first.radius, area))
    )
    angles = np.linspace(-math.pi, math.pi, _CELLS + 1, dtype=area.dtype)
    cosine, sine = (fn(angles).reshape(-1, *(1,) * (area.ndim - 1)) for fn in (np.cos, np.sin))
    rim = pin(
        adjugate(
            first.one.x * cosine + first.other.x * sine, first.one.y * cosine + first.other.y * sine
        )
    )
    along_one = centre[0] - radius * rim[0]
    along_other = centre[1] - radius * rim[1]
    square = along_one**2 + along_other**2
    gradient_x = other.y * along_one - one.y * along_other
    gradient_y = one.x * along_other - other.x * along_one
    return (square - area * jnp.sqrt(square)) / jnp.sqrt(gradient_x**2 + gradient_y**2 + 1e-12)


def _mass(start: Array, end: Array) -> Array:
    """(G(end) - G(start)) / (end - start), in a form that is free of cancellation."""
    crossing = jnp.maximum(-2 * start * end, 0)
    span = abs(start) + abs(end) + 1e-12
    return (span + crossing) / (span * (abs(start) + 1) * (abs(end) + 1))


def towards_crossings(
    first: Ellipse, second: Ellipse, target: tuple[Any, Any], width: Any, u: Array
) -> tuple[Array, Array]:
    """v = phi / (2 pi) + 1/2 of the first neutrino, and dv/du.

    With D in widths, the density's integral over D is G = D / (|D| + 1). A cell has the probability
    (G_1 - G_0) / (D_1 - D_0), and G is linear in u within it.
    """
    edges = pin(jnp.clip(_distances(first, second, target) * (1 / width), -_FARTHEST, _FARTHEST))
    masses = pin(_mass(edges[:-1], edges[1:]))
    # XLA's cumulative sum is slow, and a matrix product rounds by where a point stands in it.
    sums = accumulate(masses, lambda total, mass: pin(total + mass))
    running = pin(jnp.stack([jnp.zeros_like(masses[0]), *sums]))
    level = pin(u * running[-1])
    cell: Any = pin(sum((level >= each).astype(jnp.int32) for each in running[1:-1]))
    index = pin(cell * level.size + np.arange(level.size, dtype=np.int32).reshape(level.shape))
    before = pin(take_rows(running.ravel(), index))
    start = pin(take_rows(edges.ravel(), index))
    end = pin(take_rows(edges.ravel(), index + level.size))

    share = pin(jnp.clip((level - before) / _mass(start, end), 0, 1))
    g = pin((1 - share) * start / (abs(start) + 1) + share * end / (abs(end) + 1))
    stretch = pin(1 / (1 - abs(g)))  # |D| + 1
    across = (g * stretch - start) / jnp.where(start * end < 0, end - start, 1)
    place = jnp.where(start * end < 0, across, share * stretch / (abs(end) + 1))
    turn = (cell.astype(place.dtype) + place) / _CELLS
    return pin((turn, running[-1] * stretch**2 / _CELLS))
