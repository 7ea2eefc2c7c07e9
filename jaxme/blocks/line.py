"""A top's neutrino whose pT is fixed, as with no initial-state pT. Its rapidity is left."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.blocks.ellipse import Complex, Solution, complex_root
from jaxme.physics.vectors import FourVector, add, dot
from jaxme.qmc.fusion import pin

#: Of the points of ``on_line``, each root gets at least this.
_LEAST_SHARE = 0.03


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
    root, _ = complex_root((pole[0] - least, pole[1]))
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
) -> Solution:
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
    return pin(Solution(momentum, squares[0], squares[1], 0.5 / density))
