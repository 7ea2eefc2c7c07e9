"""Slots in batches of one size, as the device holds them."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.lottery import chances_of
from jaxme.engine.problem import Slots
from jaxme.qmc.sums import add_rows
from jaxme.tuning import current_tuning

#: A CPU's compiler may do a loop's last rows without vectors, and round them differently. So those
#: are always padding.
_SPARE_ROWS = 16


class Batch(NamedTuple):
    """One row per slot, but for ``events``."""

    data: Any
    key: Any
    owner: Any  # the slot's event, counted within the batch
    factor: Any  # over the largest of its event, and 0 for the padding
    chance: Any  # with which it takes part; see ``engine.lottery``
    events: Any  # one row for each event that a batch can hold: whether it is there

    @property
    def real(self) -> Any:
        """Which rows are no padding."""
        return self.factor != 0

    def by_event(self, values: Array) -> Array:
        """Add the rows of each event."""
        return add_rows(jnp.zeros_like(values[: len(self.events)]), self.owner, values)


class Origin(NamedTuple):
    """What the host keeps of a batch."""

    rows: np.ndarray  # each slot's place among all
    events: np.ndarray  # each event's place among all
    unit: np.ndarray  # what each event's factors were divided by


def batches(
    slots: Slots, wanted: np.ndarray, capacity: int, dtype: str
) -> Iterator[tuple[Batch, Origin]]:
    """The slots that are ``wanted``, in whole events.

    An event with more slots than the capacity gets a batch of its own, so that the shapes that an
    event meets never depend on its neighbours.
    """
    rows = np.flatnonzero(wanted)
    starts = np.flatnonzero(np.diff(slots.owner[rows], prepend=-1))
    ends = np.append(starts[1:], len(rows))
    first, most = 0, min(current_tuning().events, capacity)
    while first < len(starts):
        stop = max(np.searchsorted(ends, starts[first] + capacity, side="right"), first + 1)
        stop = min(stop, first + most)
        members = rows[starts[first] : ends[stop - 1]]
        size = capacity
        while size < len(members):
            size *= 2
        yield _pack(slots, members, size + _SPARE_ROWS, most, dtype)
        first = int(stop)


def padded_rows(tree: Any, rows: np.ndarray, size: int, dtype: str) -> Any:
    """These rows of every array, with the last one repeated up to ``size``."""
    padded = rows[np.minimum(np.arange(size), len(rows) - 1)]

    def taken(array: Any) -> np.ndarray:
        found = np.asarray(array).take(padded, axis=0)
        return found.astype(dtype, copy=False) if found.dtype.kind == "f" else found

    return jax.tree.map(taken, tree)


def _pack(slots: Slots, rows: np.ndarray, size: int, most: int, dtype: str) -> tuple[Batch, Origin]:
    events, starts, owner = np.unique(slots.owner[rows], return_index=True, return_inverse=True)
    factor = np.asarray(slots.factor, float)[rows]
    unit = np.maximum.reduceat(np.abs(factor), starts)
    # A factor that float32 would lose is raised instead. It still adds nothing that shows.
    relative = np.copysign(np.maximum(np.abs(factor) / unit[owner], 1e-35), factor)
    padded = np.minimum(np.arange(size), len(rows) - 1)
    batch = Batch(
        data=padded_rows(slots.data, rows, size, dtype),
        key=np.asarray(slots.key, np.uint32)[rows[padded]],
        owner=owner[padded].astype(np.int32),
        factor=np.pad(relative, (0, size - len(rows))).astype(dtype),
        chance=chances_of(slots)[rows[padded]].astype(dtype),
        events=np.arange(most) < len(events),
    )
    return jax.device_put(batch), Origin(rows, events, unit)
