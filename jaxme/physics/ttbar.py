"""Leading-order top-pair matrix elements with decays, finite widths and spin correlations.

With a massless b, each top's decay enters the production amplitude only through the spinor of
its down-type daughter: the charged lepton, or the d-type quark. So

    |M|^2 = g_s^4 g^8 (b.nu) (b'.u) production(t, t', lepton, d) / (four propagators),

and ``production`` is linear in the lepton's and in the d's momentum. It is the same for both
lepton charges, and does not change when the beams are exchanged.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.physics.couplings import LIFT, alpha_s, scale_of
from jaxme.physics.vectors import FourVector, add, dot
from jaxme.qmc.fusion import pin
from jaxme.settings.physics import Physics


class Partons(NamedTuple):
    """The six massless decay products. ``down`` and ``up`` come from the hadronic W."""

    lepton: FourVector
    neutrino: FourVector
    b_lep: FourVector
    b_had: FourVector
    down: FourVector
    up: FourVector


class Products(NamedTuple):
    """Minkowski products among the tops a (leptonic) and b, the lepton l, the analyser d and z.

    z is the unit beam axis in the pair's rest frame. When the pair has transverse momentum this
    is the Collins-Soper axis.
    """

    aa: Array
    bb: Array
    ab: Array
    al: Array
    bl: Array
    ad: Array
    bd: Array
    ld: Array
    az: Array
    lz: Array
    dz: Array


def products(a: FourVector, b: FourVector, lepton: FourVector, analyser: FourVector) -> Products:
    """Everything that the production densities need."""
    pair = add(a, b)
    # The root is stored apart, or XLA would merge the two into a much slower reciprocal root.
    inverse = pin(1 / pin(jnp.sqrt((pair.e - pair.z) * (pair.e + pair.z))))
    along = [(p.e * pair.z - p.z * pair.e) * inverse for p in (a, lepton, analyser)]
    pairs = ((a, a), (b, b), (a, b), (a, lepton), (b, lepton), (a, analyser), (b, analyser))
    return Products._make([*(dot(p, q) for p, q in pairs), dot(lepton, analyser), *along])


def quark_production(p: Products, mt: Any) -> Array:
    """q qbar -> t tbar, exact off shell.

    Each top's two propagator numerators turn its analyser l into m^2 l + (2 (a.l) a - a^2 l) and a
    term linear in m. The trace with the beams' current is the sum of the three products below.
    """
    s = p.aa + p.bb + 2 * p.ab
    inverse = 1 / s
    # Energies and longitudinal parts in the pair's rest frame, the former times sqrt(s).
    a, b = (p.aa + p.ab, p.az), (p.bb + p.ab, -p.az)
    lepton, d = (p.al + p.bl, p.lz), (p.ad + p.bd, p.dz)

    def beams(x: tuple[Array, Array], y: tuple[Array, Array]) -> Array:
        """2 ((x.p1)(y.p2) + (x.p2)(y.p1)) / s."""
        return x[0] * y[0] * inverse - x[1] * y[1]

    flipped_l = (2 * p.al * a[0] - p.aa * lepton[0], 2 * p.al * a[1] - p.aa * lepton[1])
    flipped_d = (2 * p.bd * b[0] - p.bb * d[0], 2 * p.bd * b[1] - p.bb * d[1])
    interference = (
        p.al * p.bd
        - p.ld * p.ab
        + p.bl * p.ad
        - p.ad * beams(lepton, b)
        + p.ab * beams(lepton, d)
        + p.ld * beams(a, b)
        - p.bl * beams(a, d)
    )
    total = mt**4 * beams(lepton, d) + beams(flipped_l, flipped_d) + 2 * mt**2 * interference
    return 16 / 3 * total * inverse


def gluon_production(p: Products, mt: Any) -> Array:
    """g g -> t tbar from its spin density matrix in the helicity basis.

        production = colour x spinors x (A (a.l) (b.d) - sum of C_ij l_i d_j) / 16

    With c and s the cosine and sine of the scattering angle, k the tops' axis, r the beam's
    direction normal to it, and n normal to both:

        colour = (7 + 9 beta^2 c^2) / (1 - beta^2 c^2)^2,      Q = beta^4 (1 + s^4),
        A = 1 + 2 beta^2 s^2 - Q,                              C_nn = 2 beta^2 - 1 - Q,
        C_kk = -(1 - 2 beta^2 c^2 s^2 - Q),                    C_rr = C_nn + 2 beta^2 s^4,
        C_rk = 2 sqrt(1 - beta^2) beta^2 c s^3.

    Exact on shell. Off shell, where the doubly resonant diagrams alone depend on the gauge, the
    on-shell matrix is taken at the actual scattering angle and mean velocity, and stays positive.
    """
    s = p.aa + p.bb + 2 * p.ab
    a_energy, b_energy = p.aa + p.ab, p.bb + p.ab  # times sqrt(s), as is the momentum
    momentum2 = jnp.maximum(p.ab**2 - p.aa * p.bb, 1e-6 * p.aa * p.bb)
    inverse = 1 / jnp.sqrt(momentum2)
    # The bounds only undo float32 rounding, for tops that are almost massless or at rest.
    beta2, root_s = jnp.minimum(momentum2 / (a_energy * b_energy), 1 - 1e-5), jnp.sqrt(s)
    cosine = jnp.clip(-p.az * root_s * inverse, -1, 1)
    sine2 = 1 - cosine**2

    def split(with_a: Array, with_b: Array, with_z: Array) -> tuple[Array, Array, Array]:
        """Energy, part along top a, and part along the beam's component normal to top a."""
        energy = (with_a + with_b) / root_s
        along = (energy * a_energy - with_a * root_s) * inverse
        return energy, along, -with_z - cosine * along

    (l_e, l_k, l_r), (d_e, d_k, d_r) = split(p.al, p.bl, p.lz), split(p.ad, p.bd, p.dz)
    normal = l_e * d_e - p.ld - l_k * d_k
    # The parts along the top axis in each top's own rest frame, times that top's mass.
    l_k = (l_k * a_energy - l_e * momentum2 * inverse) / root_s
    d_k = (d_k * b_energy + d_e * momentum2 * inverse) / root_s
    a_mass, b_mass = jnp.sqrt(p.aa), jnp.sqrt(p.bb)
    quartic = beta2**2 * (1 + sine2**2)
    unpolarised = 1 + 2 * beta2 * sine2 - quartic
    # ``normal`` is l_n d_n + l_r d_r, and each of ``l_r`` and ``d_r`` holds a factor s.
    along_tops = -(1 - 2 * cosine**2 * sine2 * beta2 - quartic) * l_k * d_k
    across = ((2 * beta2 - 1 - quartic) * normal + 2 * beta2 * sine2 * l_r * d_r) * a_mass * b_mass
    mixing = 2 * jnp.sqrt(1 - beta2) * beta2 * cosine * sine2
    correlation = along_tops + across + mixing * (l_k * d_r * b_mass + l_r * d_k * a_mass)
    colour = (7 + 9 * beta2 * cosine**2) / (1 - beta2 * cosine**2) ** 2
    spinors = (mt**2 + p.aa) * (mt**2 + p.bb) / (p.aa * p.bb)
    return colour * spinors * (unpolarised * p.al * p.bd - correlation) / 16


PRODUCTION = {"qq": quark_production, "gg": gluon_production}


def propagator(virtuality: Any, mass: Any, width: Any) -> Array:
    """1 / ((s - M^2)^2 + M^2 Gamma^2)."""
    return 1 / ((virtuality - mass**2) ** 2 + (mass * width) ** 2)


class Top(NamedTuple):
    """The squared masses of a top and its W as they were drawn, and the top's pole."""

    s_top: Array
    s_w: Array
    mass: Any
    width: Any


def squares(
    physics: Physics, partons: Partons, analyser: FourVector, tops: Sequence[Top], mt: Any
) -> dict[str, Array]:
    """|M|^2 ``LIFT``^4 by initial state, averaged over its spins and colours.

    ``analyser`` is (b'.u) d for one order of two quarks in three colours. The leptonic top is the
    first of ``tops``. The production has the mass ``mt``.
    """
    leptonic = add(partons.lepton, partons.b_lep, partons.neutrino)
    hadronic = add(partons.down, partons.up, partons.b_had)
    p = products(leptonic, hadronic, partons.lepton, analyser)
    p = pin(p._replace(aa=tops[0].s_top, bb=tops[1].s_top))

    strong = 4 * math.pi * alpha_s(physics, scale_of(physics, mt))
    # The small factors come first, so that no partial product overflows float32.
    decays = pin(strong**2 * physics.g_weak**8) * dot(partons.b_lep, partons.neutrino)
    for top in reversed(tops):
        decays *= LIFT * propagator(top.s_w, physics.w_mass, physics.w_width)
        decays *= LIFT * propagator(top.s_top, top.mass, pin(top.width))
    decays = pin(decays)
    return {name: decays * pin(PRODUCTION[name](p, mt)) for name in physics.processes}
