"""Berends-Giele recursion for the primitive amplitudes of W + n partons, recorded as a circuit."""

from collections import defaultdict
from collections.abc import Iterator
from functools import cache

from jaxme.physics.wjets.circuit import ONE, Number, Product, Recorder, conjugate, scaled
from jaxme.physics.wjets.colour import Lines, Word
from jaxme.physics.wjets.wavefunctions import Layout, Matrix, Spinor


def _adjugate(matrix: Matrix) -> Matrix:
    return matrix[3], scaled(-1, matrix[1]), scaled(-1, matrix[2]), matrix[0]


def _dual(spinor: Spinor) -> Spinor:
    return spinor[1], scaled(-1, spinor[0])


def _splits(word: Word) -> Iterator[tuple[Word, Word]]:
    return ((word[:i], word[i:]) for i in range(1, len(word)))


class Currents:
    """Colour-ordered currents, each recorded once, for one choice of lines and their chirality.

    Couplings and overall phases are left out. A quark is a row spinor and an antiquark a column.
    """

    def __init__(self, recorder: Recorder, layout: Layout, lines: Lines, left: tuple[bool, ...]):
        self._total, self._layout = recorder.total, layout
        self._partner = {a: b for line in lines for a, b in (line, line[::-1])}
        self._quarks = {quark for quark, _ in lines}
        self._left = {leg: hand for line, hand in zip(lines, left, strict=True) for leg in line}
        self._momentum, self._slash = cache(self._new_momentum), cache(self._new_slash)
        self._gluon, self._amputated = cache(self._new_gluon), cache(self._new_amputated)
        self._fermion, self._end = cache(self._new_fermion), cache(self._new_end)

    def primitive(self, word: Word) -> Number:
        """The amplitude of one ordering, with the W anywhere on the line that encloses it."""
        return self._total(
            (2, self._end(a), self._end(b)) for a, b in _splits(word) if len(self._open(a)) == 1
        )

    def _open(self, word: Word) -> list[int]:
        """The fermions whose line leaves the word."""
        return [leg for leg in word if self._partner.get(leg, leg) not in word]

    def _new_momentum(self, legs: Word) -> Matrix:
        parts = [self._layout.momentum(leg) for leg in legs]
        return tuple(self._total((1, ONE, part[i]) for part in parts) for i in range(4))

    def _flow(self, word: Word) -> Matrix:
        return self._momentum(tuple(sorted(word)))

    def _dot(self, a: Matrix, b: Matrix) -> Number:
        return self._total((sign, a[i], b[3 - i]) for i, sign in enumerate((0.5, -0.5, -0.5, 0.5)))

    def _new_slash(self, legs: Word) -> Matrix:
        """The fermion propagator, P / P^2."""
        inverse = self._layout.propagator(legs)
        return tuple(self._total([(1, inverse, entry)]) for entry in self._momentum(legs))

    def _apply(self, terms: list[tuple[int, Matrix, Spinor]], row: bool) -> Spinor:
        """The sum of sign * spinor matrix for row spinors, or of sign * matrix spinor."""
        return tuple(
            self._total(
                (sign, matrix[2 * j + i if row else 2 * i + j], spinor[j])
                for sign, matrix, spinor in terms
                for j in range(2)
            )
            for i in range(2)
        )

    def _external(self, leg: int, left: bool, row: bool) -> Spinor:
        spinor = self._layout.spinor(leg, left)
        return tuple(map(conjugate, spinor)) if row else spinor

    def _new_amputated(self, word: Word) -> Spinor:
        """A fermion current without its last propagator. The sign is the side of the emission."""
        (leg,) = self._open(word)
        terms = []
        for a, b in _splits(word):
            for sign, fermion, gluon in ((-1, a, b), (1, b, a)):
                if not self._open(gluon):
                    field = self._gluon(gluon)
                    field = field if self._left[leg] else _adjugate(field)
                    terms.append((sign, field, self._fermion(fermion)))
        return self._apply(terms, leg in self._quarks)

    def _propagate(self, word: Word, spinor: Spinor, row: bool) -> Spinor:
        slash = self._slash(tuple(sorted(word)))
        left = self._left[self._open(word)[0]]
        return self._apply([(1, _adjugate(slash) if left else slash, spinor)], row)

    def _new_fermion(self, word: Word) -> Spinor:
        (leg,) = self._open(word)
        if len(word) == 1:
            return self._external(leg, self._left[leg], leg in self._quarks)
        return self._propagate(word, self._amputated(word), leg in self._quarks)

    def _new_end(self, word: Word) -> Number:
        """One half of the W's line, contracted with its half of the Fierzed lepton current."""
        row = word[0] in self._quarks and word[0] in self._open(word)
        lepton = _dual(self._external(self._layout.partons + row, True, row))
        if len(word) == 1:
            spinor = self._fermion(word)
        else:
            spinor, lepton = self._amputated(word), self._propagate(word, lepton, not row)
        return self._total((1, a, b) for a, b in zip(spinor, lepton, strict=True))

    def _new_gluon(self, word: Word) -> Matrix:
        if len(word) == 1:
            return self._layout.polarisation(word[0])
        if word[0] > word[-1] and self._partner.keys().isdisjoint(word):
            return tuple(scaled(-((-1) ** len(word)), entry) for entry in self._gluon(word[::-1]))
        vectors = self._self_couplings(word)
        entries = [[(1 + 0j, size, vector[i]) for size, vector in vectors] for i in range(4)]
        for a, b in _splits(word):
            if len(self._open(a)) == 1:
                for entry, product in zip(entries, self._annihilation(a, b), strict=True):
                    entry.append(product)
        inverse = self._layout.propagator(tuple(sorted(word)))
        return tuple(self._total([(1, inverse, self._total(entry))]) for entry in entries)

    def _annihilation(self, quark: Word, antiquark: Word) -> list[Product]:
        row, column = self._fermion(quark), self._fermion(antiquark)
        if self._left[self._open(quark)[0]]:
            row, column = _dual(column), _dual(row)
        return [(2, a, b) for a in column for b in row]

    def _self_couplings(self, word: Word) -> list[tuple[Number, Matrix]]:
        """The three- and four-gluon vertices, as multiples of momenta and of shorter currents."""
        gluon, dot = self._gluon, self._dot
        sizes: dict[Word, list[Product]] = defaultdict(list)
        vectors = []
        for a, rest in _splits(word):
            if self._open(a):
                continue
            difference = tuple(
                self._total([(1, ONE, p), (-1, ONE, q)])
                for p, q in zip(self._flow(a), self._flow(rest), strict=True)
            )
            vectors.append((dot(gluon(a), gluon(rest)), difference))
            sizes[rest].append((2, ONE, dot(gluon(a), self._flow(rest))))
            sizes[a].append((-2, ONE, dot(gluon(rest), self._flow(a))))
            for b, c in _splits(rest):
                if not self._open(b):
                    for factor, lone, x, y in ((2, b, a, c), (-1, c, a, b), (-1, a, b, c)):
                        sizes[lone].append((factor, ONE, dot(gluon(x), gluon(y))))
        return vectors + [(self._total(size), gluon(part)) for part, size in sizes.items()]
