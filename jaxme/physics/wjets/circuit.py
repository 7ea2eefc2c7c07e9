"""Long polynomial calculations as index tables that one short loop evaluates.

A tree amplitude is some 10^4 multiply-adds. Traced one by one they would take minutes to compile,
so they are recorded here instead: every row of a circuit is a real sum of ``TERMS`` products of
two earlier rows. Complex arithmetic is expanded while recording, and the points are the last axis.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

TERMS = 8
ROWS_PER_STEP = 48
LANES = 64

Number = dict[int, complex]
"""A complex quantity, as the coefficients of the real rows that make it up."""
Product = tuple[complex, Number, Number]
ONE: Number = {0: 1.0}

_Term = tuple[int, int, float]


def scaled(factor: complex, number: Number) -> Number:
    return {row: factor * value for row, value in number.items()}


def conjugate(number: Number) -> Number:
    return {row: value.conjugate() for row, value in number.items()}


class Circuit(NamedTuple):
    """Tables of shape (steps, TERMS, ROWS_PER_STEP), and where the results are found."""

    left: np.ndarray
    right: np.ndarray
    factor: np.ndarray
    result_row: np.ndarray
    result_factor: np.ndarray


class Recorder:
    """Collects rows. Row 0 holds ones, and rows 1 to ``inputs`` the caller's values."""

    def __init__(self, inputs: int) -> None:
        self._first = 1 + inputs
        self._rows: list[list[_Term]] = []
        self._known: dict[tuple[_Term, ...], int] = {}

    def total(self, products: Iterable[Product]) -> Number:
        """Record the sum of ``factor * left * right``."""
        terms: dict[tuple[int, int], complex] = {}
        for factor, left, right in products:
            for i, a in left.items():
                for j, b in right.items():
                    key = (i, j) if i < j else (j, i)
                    terms[key] = terms.get(key, 0) + factor * a * b
        result: Number = {}
        for unit in (1, 1j):
            part = [(i, j, c) for (i, j), z in terms.items() if abs(c := (z / unit).real) > 1e-13]
            if part:
                row, size = self._record(sorted(part))
                result[row] = result.get(row, 0) + unit * size
        return result

    def _record(self, terms: list[_Term]) -> tuple[int, float]:
        """A row and the factor that turns it into this sum. Proportional sums share a row."""
        size = max((c for _, _, c in terms), key=abs)
        if len(terms) == 1 and terms[0][0] == 0:
            return terms[0][1], size
        key = tuple((i, j, round(c / size, 13)) for i, j, c in terms)
        if key not in self._known:
            queue = [(i, j, c / size) for i, j, c in terms]
            while len(queue) > TERMS:
                self._rows.append(queue[:TERMS])
                queue = [*queue[TERMS:], (0, self._first + len(self._rows) - 1, 1.0)]
            self._rows.append(queue)
            self._known[key] = self._first + len(self._rows) - 1
        return self._known[key], size

    def finish(self, results: Sequence[Number]) -> Circuit:
        """Schedule the rows that the given real results need, each at its earliest free step."""
        rows, factors = zip(*(next(iter(result.items())) for result in results), strict=True)
        place = {row: row for row in range(self._first)}
        step_of = dict.fromkeys(place, -1)
        filled: Counter[int] = Counter()
        entries = []
        for row in self._needed(rows):
            terms = self._rows[row - self._first]
            step = 1 + max(max(step_of[i], step_of[j]) for i, j, _ in terms)
            while filled[step] == ROWS_PER_STEP:
                step += 1
            step_of[row], place[row] = step, self._first + step * ROWS_PER_STEP + filled[step]
            entries += [
                (step, t, filled[step], place[i], place[j], c) for t, (i, j, c) in enumerate(terms)
            ]
            filled[step] += 1
        table = np.array(entries)
        tables = np.zeros((3, len(filled), TERMS, ROWS_PER_STEP))
        tables[:, *table[:, :3].T.astype(int)] = table[:, 3:].T
        left, right = tables[:2].astype(np.int32)
        return Circuit(left, right, tables[2], np.array([place[r] for r in rows]), np.real(factors))

    def _needed(self, results: Iterable[int]) -> list[int]:
        needed = set(results)
        for row in reversed(range(self._first, self._first + len(self._rows))):
            if row in needed:
                needed.update(i for term in self._rows[row - self._first] for i in term[:2])
        return sorted(row for row in needed if row >= self._first)


def evaluate(circuit: Circuit, inputs: jax.Array) -> jax.Array:
    """Map inputs[row, point] to results[result, point], ``LANES`` points at a time."""
    rows, points = inputs.shape
    padded = jnp.pad(inputs, ((1, 0), (0, -points % LANES)), constant_values=1)
    blocks = padded.reshape(rows + 1, -1, LANES).swapaxes(0, 1)
    size = rows + 1 + len(circuit.left) * ROWS_PER_STEP
    pool = jnp.zeros((size, LANES), inputs.dtype)
    _, results = lax.scan(lambda pool, block: _run(circuit, pool, block), pool, blocks)
    results = results.swapaxes(0, 1).reshape(len(circuit.result_row), -1)[:, :points]
    return results * circuit.result_factor[:, None].astype(inputs.dtype)


def take_rows(pool: jax.Array, index: jax.Array | np.ndarray) -> jax.Array:
    """pool[index] for indices known to be in range, which spares the checks."""
    return pool.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _run(circuit: Circuit, pool: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    # A step's rows are stored at the start of the next step. Stored at once, the in-place
    # update would stop XLA from fusing the gathers with the sum, at four times the cost.
    def step(carry: tuple, tables: tuple) -> tuple[tuple, None]:
        pool, pending = carry
        start, left, right, factor = tables
        pool = lax.dynamic_update_slice_in_dim(pool, pending, start, 0)
        terms = [
            factor[t][:, None] * take_rows(pool, left[t]) * take_rows(pool, right[t])
            for t in range(TERMS)
        ]
        return (pool, sum(terms[1:], terms[0])), None

    starts = len(inputs) + ROWS_PER_STEP * np.arange(-1, len(circuit.left), dtype=np.int32).clip(0)
    tables = (starts[:-1], circuit.left, circuit.right, circuit.factor.astype(pool.dtype))
    pool = lax.dynamic_update_slice_in_dim(pool, inputs, 0, 0)
    (pool, pending), _ = lax.scan(step, (pool, jnp.zeros_like(pool[:ROWS_PER_STEP])), tables)
    pool = lax.dynamic_update_slice_in_dim(pool, pending, starts[-1], 0)
    return pool, take_rows(pool, circuit.result_row)
