"""A top's neutrino, once the energies of its lepton and its b are chosen."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.vectors import FourVector, add, dot, scale
from jaxme.qmc.fusion import pin

#: Of the points of ``on_line``, each root gets at least this.
_LEAST_SHARE = 0.03
Complex = tuple[Any, Any]  # real and imaginary parts; XLA does not vectorise complex arrays well


class Neutrino(NamedTuple):
    """The momentum, the two resonances' squared masses, and a Jacobian that is 0 if none exists."""

    momentum: FourVector
    s_w: Array
    s_top: Array
    jacobian: Array


def _times(a: Complex, b: Complex) -> Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _over(a: Complex, b: Complex) -> Complex:
    inverse = 1 / (b[0] ** 2 + b[1] ** 2)
    return _times(a, (b[0] * inverse, -b[1] * inverse))


def _root(a: Complex) -> tuple[Complex, Array]:
    """A square root, of either sign, and |a|."""
    size = jnp.sqrt(a[0] ** 2 + a[1] ** 2 + 1e-20)
    large = jnp.sqrt((size + jnp.abs(a[0])) / 2)
    small = a[1] / (2 * large)
    return (jnp.where(a[0] > 0, large, small), jnp.where(a[0] > 0, small, large)), size


def unit_circle(u: Array) -> Complex:
    """exp(2 pi i (u - 1/2)), by a series squared three times; sin and cos do not vectorise."""
    x = (u - 0.5) * (math.pi / 4)
    sine = x * (1 - x**2 / 6 * (1 - x**2 / 20 * (1 - x**2 / 42 * (1 - x**2 / 72))))
    w = (jnp.sqrt(1 - sine**2), sine)
    for _ in range(3):
        w = _times(w, w)
    return w


def _sine(x: Array) -> Array:
    """For x from 0 to pi / 2, by its series up to x^15, which is good to 1e-11."""
    series: Any = 1
    for n in range(14, 0, -2):
        series = 1 - x**2 * (1 / (n * (n + 1))) * series
    return x * series


def cauchy_quantile(u: Array) -> Array:
    """tan(pi (u - 1/2)), kept finite at both ends. XLA's tangent does not vectorise."""
    size = (1 - 1e-6) * jnp.abs(u - 0.5)
    return jnp.sign(u - 0.5) * _sine(math.pi * size) / _sine(math.pi * (0.5 - size))


def _aim(offset: Complex, squash: Complex, blur: Array, turn: Complex) -> tuple[Complex, Array]:
    """A point w of the unit circle near the zeros of w + 2 offset + squash / w, and dphi/dtheta.

    One over that expression's squared size is a product of two wrapped Cauchy distributions,
    whose poles are the roots of a quadratic. Widened by ``blur``, their mean is the derivative of
    theta = arg F, with F = w - (p1 + p2) + p1 p2 / w. F is an ellipse about the origin, so the
    inverse CDF is its crossing with the ray ``turn`` = exp(i theta): one smooth branch.
    """
    square = _times(offset, offset)
    root, size = pin(_root(pin((square[0] - squash[0], square[1] - squash[1]))))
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


def normal_plane(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two spacelike unit vectors normal to (1, first), (1, second) and each other.

    They are ordered so that their shadow on the transverse plane turns anticlockwise.
    """
    chord = first - second
    length = np.linalg.norm(chord, axis=-1, keepdims=True)
    normal = np.cross(first, second)
    # Back to back, any normal to the chord will do. The lepton is never along the beam.
    flat = np.linalg.norm(normal, axis=-1, keepdims=True) < 1e-9
    normal = np.where(flat, np.cross(chord, [0.0, 0.0, 1.0]), normal)
    normal /= np.linalg.norm(normal, axis=-1, keepdims=True)
    bisector = np.cross(chord / length, normal)
    time = (bisector * first).sum(axis=-1, keepdims=True)
    tilted = np.concatenate([time, bisector], axis=-1) * 2 / length
    turn = np.where(np.cross(bisector, normal)[:, 2:] < 0, -1, 1)
    return np.stack([tilted, np.concatenate([np.zeros_like(time), turn * normal], axis=-1)], axis=1)


class Ellipse(NamedTuple):
    """The neutrinos that give both masses: centre + radius (one cos(phi) + other sin(phi))."""

    centre: FourVector
    radius: Array
    one: FourVector
    other: FourVector
    exists: Array
    inverse: Array  # 1 / m^2(lepton, b)

    def at(self, cosine: Any, sine: Any) -> FourVector:
        return add(
            self.centre,
            scale(self.radius * cosine, self.one),
            scale(self.radius * sine, self.other),
        )

    def jacobian(self, slope: Any) -> Array:
        """Per unit of (s_W, s_top, u), if phi = 2 pi v and ``slope`` is dv/du."""
        return jnp.where(self.exists, slope * self.inverse * (math.pi / 2), 0)


def ellipse_of(
    gap: Any, plane: Any, lepton: FourVector, b: FourVector, s_w: Any, s_top: Any
) -> Ellipse:
    """With h = m^2(lepton, b), d^3p/(2E) = ds_W ds_top dphi / (4 h).

    There is no quartic and no singular Jacobian. ``gap`` is 2 (1 - cos) of the angle between the
    lepton and the b, and ``plane`` is their ``normal_plane``.
    """
    h = lepton.e * b.e * gap
    inverse = 1 / h
    exists = s_top - s_w - h > 1
    room = pin(jnp.where(exists, s_top - s_w - h, 1) * inverse)
    centre = add(scale(room, lepton), scale(s_w * inverse, b))
    radius = pin(jnp.sqrt(room * s_w))
    one, other = (FourVector(*plane[i]) for i in range(2))
    return Ellipse(centre, radius, one, other, exists, inverse)


def on_ellipse(
    gap: Any,
    plane: Any,
    lepton: FourVector,
    b: FourVector,
    s_w: Array,
    s_top: Array,
    target: Complex,
    tolerance: Any,
    u: Array,
) -> Neutrino:
    """Fix both masses, which leaves an ellipse, and pick a point with pT near ``target``.

    The Jacobian is per unit of (s_W, s_top, u).
    """
    ellipse = ellipse_of(gap, plane, lepton, b, s_w, s_top)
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
    return Neutrino(ellipse.at(*w), s_w, s_top, ellipse.jacobian(slope))


class _Line(NamedTuple):
    """A resonance's squared mass along the neutrino's rapidity y: least + t^2, where

    t = stretch (half / lean - lean / half),   half = exp(y / 2).
    """

    least: Array
    centre: Array  # The Breit-Wigner denominator has its roots at t = +-centre +- i width.
    width: Array
    lean: Array  # exp(rapidity / 2) of the neutrino's partner
    stretch: Array


def _line(partner: FourVector, pt: Complex, size: Array, pole: Complex) -> _Line:
    plus, minus = partner.e + partner.z, partner.e - partner.z
    transverse_mass = pin(jnp.sqrt(plus * minus))
    least = dot(partner, partner) + 2 * (
        transverse_mass * size - partner.x * pt[0] - partner.y * pt[1]
    )
    root, _ = _root((pole[0] - least, pole[1]))
    lean, stretch = jnp.sqrt(plus / transverse_mass), jnp.sqrt(transverse_mass * size)
    return pin(_Line(least, jnp.abs(root[0]), jnp.abs(root[1]), lean, stretch))


def _root_shares(lines: list[_Line], poles: tuple[Complex, Complex]) -> list[Array]:
    """About what each of the four roots adds: its peak's area, times the other propagator there."""
    sizes = []
    for own, other, pole in zip(lines, lines[::-1], poles[::-1], strict=True):
        z = own.centre / (2 * own.stretch)
        cosh = pin(jnp.sqrt(z**2 + 1))
        area = 1 / ((own.centre**2 + own.width**2) * own.width * own.stretch * cosh)
        for rise in (cosh - z, cosh + z):
            up = jnp.maximum(rise, 1e-3) * own.lean / other.lean
            miss = other.least + (other.stretch * (up - 1 / up)) ** 2 - pole[0]
            sizes.append(pin(area / (miss**2 + (2.5 * pole[1]) ** 2)))
    unit = (1 - 4 * _LEAST_SHARE) / (sum(sizes) + 1e-35)
    shares = pin([_LEAST_SHARE + size * unit for size in sizes[:3]])
    return [*shares, 1 - (shares[0] + shares[1] + shares[2])]


def on_line(
    lepton: FourVector,
    b: FourVector,
    pt: Complex,
    w_pole: Complex,
    top_pole: Complex,
    u: Array,
) -> Neutrino:
    """Fix the pT, as with no initial-state pT, and pick the rapidity. The Jacobian is per du.

    Each pole is (M^2, M Gamma). Four parts of ``u`` each draw t from a Cauchy distribution at one
    root of one ``_Line``, and the weight allows for all four.
    """
    pt = pin(pt)
    size = pin(jnp.sqrt(pt[0] ** 2 + pt[1] ** 2 + 1e-6))
    lines = [_line(lepton, pt, size, w_pole), _line(add(lepton, b), pt, size, top_pole)]
    shares = _root_shares(lines, (w_pole, top_pole))
    of_w = u < shares[0] + shares[1]
    chosen = _Line._make(jnp.where(of_w, w, top) for w, top in zip(*lines, strict=True))
    lower, upper = (jnp.where(of_w, shares[i], shares[2 + i]) for i in range(2))
    beyond = u - jnp.where(of_w, 0, shares[0] + shares[1]) - lower
    place = pin(jnp.clip(jnp.where(beyond < 0, 1 + beyond / lower, beyond / upper), 0, 1))
    spread = pin(cauchy_quantile(place))
    t = jnp.where(beyond < 0, -chosen.centre, chosen.centre) + chosen.width * spread
    # exp(asinh(z)) = |z| + sqrt(z^2 + 1), or one over that, and is kept within e^5 of 1.
    z = pin(jnp.clip(t / (2 * chosen.stretch), -math.sinh(5), math.sinh(5)))
    rise = jnp.abs(z) + jnp.sqrt(z**2 + 1)
    half = pin(chosen.lean * jnp.where(z > 0, rise, 1 / rise))
    density, squares = jnp.zeros_like(half), []
    for line, below, above in zip(lines, shares[::2], shares[1::2], strict=True):
        up = half / line.lean
        down = 1 / up
        t = line.stretch * (up - down)
        peaks = below / ((t + line.centre) ** 2 + line.width**2)
        peaks += above / ((t - line.centre) ** 2 + line.width**2)
        density += peaks * line.width * line.stretch * (up + down) / (2 * math.pi)
        squares.append(line.least + t**2)
    plus, minus = size * half**2, size / half**2
    momentum = FourVector((plus + minus) / 2, *pt, (plus - minus) / 2)
    return pin(Neutrino(momentum, squares[0], squares[1], 0.5 / density))
