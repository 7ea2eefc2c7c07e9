"""The squared matrix element of one named process, summed exactly over helicities."""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import permutations, product
from math import factorial, pi, prod
from typing import Any

import jax
import numpy as np

from jaxme.errors import InputError
from jaxme.physics.wjets.amplitudes import flavour_choices, pattern_index, squares
from jaxme.physics.wjets.wavefunctions import circuit_inputs, polarisations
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


@partial(jax.jit, static_argnums=2)
def _squares(legs: jax.Array, positive: jax.Array, lines: int) -> jax.Array:
    inputs = circuit_inputs(legs, polarisations(legs[2:-2], positive))
    return squares(inputs, len(legs) - 2, lines)


def matrix_element(pdg: Sequence[int], momenta: Any, physics: Physics, alpha_s: float) -> Any:
    """|M|^2 [point] at tree level for parton parton -> lepton neutrino + any number of partons.

    ``pdg`` and ``momenta`` (particle, 4, point) list the two incoming partons, the charged lepton,
    the neutrino and the outgoing partons. The result is averaged over initial spins and colours,
    summed over final ones, and includes the factor for identical particles. It is an array of the
    same kind as ``momenta``, NumPy or JAX.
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
    xp = momenta.__array_namespace__()
    outgoing = xp.concatenate([-momenta[:2], momenta[4:], momenta[2:4]])
    gluons = flavours.count(GLUON)
    cases = list(product(placements, product((False, True), repeat=gluons)))
    orders = np.array([[*order, partons, partons + 1] for (order, _), _ in cases])
    legs = outgoing[orders].transpose(1, 2, 0, 3).reshape(partons + 2, 4, -1)
    positive = np.array([(True,) * (partons - 2 - gluons) + h for _, h in cases], bool)
    positive = positive.T.repeat(points, axis=1)
    # Padded, so that different processes share one compiled kernel.
    lanes = np.arange(len(positive.T) + -len(positive.T) % 128) % len(positive.T)
    terms = _squares(legs[..., lanes], positive[:, lanes], (partons - gluons) // 2)
    terms = xp.asarray(terms)[:, : len(cases) * points]
    rows = np.array([pattern for (_, pattern), _ in cases])
    total = terms.reshape(-1, len(cases), points)[rows, np.arange(len(cases))].sum(0)
    states = prod(16 if code == GLUON else 6 for code in pdg[:2])
    identical = prod(map(factorial, Counter(pdg[4:]).values()))
    boson = momenta[2] + momenta[3]
    propagator = w_propagator(physics, boson[0] ** 2 - (boson[1:] ** 2).sum(0))
    factor = coupling_factor(physics, alpha_s, partons - 2) / (states * identical)
    return factor * propagator * total
