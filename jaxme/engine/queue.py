"""A work queue of equal blocks of points, so that effort can vary while the shapes do not.

The host lists (row, block number) items. The device takes them a few hundred per call, in a
loop whose length is a value, so one compiled program serves any mix of events.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.qmc.fusion import compiler_options, pin


def cast(leaf: Any, dtype: Any) -> Any:
    """Give a floating-point array this dtype, and leave any other as it is."""
    return leaf.astype(dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf


class Batching(NamedTuple):
    """How many items one call holds, and how many of them run side by side."""

    capacity: int
    lanes: int


def batching_for(platform: str) -> Batching:
    """A CPU wants one block at a time, in its cache. An accelerator wants many."""
    return Batching(256, 1) if platform == "cpu" else Batching(4096, 1024)


def current_platform() -> str:
    """The platform on which new arrays land."""
    return next(iter(jax.device_put(np.int32(0)).devices())).platform


@cache
def _jitted(kernel: Callable[..., Any], static: tuple[str, ...], platform: str) -> Any:
    return jax.jit(kernel, static_argnames=static, compiler_options=compiler_options(platform))


def compiled(kernel: Callable[..., Any], *static: str) -> Any:
    """``jax.jit`` with the options for the current platform."""
    return _jitted(kernel, static, current_platform())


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
    capacity, lanes = batching_for(current_platform())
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
