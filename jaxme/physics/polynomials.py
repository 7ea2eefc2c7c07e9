"""Complex arithmetic that is recorded into a circuit, in place of being done."""

from functools import cached_property
from typing import Any

from jaxme.physics.wjets.circuit import ONE, Number, Recorder

#: Coefficients are of order 1, so what is smaller is left over from a cancellation.
_NOTHING = 1e-13


class Polynomial:
    """A sum of complex coefficients times products of two real rows, of which row 0 is 1.

    Sums stay unrecorded until they are multiplied, so that each becomes one row. What cancels
    becomes the plain number 0, and so drops out of all that follows.
    """

    def __init__(self, recorder: Recorder, terms: dict[tuple[int, int], complex]) -> None:
        self.recorder = recorder
        self.terms = terms

    @staticmethod
    def of_rows(recorder: Recorder, number: Number) -> "Polynomial":
        return Polynomial(recorder, {(0, row): value for row, value in number.items()})

    @cached_property
    def linear(self) -> Number:
        """In at most two rows."""
        if len(self.terms) <= 2 and not any(i for i, _ in self.terms):
            return {j: value for (_, j), value in self.terms.items()}
        return self.recorder.total((value, {i: 1}, {j: 1}) for (i, j), value in self.terms.items())

    @cached_property
    def key(self) -> frozenset[Any]:
        """The same for the same terms."""
        return frozenset(self.terms.items())

    def recorded(self) -> Any:
        """The same value, as its ``linear`` rows."""
        return Polynomial.of_rows(self.recorder, self.linear) if self.linear else 0

    def _with(self, terms: dict[tuple[int, int], complex]) -> Any:
        kept = {rows: value for rows, value in terms.items() if abs(value) > _NOTHING}
        return Polynomial(self.recorder, kept) if kept else 0

    def __add__(self, other: Any) -> Any:
        if not isinstance(other, Polynomial):
            return self + Polynomial(self.recorder, {(0, 0): other}) if other else self
        terms = dict(self.terms)
        for rows, value in other.terms.items():
            terms[rows] = terms.get(rows, 0) + value
        return self._with(terms)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, Polynomial):
            terms = {rows: value * other for rows, value in self.terms.items()}
            return Polynomial(self.recorder, terms) if other else 0
        terms = {}
        for i, a in self.linear.items():
            for j, b in other.linear.items():
                rows = (i, j) if i < j else (j, i)
                terms[rows] = terms.get(rows, 0) + a * b
        return self._with(terms)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    @property
    def real(self) -> Any:
        return self._with({rows: value.real for rows, value in self.terms.items()})

    @property
    def imag(self) -> Any:
        return self._with({rows: value.imag for rows, value in self.terms.items()})

    def conjugate(self) -> Any:
        return self._with({rows: value.conjugate() for rows, value in self.terms.items()})


def as_result(value: Any) -> Number:
    """A real one, in the one row that ``Recorder.finish`` takes."""
    if not isinstance(value, Polynomial):
        return {0: value}
    return value.recorder.total([(1, value.linear, ONE)]) or {0: 0}
