"""The ellipse that two resonances' masses leave a massless particle, and where to draw on it."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.physics.vectors import FourVector, add, gap_between, scale
from jaxme.qmc.circle import unit_circle
from jaxme.qmc.fusion import pin

Complex = tuple[Any, Any]  # real and imaginary parts; XLA does not vectorise complex arrays well


class Solution(NamedTuple):
    """A neutrino, the two resonances' squared masses, and a Jacobian that is 0 if none exists."""

    momentum: FourVector
    s_w: Array
    s_top: Array
    jacobian: Array


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _over(a: Complex, b: Complex) -> Complex:
    inverse = 1 / (b[0] ** 2 + b[1] ** 2)
    return _times(a, (b[0] * inverse, -b[1] * inverse))


def complex_root(a: Complex) -> tuple[Complex, Array]:
    """A square root, of either sign, and |a|."""
    size = jnp.sqrt(a[0] ** 2 + a[1] ** 2 + 1e-20)
    large = jnp.sqrt((size + jnp.abs(a[0])) / 2)
    small = a[1] / (2 * large)
    return (jnp.where(a[0] > 0, large, small), jnp.where(a[0] > 0, small, large)), size


def _aim(offset: Complex, squash: Complex, blur: Array, turn: Complex) -> tuple[Complex, Array]:
    """A point w of the unit circle near the zeros of w + 2 offset + squash / w, and dphi/dtheta.

    One over that expression's squared size is a product of two wrapped Cauchy distributions,
    whose poles are the roots of a quadratic. Widened by ``blur``, their mean is the derivative of
    theta = arg F, with F = w - (p1 + p2) + p1 p2 / w. F is an ellipse about the origin, so the
    inverse CDF is its crossing with the ray ``turn`` = exp(i theta): one smooth branch.
    """
    square = _times(offset, offset)
    root, size = pin(complex_root(pin((square[0] - squash[0], square[1] - squash[1]))))
    widening = blur / jnp.sqrt(4 * size + blur)
    poles = []
    for sign in (1, -1):
        x, y = sign * root[0] - offset[0], sign * root[1] - offset[1]
        outside = jnp.maximum(x**2 + y**2, 1)
        # Reflect a root into the circle, then pull it inward by its distance (+) the widening.
        gap = outside * (1 + widening) - jnp.minimum(x**2 + y**2, 1)
        pull = gap / (outside * (gap + outside * widening**2))
        poles.append(pin((x * pull, y * pull)))
    total, product = (poles[0][0] + poles[1][0], poles[0][1] + poles[1][1]), _times(*poles)
    back = (turn[0], -turn[1])
    twisted = _times(back, product)
    g, height = pin(((turn[0] - twisted[0], twisted[1] - turn[1]), _times(back, total)[1]))
    reach = jnp.sqrt(jnp.maximum(g[0] ** 2 + g[1] ** 2 - height**2, 1e-12))
    w = pin(_over((reach, height), g))
    mirrored = _times(product, (w[0], -w[1]))
    length = (w[0] - total[0] + mirrored[0]) * turn[0] + (w[1] - total[1] + mirrored[1]) * turn[1]
    return w, jnp.maximum(length, 0) / reach


def _cross(a: Any, b: Any) -> list[Array]:
    return [a[i] * b[j] - a[j] * b[i] for i, j in ((1, 2), (2, 0), (0, 1))]


def normal_plane(a: FourVector, b: FourVector) -> tuple[FourVector, FourVector]:
    """Two spacelike unit vectors, normal to the directions (1, n) ``a`` and ``b`` and each other.

    They are ordered so that their shadow on the transverse plane turns anticlockwise.
    """
    inverse = 1 / jnp.sqrt(gap_between(a, b) + 1e-12)
    chord = [(p - q) * inverse for p, q in zip(a[1:], b[1:], strict=True)]
    normal = _cross(a[1:], b[1:])
    # Back to back, any normal to the chord will do. Neither is ever along the beam.
    flat = sum(part**2 for part in normal) < 1e-10
    normal = [jnp.where(flat, *pair) for pair in zip((chord[1], -chord[0], 0), normal, strict=True)]
    size = jnp.sqrt(sum(part**2 for part in normal) + 1e-20)
    normal = pin([part / size for part in normal])
    bisector = _cross(chord, normal)
    time = sum(p * q for p, q in zip(bisector, a[1:], strict=True))
    turn = jnp.where(_cross(bisector, normal)[2] < 0, -1, 1)
    tilted = pin(scale(2 * inverse, FourVector(time, *bisector)))
    return tilted, FourVector(0.0, *pin([turn * part for part in normal]))


class Ellipse(NamedTuple):
    """The neutrinos that give both masses: centre + radius (one cos(phi) + other sin(phi))."""

    centre: FourVector
    radius: Array
    one: FourVector
    other: FourVector
    exists: Array
    inverse: Array  # 1 / m^2(lepton, b)
    s_w: Array
    s_top: Array

    def at(self, cosine: Any, sine: Any, slope: Any) -> Solution:
        """The Jacobian is per unit of (s_W, s_top, u), if phi = 2 pi v and ``slope`` is dv/du."""
        around = scale(self.radius * cosine, self.one), scale(self.radius * sine, self.other)
        jacobian = jnp.where(self.exists, slope * self.inverse * (math.pi / 2), 0)
        return Solution(pin(add(self.centre, *around)), self.s_w, self.s_top, pin(jacobian))


def ellipse_of(
    axes: tuple[FourVector, FourVector], lepton: FourVector, b: FourVector, s_w: Any, s_top: Any
) -> Ellipse:
    """With h = m^2(lepton, b), d^3p/(2E) = ds_W ds_top dphi / (4 h).

    There is no quartic and no singular Jacobian. ``axes`` are the lepton's and the b's (1, n).
    """
    h = lepton.e * b.e * pin(gap_between(*axes) + 1e-12)
    inverse = 1 / h
    exists = s_top - s_w - h > 1
    room = pin(jnp.where(exists, s_top - s_w - h, 1) * inverse)
    centre = add(scale(room, lepton), scale(s_w * inverse, b))
    radius = pin(jnp.sqrt(room * s_w))
    return Ellipse(centre, radius, *normal_plane(*axes), exists, inverse, s_w, s_top)


def on_ellipse(ellipse: Ellipse, target: Complex, tolerance: Any, u: Array) -> Solution:
    """A point whose pT is near ``target``."""
    centre, radius, one, other = ellipse[:4]
    # The ellipse's shadow is centre + radius (forward w + backward / w), with w = exp(i phi).
    forward = ((one.x + other.y) / 2, (one.y - other.x) / 2)
    backward = ((one.x - other.y) / 2, (one.y + other.x) / 2)
    shrink = 1 / radius
    unit, squash = pin((_over((0.5, 0.0), forward), _over(backward, forward)))
    offset = _times(((centre.x - target[0]) * shrink, (centre.y - target[1]) * shrink), unit)
    blur = shrink * pin(tolerance / jnp.hypot(*forward))
    turn, offset = pin((unit_circle(u), offset))
    w, slope = _aim(offset, squash, blur, turn)
    return ellipse.at(*w, slope)
