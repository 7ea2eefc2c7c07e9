"""Z/gamma* (-> l+ l-) + 2 partons at tree level, from the recursion of ``wjets.currents``.

All six legs are outgoing: four partons (a, b, c, d), then l+ and l-. The recursion takes the boson
from a left-handed line. A right-handed one is the left-handed line of its antiquark, with the
opposite coupling, and right-handed leptons are the mirror image of the whole. So the sum over
helicities and flavours is a sum over the 24 ``ORDERS`` of the partons. In each, the line from a to
b comes with two gluons, or with a second line from c to d, and the boson leaves either line.

The one term that is odd under parity is left out. It is proportional to the Z's width, and adds
nothing to a quantity that is the same in a mirror.
"""

import math
from functools import cache
from itertools import permutations, product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.couplings import Z_MASS, Z_WIDTH
from jaxme.physics.wjets.circuit import ONE, Circuit, Number, Recorder, conjugate, evaluate
from jaxme.physics.wjets.colour import Lines, colour_factor, orthonormal_components, words
from jaxme.physics.wjets.currents import Currents
from jaxme.physics.wjets.sampled import GLUON_INDEX
from jaxme.physics.wjets.wavefunctions import Layout, Matrix, circuit_inputs, polarisations
from jaxme.qmc.fusion import pin
from jaxme.settings.physics import Physics

ORDERS = np.array(list(permutations(range(4))))
#: The ten quarks and antiquarks, as PDG codes
_CODES = np.array([-5, -4, -3, -2, -1, 1, 2, 3, 4, 5])


class _Helicities(Layout):
    """A gluon's other helicity is the Hermitian conjugate of the polarisation that is given."""

    def __init__(self, flipped: tuple[bool, ...]) -> None:
        super().__init__(4)
        self._flipped = flipped

    def polarisation(self, leg: int) -> Matrix:
        matrix = super().polarisation(leg)
        if not self._flipped[leg - 2]:
            return matrix
        return tuple(conjugate(matrix[i]) for i in (0, 2, 1, 3))


@cache
def _circuit() -> Circuit:
    recorder = Recorder(Layout(4).size)

    def real_product(*pairs: tuple[Number, Number]) -> Number:
        """The sum of Re (x y*)."""
        halves = [(0.5, x, conjugate(y)) for pair in pairs for x, y in (pair, pair[::-1])]
        return recorder.total(halves)

    line: Lines = ((0, 1),)
    orderings = list(words(line, 4))
    colours = orthonormal_components([colour_factor(word, line) for word in orderings])
    gluons = []
    for flipped in product((False, True), repeat=2):
        currents = Currents(recorder, _Helicities(flipped), line, (True,))
        primitives = [currents.primitive(word) for word in orderings]
        for axis in colours.T.tolist():
            gluons.append(recorder.total(zip(axis, (ONE, ONE), primitives, strict=True)))

    def from_each_line(lines: Lines) -> list[Number]:
        return [
            Currents(recorder, Layout(4), each, (True, True)).primitive(next(words(each, 4)))
            for each in (lines, lines[::-1])
        ]

    first, second = from_each_line(((0, 1), (2, 3)))
    exchanged = from_each_line(((0, 3), (2, 1)))
    return recorder.finish(
        [
            real_product(*((each, each) for each in gluons)),
            real_product((first, first)),
            real_product((second, second)),
            real_product((first, second)),
            real_product(*product((first, second), exchanged)),
        ]
    )


def amplitude_products(legs: Array, polarisation: Array | None = None) -> Array:
    """(5, points) for ``legs`` of shape (6, 4, points), without couplings and the propagator.

    The first is the square with two gluons, summed over colours and their helicities. With A and B
    for the boson from the first and the second quark line, and primes for b and d exchanged, the
    others are |A|^2, |B|^2, Re (A B*) and Re ((A + B) (A' + B')*).
    """
    if polarisation is None:
        polarisation = polarisations(legs[2:4], jnp.ones((2, legs.shape[-1]), bool))
    return evaluate(_circuit(), pin(circuit_inputs(legs, polarisation)))


def _sine_squared(physics: Physics) -> float:
    return 1 - (physics.w_mass / Z_MASS) ** 2


def coupling_factor(physics: Physics, alpha_s: float) -> float:
    """e^4 g_s^4, with e = g sin(theta_W) and cos(theta_W) = M_W / M_Z."""
    return (physics.g_weak**2 * _sine_squared(physics)) ** 2 * (4 * math.pi * alpha_s) ** 2


def neutral_couplings(physics: Physics, s: Array) -> Array:
    """Q_q Q_l + g_q g_l s / (s - M_Z^2 + i M_Z Gamma_Z), with g = (T_3 - Q sin^2) / (sin cos).

    The shape is (4, 10, points): its real and imaginary part for each lepton chirality, by the
    flavour of a line's first leg. A quark there has the lepton's chirality. An antiquark stands for
    a quark of the other, with a minus sign.
    """
    sine2 = _sine_squared(physics)
    is_up = _CODES % 2 == 0
    charge = np.where(is_up, 2 / 3, -1 / 3)
    offset = s - Z_MASS**2
    size = s / (offset**2 + (Z_MASS * Z_WIDTH) ** 2)
    real, imaginary = pin((size * offset, -size * (Z_MASS * Z_WIDTH)))
    parts = []
    for left_lepton in (True, False):
        isospin = np.where((_CODES > 0) == left_lepton, np.where(is_up, 0.5, -0.5), 0)
        weak = (isospin - charge * sine2) * (sine2 - 0.5 * left_lepton) / (sine2 * (1 - sine2))
        photon, z = ((np.sign(_CODES) * each)[:, None].astype(s.dtype) for each in (-charge, weak))
        parts += [photon + z * real[None], z * imaginary[None]]
    return jnp.stack(parts)


def flavour_sum(products: Array, couplings: Array, weights: Array) -> Array:
    """One order's share of the sum over flavours of (the legs' weights) |M|^2 s^2 / e^4 g_s^4.

    ``weights`` is (4 partons, 11 outgoing flavours, points). Spins and colours are summed, and
    there is no factor for identical particles. Every term stands in two of the orders.
    """
    gluons, first, second, mixed, exchange = products

    def line(one: int, other: int) -> Array:
        return weights[one, GLUON_INDEX + _CODES] * weights[other, GLUON_INDEX - _CODES]

    def total(values: Array) -> Any:
        return pin(sum(values))

    ab, cd = pin((line(0, 1), line(2, 3)))
    strength = total(couplings**2)
    two_gluons = gluons * total(ab * strength) * weights[2, GLUON_INDEX] * weights[3, GLUON_INDEX]
    squares = first * total(ab * strength) * total(cd) + second * total(ab) * total(cd * strength)
    both = sum(total(ab * part) * total(cd * part) for part in couplings)
    # The colour sums are 2 for a square and -2/3 for the exchange, which has a fermion's sign.
    two_lines = 2 * (squares + 2 * mixed * both) + 2 / 3 * exchange * total(ab * cd * strength)
    return (two_gluons + two_lines) / 2
