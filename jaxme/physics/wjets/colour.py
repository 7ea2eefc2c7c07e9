"""Colour factors of the primitive amplitudes, for any number of quark lines.

The basis is Melia's and the factors are those of Johansson and Ochirov. A word lists the legs from
the quark of the W's line to its antiquark, with the other lines nested like brackets.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations, product

import numpy as np

Word = tuple[int, ...]
Lines = tuple[tuple[int, int], ...]
"""The (quark, antiquark) legs of every line, the W's line first."""


def _generators() -> np.ndarray:
    """The SU(3) generators, with tr(T^a T^b) = delta/2."""
    matrices = [np.diag([1.0, -1, 0]), np.diag([1, 1, -2]) / np.sqrt(3)]
    for i, j in ((0, 1), (0, 2), (1, 2)):
        unit = np.outer(np.eye(3)[i], np.eye(3)[j])
        matrices += [unit + unit.T, 1j * (unit - unit.T)]
    return np.array(matrices) / 2


def words(lines: Lines, partons: int) -> Iterator[Word]:
    """The (partons - 2)! / len(lines)! orderings of the basis."""
    first, last = lines[0]
    partner = dict(lines)
    for inner in permutations(leg for leg in range(partons) if leg not in lines[0]):
        expected = [last]
        for leg in inner:
            if leg in partner:
                expected.append(partner[leg])
            elif leg in partner.values() and expected.pop() != leg:
                break
        else:
            yield (first, *inner, last)


def colour_factor(word: Word, lines: Lines) -> np.ndarray:
    """The word's colour tensor, flattened, with its axes in the order of the legs.

    Each gluon, and the gluon that makes each further line, couples to every line open there.
    """
    partons, partner, generators = len(word), dict(lines), _generators()
    open_lines, choices = [word[0]], []
    for leg in word[1:-1]:
        if leg in partner.values():
            open_lines.pop()
            continue
        choices.append([(leg, line) for line in open_lines])
        if leg in partner:
            open_lines.append(leg)
    terms = []
    for choice in product(*choices):
        operands: list = []
        for quark, antiquark in lines:
            axes = [] if quark == word[0] else [partons + quark]
            axes += [leg + partons * (leg in partner) for leg, line in choice if line == quark]
            chain = np.eye(3)
            for _ in axes:
                chain = np.tensordot(chain, generators, (-1, 1))
            operands += [chain, [quark, *axes, antiquark]]
        terms.append(np.einsum(*operands, list(range(partons))).ravel())
    return np.sum(terms, axis=0)


def orthonormal_components(factors: Sequence[np.ndarray]) -> np.ndarray:
    """Real components[factor, axis] of the tensors, by Gram-Schmidt: earlier ones need fewer."""
    stacked = np.array(factors)
    residual = (stacked.conj() @ stacked.T).real
    tolerance = 1e-9 * residual.max()
    columns = []
    for i in range(len(factors)):
        if residual[i, i] > tolerance:
            column = np.where(abs(residual[i]) > tolerance, residual[i], 0)
            columns.append(column / np.sqrt(residual[i, i]))
            residual = residual - np.outer(columns[-1], columns[-1])
    return np.array(columns).T
