"""The squared matrix element of one named process, summed exactly over helicities."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import permutations, product
from math import factorial, pi, prod

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.errors import InputError
from jaxme.physics.wjets.amplitudes import flavour_choices, pattern_index, squares
from jaxme.physics.wjets.wavefunctions import polarisations
from jaxme.settings.physics import Physics

GLUON = 21


def coupling_factor(physics: Physics, alpha_s: float, jets: int) -> float:
    """The couplings that ``squares`` leaves out."""
    return (4 * pi * alpha_s) ** jets * (physics.g_weak**2 / 2) ** 2


def w_propagator(physics: Physics, mass_squared: jax.Array) -> jax.Array:
    """The squared modulus of the W's propagator, with a fixed width."""
    pole = physics.w_mass**2
    return 1 / ((mass_squared - pole) ** 2 + pole * physics.w_width**2)


def _placements(flavours: Sequence[int]) -> Iterator[tuple[list[int], int]]:
    """Each pairing of these outgoing partons of a W+ process: its leg order and its pattern."""
    gluons = [leg for leg, flavour in enumerate(flavours) if flavour == GLUON]
    quarks = [leg for leg, flavour in enumerate(flavours) if flavour != GLUON]
    lines = len(quarks) // 2
    for order in permutations(quarks):
        unsigned = tuple(flavours[leg] * (-1) ** i for i, leg in enumerate(order))
        if lines and unsigned in flavour_choices(lines) and order[2::2] == (*sorted(order[2::2]),):
            yield [*order, *gluons], pattern_index(lines)[flavour_choices(lines).index(unsigned)]


def matrix_element(
    pdg: Sequence[int], momenta: jax.Array, physics: Physics, alpha_s: float
) -> jax.Array:
    """|M|^2 [point] at tree level for parton parton -> lepton neutrino + any number of partons.

    ``pdg`` and ``momenta`` (particle, 4, point) list the two incoming partons, the charged lepton,
    the neutrino and the outgoing partons. The result is averaged over initial spins and colours,
    summed over final ones, and includes the factor for identical particles.
    """
    partons, points = len(pdg) - 2, momenta.shape[-1]
    # The W- process is the CP image of a W+ process, and parity leaves the spin sum unchanged.
    charge = -np.sign(pdg[2])
    flavours = [
        code if code == GLUON else charge * code * (-1 if leg < 2 else 1)
        for leg, code in enumerate([*pdg[:2], *pdg[4:]])
    ]
    placements = list(_placements(flavours))
    if not placements:
        raise InputError(f"the particles {list(pdg)} do not form a W + partons process")
    outgoing = jnp.concatenate([-momenta[:2], momenta[4:], momenta[2:4]])
    gluons = flavours.count(GLUON)
    cases = list(product(placements, product((False, True), repeat=gluons)))
    orders = np.array([[*order, partons, partons + 1] for (order, _), _ in cases])
    legs = outgoing[orders].transpose(1, 2, 0, 3).reshape(partons + 2, 4, -1)
    positive = np.repeat(np.array([helicities for _, helicities in cases], bool).T, points, axis=1)
    terms = squares(legs, polarisations(legs[partons - gluons : partons], jnp.asarray(positive)))
    rows = np.array([pattern for (_, pattern), _ in cases])
    total = terms.reshape(-1, len(cases), points)[rows, np.arange(len(cases))].sum(0)
    states = prod(16 if code == GLUON else 6 for code in pdg[:2])
    identical = prod(map(factorial, Counter(pdg[4:]).values()))
    boson = momenta[2] + momenta[3]
    propagator = w_propagator(physics, boson[0] ** 2 - (boson[1:] ** 2).sum(0))
    factor = coupling_factor(physics, alpha_s, partons - 2) / (states * identical)
    return factor * propagator * total
