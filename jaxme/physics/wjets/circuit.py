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

from jaxme.tuning import current_tuning

TERMS = 6
ROWS_PER_STEP = 64

Number = dict[int, complex]
"""A complex quantity, as the coefficients of the real rows that make it up."""
Product = tuple[complex, Number, Number]
ONE: Number = {0: 1.0}

Term = tuple[int, int, float]


def scaled(factor: complex, number: Number) -> Number:
    return {row: factor * value for row, value in number.items()}


def conjugate(number: Number) -> Number:
    return {row: value.conjugate() for row, value in number.items()}


class Circuit(NamedTuple):
    """Tables of shape (steps, TERMS, ROWS_PER_STEP), and where the results are found."""

    left: np.ndarray
    right: np.ndarray
    factor: np.ndarray
    start: np.ndarray  # (steps,): the first of the rows that each step fills
    result_row: np.ndarray
    result_factor: np.ndarray


class Recorder:
    """Collects rows. Row 0 holds ones, and rows 1 to ``inputs`` the caller's values."""

    def __init__(self, inputs: int) -> None:
        self.inputs = inputs
        self._first = 1 + inputs
        self._rows: list[list[Term]] = []
        self._known: dict[tuple[Term, ...], int] = {}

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

    def _record(self, terms: list[Term]) -> tuple[int, float]:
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
        for row, terms in self.needed(rows).items():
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
        found = np.array([place[row] for row in rows])
        moved = self._recycled(left, right, found)
        start = moved[self._first :: ROWS_PER_STEP]
        return Circuit(moved[left], moved[right], tables[2], start, moved[found], np.real(factors))

    def _recycled(self, left: np.ndarray, right: np.ndarray, results: np.ndarray) -> np.ndarray:
        """A new place for each row, where a step overwrites one that is not read again.

        That about halves the rows, which then fit a core's cache.
        """
        steps = len(left)
        last_read = np.arange(steps)
        for step, rows in enumerate([*np.concatenate([left, right], axis=1), results]):
            last_read[(rows[rows >= self._first] - self._first) // ROWS_PER_STEP] = step
        busy_until: list[int] = []
        places = list(range(self._first))
        for step in range(steps):
            free = [shelf for shelf, until in enumerate(busy_until) if until <= step]
            shelf = free[0] if free else len(busy_until)
            busy_until[shelf : shelf + 1] = [last_read[step]]
            start = self._first + shelf * ROWS_PER_STEP
            places += range(start, start + ROWS_PER_STEP)
        return np.array(places, np.int32)

    def needed(self, results: Iterable[int]) -> dict[int, list[Term]]:
        """The terms of the rows that these are made from, and their own."""
        needed = set(results)
        for row in reversed(range(self._first, self._first + len(self._rows))):
            if row in needed:
                needed.update(i for term in self._rows[row - self._first] for i in term[:2])
        return {row: self._rows[row - self._first] for row in sorted(needed) if row >= self._first}


def evaluate(circuit: Circuit, inputs: jax.Array) -> jax.Array:
    """Map inputs[row, point] to results[result, point], as many points at a time as suit."""
    rows, points = inputs.shape
    lanes = min(points, current_tuning().circuit_points)
    padded = jnp.pad(inputs, ((1, 0), (0, -points % lanes)), constant_values=1)
    blocks = padded.reshape(rows + 1, -1, lanes).swapaxes(0, 1)
    size = circuit.start.max() + ROWS_PER_STEP
    pool = jnp.zeros(size * lanes, inputs.dtype)
    _, results = lax.scan(lambda pool, block: _run(circuit, pool, block), pool, blocks)
    results = results.swapaxes(0, 1).reshape(len(circuit.result_row), -1)[:, :points]
    return results * circuit.result_factor[:, None].astype(inputs.dtype)


def take_rows(pool: jax.Array, index: jax.Array | np.ndarray) -> jax.Array:
    """pool[index] for indices known to be in range, which spares the checks."""
    return pool.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _run(circuit: Circuit, pool: jax.Array, inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    # A step's rows are stored at the start of the next step. Stored at once, the in-place
    # update would stop XLA from fusing the gathers with the sum, at four times the cost.
    # The pool is flat, since XLA copies into a table one number at a time.
    lanes = inputs.shape[1]

    def store(pool: jax.Array, rows: jax.Array, start: jax.Array | int) -> jax.Array:
        return lax.dynamic_update_slice_in_dim(pool, rows.ravel(), start, 0)

    def step(carry: tuple, tables: tuple) -> tuple[tuple, None]:
        start, left, right, factor = tables
        pool, pending = carry
        pool = store(pool, pending, start)
        rows = pool.reshape(-1, lanes)
        terms = [
            factor[t][:, None] * take_rows(rows, left[t]) * take_rows(rows, right[t])
            for t in range(TERMS)
        ]
        return (pool, sum(terms[1:], terms[0])), None

    starts = lanes * np.append(circuit.start[0], circuit.start).astype(np.uint32)
    tables = (starts[:-1], circuit.left, circuit.right, circuit.factor.astype(pool.dtype))
    nothing = jnp.zeros((ROWS_PER_STEP, lanes), pool.dtype)
    (pool, pending), _ = lax.scan(step, (store(pool, inputs, 0), nothing), tables)
    pool = store(pool, pending, starts[-1])
    return pool, take_rows(pool.reshape(-1, lanes), circuit.result_row)
