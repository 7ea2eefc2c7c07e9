"""A recorded polynomial as a list of rows, which can still be shortened or written out in full."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.wjets.circuit import Circuit, Number, Recorder, Term, evaluate
from jaxme.qmc.fusion import pin

#: Up to so many terms, XLA makes one loop of a formula that is written out, several times quicker
#: than a circuit. From about 1,400 it may not, and is then far slower.
_MOST_WRITTEN_OUT = 900
#: At random inputs of order 1, what is smaller than its terms by this factor is exactly 0.
_CANCELLED = 1e-11


@dataclass(frozen=True, eq=False)
class Formula:
    """Row 0 is 1, the inputs follow, and each further row is a sum of factor x row x row."""

    inputs: int
    rows: dict[int, list[Term]]  # in rising order
    results: list[tuple[int, float]]  # each a row, and a factor on it

    @property
    def size(self) -> int:
        return sum(map(len, self.rows.values()))

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        """In plain arithmetic, on arrays of any kind."""
        values: dict[int, Any] = dict(enumerate([1.0, *inputs]))
        for row, terms in self.rows.items():
            values[row] = _sum(terms, values)
        return [factor * values[row] for row, factor in self.results]

    @cached_property
    def used(self) -> list[int]:
        """The places of the inputs that it reads."""
        read = {row for terms in self.rows.values() for term in terms for row in term[:2]}
        read |= {row for row, _ in self.results}
        return [row - 1 for row in sorted(read) if 0 < row <= self.inputs]

    @cached_property
    def circuit(self) -> Circuit:
        """Of those inputs."""
        recorder = Recorder(len(self.used))
        known: dict[int, Number] = {i + 1: {row: 1.0} for row, i in enumerate([-1, *self.used])}
        for row, terms in self.rows.items():
            known[row] = recorder.total((c, known[i], known[j]) for i, j, c in terms)
        return recorder.finish(_results(self, known))

    def in_jax(self, inputs: Sequence[Any], dtype: Any) -> list[Array]:
        """The inputs broadcast. They are stored first, or XLA would not make one loop."""
        used = pin([jnp.asarray(inputs[place], dtype) for place in self.used])
        return (_written_out if self.size <= _MOST_WRITTEN_OUT else _by_circuit)(self, used)


def _by_circuit(formula: Formula, used: list[Array]) -> list[Array]:
    rows = jnp.stack(jnp.broadcast_arrays(*used))
    found = evaluate(formula.circuit, rows.reshape(len(rows), -1))
    return list(found.reshape(-1, *rows.shape[1:]))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _written_out(formula: Formula, used: list[Array]) -> list[Array]:
    given = dict(zip(formula.used, used, strict=True))
    shape = jnp.broadcast_shapes(*map(jnp.shape, used))
    found = formula([given.get(place) for place in range(formula.inputs)])
    return [jnp.broadcast_to(each, shape).astype(used[0].dtype) for each in found]


@_written_out.defjvp
def _slopes(formula: Formula, primals: Any, tangents: Any) -> Any:
    """Written out, a gradient would take minutes to compile."""
    return jax.jvp(partial(_by_circuit, formula), primals, tangents)


def _sum(terms: Sequence[Term], values: dict[int, Any]) -> Any:
    """Most factors are 1 or -1, and terms with another one share its product."""
    groups: dict[float, Any] = {}
    for i, j, factor in sorted(terms, key=lambda term: term[2] < 0):
        product, size = values[j] if i == 0 else values[i] * values[j], round(abs(factor), 12)
        if size not in groups:
            groups[size] = product if factor > 0 else -product
        else:
            groups[size] = groups[size] + product if factor > 0 else groups[size] - product
    first, *others = (total if size == 1 else size * total for size, total in groups.items())
    return sum(others, first)


def _results(formula: Formula, known: dict[int, Number]) -> list[Number]:
    found = [{i: c * factor for i, c in known[row].items()} for row, factor in formula.results]
    return [each or {0: 0.0} for each in found]


def formula_of(recorder: Recorder, results: Sequence[Number]) -> Formula:
    """Each result is real, and in one row."""
    pairs = [(row, factor.real) for result in results for row, factor in result.items()]
    return Formula(recorder.inputs, recorder.needed(row for row, _ in pairs), pairs)


def shortened(formula: Formula, samples: np.ndarray) -> Formula:
    """The same for all inputs that are related as the random (inputs, samples) are.

    A row that is 0 at all of them is left out, and one in proportion to an earlier row is replaced
    by that. So this finds all that follows from the Dirac equation, from conserved momentum, or
    from an input being constant, without being told of them. The inputs must be analytic in what
    was drawn: with a branch, a row could vanish at a few samples by chance.
    """
    recorder, values = Recorder(formula.inputs), dict(enumerate([0 * samples[0] + 1, *samples]))
    known: dict[int, Number] = {}
    earlier: dict[bytes, int] = {}
    for row in [*values, *formula.rows]:
        terms = formula.rows.get(row, [(0, row, 1.0)])
        parts = np.array([c * values[i] * values[j] for i, j, c in terms])
        value = values[row] = parts.sum(axis=0)
        if (abs(value) <= _CANCELLED * abs(parts).sum(axis=0)).all():
            known[row], values[row] = {}, 0 * value
            continue
        shape = (value / value[abs(value).argmax()]).astype(np.float32) + 0.0
        first = earlier.setdefault(shape.tobytes(), row)
        if first != row:
            ratio = float(f"{value @ values[first] / (values[first] @ values[first]):.12g}")
            known[row] = {i: ratio * c for i, c in known[first].items()}
        elif row in formula.rows:
            known[row] = recorder.total((c, known[i], known[j]) for i, j, c in terms)
        else:
            known[row] = {row: 1.0}
    return formula_of(recorder, _results(formula, known))
