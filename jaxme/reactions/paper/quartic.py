"""The paper's leptonic side: the b's energy and the neutrino's pz from two masses, in float64."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.blocks.ellipse import Solution
from jaxme.physics.vectors import FourVector, along, gap_between
from jaxme.qmc.fusion import pin

_UNIT = 100.0  # GeV; the quartic is solved in this unit to keep its coefficients alike in size


def real_roots(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """The four roots of x^4 + a x^3 + b x^2 + c x + d by Ferrari's method, and which are real."""
    p, q = b - 3 * a**2 / 8, c - a * b / 2 + a**3 / 8
    r = d - a * c / 4 + a**2 * b / 16 - 3 * a**4 / 256
    p, q, r = pin((p, q, r))
    # The largest root z of the resolvent z^3 + 2 p z^2 + (p^2 - 4 r) z - q^2 is never negative.
    u, v = pin((p**2 / 9 + 4 * r / 3, p**3 / 27 - 4 * p * r / 3 + q**2 / 2))
    gap = v**2 - u**3
    cube = jnp.sign(v) * jnp.exp(jnp.log(jnp.abs(v) + jnp.sqrt(jnp.abs(gap))) / 3)
    angle = pin(jnp.arccos(jnp.clip(v / jnp.abs(u) ** 1.5, -1, 1)))
    z = (
        jnp.where(gap > 0, cube + u / cube, 2 * jnp.sqrt(jnp.abs(u)) * jnp.cos(angle / 3))
        - 2 * p / 3
    )
    z = pin(z)
    z -= (((z + 2 * p) * z + p**2 - 4 * r) * z - q**2) / ((3 * z + 4 * p) * z + p**2 - 4 * r)
    root = pin(jnp.sqrt(jnp.maximum(z, 1e-30)))
    outer, inner = (jnp.array(signs)[:, None] for signs in ([1.0, 1, -1, -1], [1.0, -1, 1, -1]))
    square = -(root**2) - 2 * p - 2 * outer * q / root
    return pin(((outer * root + inner * jnp.sqrt(jnp.abs(square))) / 2 - a / 4, square > 0))


def solve_leptonic(
    m: Array, n: Array, lepton: FourVector, left: tuple[Array, Array], s_w: Array, s_top: Array
) -> tuple[FourVector, Solution]:
    """Up to four solutions, on a new first axis, whose b and neutrino share the pT ``left``.

    ``m`` and ``n`` are the lepton's and the b's direction. The Jacobian is
    (E_b / 2) dE_b dpz / (2 E_nu)
    per unit of (s_W, s_top). It diverges where two solutions merge.
    """
    gap = gap_between(along(1.0, m), along(1.0, n))
    w_part, top_part, lean = s_w / (2 * lepton.e), (s_top - s_w) / 2, lepton.e * gap / 2
    cx, cy, across = left[0] / _UNIT, left[1] / _UNIT, n[0] ** 2 + n[1] ** 2
    # E_b (E_nu - m_z pz) and E_b (E_nu - n_z pz) are quadratics in E_b, lowest power first.
    u: list[Any] = [0, w_part / _UNIT + m[0] * cx + m[1] * cy, -(m[0] * n[0] + m[1] * n[1])]
    v: list[Any] = [top_part / _UNIT**2, n[0] * cx + n[1] * cy - lean / _UNIT, -across]
    det = jnp.where(jnp.abs(n[2] - m[2]) < 1e-5, 1e-5, n[2] - m[2])
    e, z = (
        [n[2] * i - m[2] * j for i, j in zip(u, v, strict=True)],
        [i - j for i, j in zip(u, v, strict=True)],
    )
    pt2: list[Any] = [0, 0, cx**2 + cy**2, -2 * (n[0] * cx + n[1] * cy), across]
    terms = [
        sum(e[i] * e[k - i] - z[i] * z[k - i] for i in range(3) if 0 <= k - i < 3) - det**2 * pt2[k]
        for k in range(5)
    ]
    x, real = real_roots(*pin(tuple(terms[k] / terms[4] for k in (3, 2, 1, 0))))
    real &= (x > 0) & (s_top > s_w)
    x = jnp.where(real, x, 1)
    energy, pz = x * _UNIT, (z[0] / x + z[1] + z[2] * x) / det * _UNIT
    # Newton steps on the two constraints mend the precision lost when the two etas are alike.
    for step in range(3):
        energy, pz = pin((energy, pz))
        px, py = left[0] - energy * n[0], left[1] - energy * n[1]
        size = jnp.sqrt(px**2 + py**2 + pz**2)
        drift, with_b = (
            -(px * n[0] + py * n[1]) / size,
            size - px * n[0] - py * n[1] - pz * n[2] + lean,
        )
        f, g = size - px * m[0] - py * m[1] - pz * m[2] - w_part, energy * with_b - top_part
        f_e, f_z = drift - u[2], pz / size - m[2]
        g_e, g_z = with_b + energy * (drift + across), energy * (pz / size - n[2])
        inverse = 1 / (f_e * g_z - f_z * g_e)
        if step < 2:
            energy, pz = energy - (f * g_z - g * f_z) * inverse, pz - (g * f_e - f * g_e) * inverse
    real &= (energy > 0) & (jnp.abs(f) < 1e-4 * w_part) & (jnp.abs(g) < 1e-4 * top_part)
    jacobian = jnp.where(real, energy * jnp.abs(inverse) / (16 * size * lepton.e), 0)
    return along(energy, n), pin(Solution(FourVector(size, px, py, pz), s_w, s_top, jacobian))
