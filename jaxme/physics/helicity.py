"""The wavefunctions of external particles, in the chiral representation and in two steps.

``LEG_ROWS`` real numbers follow from a particle's momentum and mass. Each of its wavefunctions is
linear in them, with constant coefficients. The states of a particle are complete and orthonormal,
which is all that a sum over helicities needs. Only the phase of v against u matters, since a
Majorana particle has both.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

LEG_ROWS = 10


def _direction(p: Sequence[Any]) -> tuple[Array, Array, Array, Array]:
    """|p| and the unit vector, which is along z for a particle at rest."""
    square = p[1] ** 2 + p[2] ** 2 + p[3] ** 2
    moves = square > 0
    size = jnp.sqrt(jnp.where(moves, square, 1))
    return jnp.where(moves, size, 0), p[1] / size, p[2] / size, jnp.where(moves, p[3] / size, 1)


def fermion_rows(p: Sequence[Any], mass: Any) -> list[Array]:
    """sqrt(E + |p|) chi and m / sqrt(E + |p|) chi, each as four real numbers.

    chi = (1 + z, x + i y) / sqrt(2 (1 + z)) has positive helicity. Below the equator it takes the
    phase that makes it (x - i y, 1 - z) / sqrt(2 (1 - z)), which is regular along -z.
    """
    size, x, y, z = _direction(p)
    is_north = z >= 0
    height = 1 + jnp.where(is_north, z, -z)
    north, south = (height, 0 * z, x, y), (x, -y, height, 0 * z)
    chi = [
        jnp.where(is_north, a, b) / jnp.sqrt(2 * height) for a, b in zip(north, south, strict=True)
    ]
    large = jnp.sqrt(p[0] + size)
    return [large * each for each in chi] + [mass / large * each for each in chi]


def off_axis_rows(p: Sequence[Any], mass: Any, is_vector: bool) -> list[Any]:
    """The rows of a fermion or a massless vector that is not along the beams. ``mass`` may be None.

    They are one analytic function for all directions, as ``formulas.shortened`` needs, and one of
    them is always 0. Without a mass, a fermion's are (E + z, x + i y) / sqrt(E + z).
    """
    e, x, y, z = p
    across = x**2 + y**2 + 1e-20
    if is_vector:
        pt = jnp.sqrt(across)
        return [z / e * x / pt, z / e * y / pt, -pt / e, -y / pt, x / pt, 0.0]
    size = e if mass is None else jnp.sqrt(across + z**2)
    root = jnp.sqrt(jnp.where(z > 0, size + z, across / (size + abs(z))))
    parts: list[Any] = [root, 0.0, x / root, y / root]
    if mass is None:
        return parts
    factors = jnp.sqrt((e + size) / (2 * size)), mass / jnp.sqrt((e + size) * 2 * size)
    return [factor * each for factor in factors for each in parts]


def beam_rows(energy: Any, sign: int, is_vector: bool) -> list[Any]:
    """``fermion_rows`` or ``vector_rows`` of a massless particle along ``sign`` z."""
    if is_vector:
        return [1.0, 0.0, 0.0, 0.0, float(sign), 0.0]
    return [jnp.sqrt(2 * energy), 0.0, 0.0, 0.0] if sign > 0 else [0.0, 0.0, jnp.sqrt(2 * energy)]


def spinor(rows: Sequence[Any], helicity: int, is_massive: bool, is_v: bool) -> list[Any]:
    """u_h = (w_-h chi_h, w_h chi_h) and v_h = (-h w_h chi_-h, h w_-h chi_-h), as in HELAS.

    Here w_h = sqrt(E + h |p|), and chi_- = (-conj(chi_2), conj(chi_1)).
    """

    def two_spinor(parts: Sequence[Any]) -> list[Any]:
        upper, lower = parts[0] + 1j * parts[1], parts[2] + 1j * parts[3]
        is_positive = (helicity > 0) != is_v
        return [upper, lower] if is_positive else [-lower.conjugate(), upper.conjugate()]

    large = two_spinor(rows[:4])
    small = [each * is_massive for each in two_spinor(rows[4:8])]
    if is_v:
        large = [-each for each in large]
    return small + large if (helicity > 0) != is_v else large + small


def barred(spinor: Sequence[Any]) -> list[Any]:
    return [each.conjugate() for each in (*spinor[2:], *spinor[:2])]


def vector_rows(p: Sequence[Any], mass: Any, is_massive: bool) -> list[Array]:
    """Two unit vectors across the momentum, and (|p|, E n) / m along its direction n."""
    size, x, y, z = _direction(p)
    sign = jnp.where(z >= 0, 1, -1)
    a = -1 / (sign + z)
    first = [1 + sign * x * x * a, sign * x * y * a, -sign * x]
    second = [x * y * a, sign + y * y * a, -y]
    along = [size / mass, *(p[0] / mass * each for each in (x, y, z))] if is_massive else []
    return first + second + along


def polarisation(rows: Sequence[Any], helicity: int) -> list[Any]:
    """The transverse ones are linear, and so real, which halves the terms that they enter."""
    return {1: [0, *rows[:3]], -1: [0, *rows[3:6]], 0: list(rows[6:10])}[helicity]
