"""Work queues of equal blocks of points, so that effort can vary while the shapes do not.

A queue is a loop whose length is a value, so one compiled program serves any mix of events.
``add_blocks`` lists and sums its work on the device. ``run_blocks`` hands every block's result to
the host, for sums in double precision.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.compiled import cast, compiled
from jaxme.qmc.fusion import pin
from jaxme.qmc.sums import add_rows
from jaxme.tuning import current_tuning


def take(rows: Any, index: Array) -> Any:
    """These rows of every array."""
    return jax.tree.map(lambda array: array.at[index].get(mode="clip"), rows)


def side_by_side(block_fn: Callable[..., Any]) -> Callable[..., Any]:
    """``vmap``, which one lane does without."""

    def mapped(*arguments: Any) -> Any:
        if len(jax.tree.leaves(arguments)[0]) > 1:
            return jax.vmap(block_fn)(*arguments)
        found = block_fn(*pin(jax.tree.map(lambda array: array[0], arguments)))
        return jax.tree.map(lambda array: array[None], found)

    return mapped


def add_blocks(
    blocks_fn: Callable[[Any, Array], Any],
    lanes: int,
    rows: Any,
    start: Array,
    stop: Array,
    totals: Any,
) -> Any:
    """Add to each row's totals its blocks from start to stop.

    ``blocks_fn(rows, blocks)`` takes so many ``lanes`` of them at a time.
    """
    ends = jnp.cumsum(stop - start)
    method = "compare_all" if lanes <= 64 else "scan_unrolled"

    def step(state: tuple[Array, Any]) -> tuple[Array, Any]:
        first, totals = state
        places = first + jnp.arange(lanes, dtype=ends.dtype)
        index = pin(jnp.searchsorted(ends, places, "right", method=method))
        blocks = (take(stop - ends, index) + places).astype(jnp.uint32)
        found = blocks_fn(*pin((take(rows, index), blocks)))
        if current_tuning().scatter:
            return first + lanes, jax.tree.map(lambda a, b: add_rows(a, index, b), totals, found)
        # Only the first row may be cut short. Any other waits for the next step, so that the
        # order of a row's sum does not depend on its neighbours.
        kept = (take(ends, index) <= first + lanes) | (index == index[0])
        index = jnp.where(kept, index, len(ends))
        totals = jax.tree.map(lambda a, b: add_rows(a, index, b), totals, found)
        return first + kept.sum(dtype=ends.dtype), totals

    zero = jnp.zeros((), ends.dtype)
    return jax.lax.while_loop(lambda state: state[0] < ends[-1], step, (zero, totals))[1]


def replace_rows(row_fn: Callable[[Any], Any], lanes: int, rows: Any, chosen: Array) -> Any:
    """Put ``row_fn(row)`` in place of the chosen rows. The others cost nothing."""
    size = len(chosen)
    padded = size + -size % lanes
    # A spare lane gets a place of its own beyond the last row, and its result is dropped.
    order = jnp.flatnonzero(chosen, size=padded, fill_value=size)
    order = jnp.where(order < size, order, size + jnp.arange(padded)).reshape(-1, lanes)

    def step(number: Array, rows: Any) -> Any:
        index = order[number]
        found = pin(jax.vmap(row_fn)(pin(take(rows, index))))
        return jax.tree.map(
            lambda a, b: a.at[index].set(b, mode="drop", unique_indices=True), rows, found
        )

    return jax.lax.fori_loop(0, (chosen.sum() + lanes - 1) // lanes, step, rows)


def drain(block_fn: Callable[..., Any], lanes: int, shared: Any, items: Any, count: Any) -> Any:
    """``block_fn(shared, item)`` for the first ``count`` items. Later results mean nothing."""
    each = partial(block_fn, shared)
    if lanes > 1:
        each, items = (
            jax.vmap(each),
            jax.tree.map(lambda a: a.reshape(-1, lanes, *a.shape[1:]), items),
        )
    steps = len(jax.tree.leaves(items)[0])
    shapes = jax.eval_shape(each, jax.tree.map(lambda a: a[0], items))

    def step(i: Any, results: Any) -> Any:
        found = each(pin(jax.tree.map(lambda a: a[i], items)))
        return jax.tree.map(lambda whole, part: whole.at[i].set(part), results, found)

    empty = jax.tree.map(lambda a: jnp.zeros((steps, *a.shape), a.dtype), shapes)
    results = jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, empty)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), results) if lanes > 1 else results


def run_blocks(
    block_fn: Callable[..., Any],
    shared: Any,
    rows: Any,
    start: np.ndarray,
    stop: np.ndarray,
    dtype: Any,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Evaluate ``block_fn(shared, (row, block))`` for blocks ``start`` to ``stop`` of every row.

    Yields (row numbers, results) in order. The next call is under way while one is handed out.
    """
    lanes = current_tuning().lanes
    capacity = max(4 * lanes, 256)
    call = compiled(drain, "block_fn", "lanes")
    rows = jax.tree.map(lambda a: cast(a, dtype), rows)
    ends = np.cumsum(stop - start)
    total = int(ends[-1]) if len(ends) else 0
    pending: list[tuple[np.ndarray, Any]] = []

    def collect() -> tuple[np.ndarray, Any]:
        owners, results = pending.pop(0)
        return owners, jax.tree.map(lambda a: np.asarray(a)[: len(owners)].astype(float), results)

    for first in range(0, total, capacity):
        count = min(capacity, total - first)
        place = np.minimum(first + np.arange(capacity), total - 1)
        row = np.searchsorted(ends, place, side="right")
        block = (stop[row] - (ends[row] - place)).astype(np.uint32)
        items = jax.tree.map(lambda a, row=row: a[row], rows), block
        pending.append((row[:count], call(block_fn, lanes, shared, items, np.int32(count))))
        if len(pending) > 1:
            yield collect()
    if pending:
        yield collect()


def accumulate(totals: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """``totals[rows] += values``, one by one, so that no sum depends on the batching."""
    for row, value in zip(rows.tolist(), values, strict=True):
        totals[row] += value
