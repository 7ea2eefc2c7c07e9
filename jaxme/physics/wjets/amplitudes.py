"""Colour-summed squares of the W+ amplitudes with a given number of quark lines.

All legs are outgoing: the W's line (a down-type quark, then an up-type antiquark), each further
line (quark, antiquark), the gluons, the charged lepton and the neutrino. Where flavours coincide,
several pairings of quarks into lines interfere. Each pairing is then given the share of the full
square that its own square has among them, so a sum over pairings is exact and has positive terms.
"""

from functools import cache
from itertools import combinations, permutations, product

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.physics.wjets.circuit import ONE, Circuit, Number, Recorder, conjugate, evaluate
from jaxme.physics.wjets.colour import Lines, colour_factor, orthonormal_components, words
from jaxme.physics.wjets.currents import Currents
from jaxme.physics.wjets.wavefunctions import Layout

QUARKS = (1, 2, 3, 4, 5)
DOUBLETS = ((1, 2), (3, 4))


def _pattern(flavours: tuple[int, ...]) -> tuple[int, ...]:
    """Which of the flavours coincide."""
    return tuple(flavours.index(flavour) for flavour in flavours)


@cache
def flavour_choices(lines: int) -> tuple[tuple[int, ...], ...]:
    """The unsigned flavour of every quark leg, for each allowed choice. The CKM matrix is 1."""
    return tuple(
        doublet + tuple(flavour for flavour in others for _ in range(2))
        for doublet in DOUBLETS
        for others in product(QUARKS, repeat=lines - 1)
    )


@cache
def patterns(lines: int) -> tuple[tuple[int, ...], ...]:
    return tuple(dict.fromkeys(map(_pattern, flavour_choices(lines))))


def pattern_index(lines: int) -> np.ndarray:
    """For each of ``flavour_choices``, its row in the result of ``squares``."""
    return np.array([patterns(lines).index(_pattern(f)) for f in flavour_choices(lines)])


def _pairings(pattern: tuple[int, ...], left: tuple[bool, ...]) -> list[Lines]:
    """The pairings that these flavours and chiralities allow, the nominal one first."""
    found = []
    for antiquarks in permutations(range(1, len(pattern), 2)):
        pairs = list(zip(range(0, len(pattern), 2), antiquarks, strict=True))
        changing = [(a, b) for a, b in pairs if pattern[a] != pattern[b]]
        if len(changing) == 1 and all(left[a // 2] == left[b // 2] for a, b in pairs):
            a, b = changing[0]
            if (pattern[a], pattern[b]) == (0, 1) and left[a // 2]:
                found.append(((a, b), *(pair for pair in pairs if pair != (a, b))))
    return found


def _fermion_sign(lines: Lines) -> int:
    return (-1) ** sum(a[1] > b[1] for a, b in combinations(sorted(lines), 2))


@cache
def _circuit(partons: int, lines: int) -> Circuit:
    """For each (pattern, chiralities): the nominal square, the sum of squares, the full square."""
    layout = Layout(partons)
    recorder = Recorder(layout.size)
    hands = [(True, *rest) for rest in product((True, False), repeat=lines - 1)]
    cases = [(_pairings(pattern, left), left) for pattern in patterns(lines) for left in hands]
    pairings = dict.fromkeys(pairing for allowed, _ in cases for pairing in allowed)
    basis = [(word, pairing) for pairing in pairings for word in words(pairing, partons)]
    components = orthonormal_components([colour_factor(*element) for element in basis])

    @cache
    def vector(pairing: Lines, left: tuple[bool, ...]) -> list[Number]:
        currents = Currents(recorder, layout, pairing, tuple(left[a // 2] for a, _ in pairing))
        rows = [i for i, element in enumerate(basis) if element[1] == pairing]
        primitives = [currents.primitive(basis[i][0]) for i in rows]
        return [
            recorder.total((c, ONE, a) for c, a in zip(column, primitives, strict=True))
            for column in (_fermion_sign(pairing) * components[rows].T).tolist()
        ]

    def square(parts: list[Number]) -> Number:
        return recorder.total((1, part, conjugate(part)) for part in parts)

    results = []
    for allowed, left in cases:
        vectors = [vector(pairing, left) for pairing in allowed]
        own = [square(parts) for parts in vectors]
        full = [recorder.total((1, ONE, z) for z in axis) for axis in zip(*vectors, strict=True)]
        results += [own[0], recorder.total((1, ONE, term) for term in own), square(full)]
    return recorder.finish(results)


def squares(inputs: jax.Array, partons: int, lines: int) -> jax.Array:
    """The nominal pairing's share of |M|^2 [pattern, point], summed over colour and quark spins.

    ``inputs`` come from ``circuit_inputs``. The factor g_s^(2 partons - 4) (g^2/2)^2 and the W's
    propagator are left out.
    """
    results = evaluate(_circuit(partons, lines), inputs)
    results = results.reshape(len(patterns(lines)), -1, 3, inputs.shape[-1])
    own, incoherent, full = (results[:, :, i] for i in range(3))
    shares = own / jnp.where(incoherent > 0, incoherent, 1) * full
    return sum((shares[:, i] for i in range(1, shares.shape[1])), shares[:, 0])
