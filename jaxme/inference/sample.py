"""The events of a fit, which arrive in batches, and ln L with their fractions maximised."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxme.engine.compiled import compiled
from jaxme.engine.result import OK
from jaxme.errors import InputError
from jaxme.inference import fractions
from jaxme.inference.effective import unit_of
from jaxme.inference.fractions import Batch
from jaxme.inference.space import Space, make_space
from jaxme.processes.weights import Weights

BatchesFn = Callable[[], Iterable[Weights]]
_BATCH_NODES = 2**19  # events times nodes: 1,024 events on the default grid
_KEPT_BYTES = 2**29

_derivatives = compiled(fractions.derivatives)
_advance = compiled(fractions.advance)
_signed_curvatures = compiled(fractions.signed_curvatures)


@compiled
def _log_likelihood(found: Any, batch: Batch) -> jax.Array:
    return fractions.channel_sums(batch, batch.weight, fractions.event_logs(found, batch))


def padded(terms: fractions.Terms, weight: np.ndarray, member: np.ndarray, size: int) -> Batch:
    """Rows of no weight fill the batch, so that one compiled shape serves many samples."""
    spare = (0, size - len(weight))
    terms = jax.tree.map(lambda a: np.pad(a.astype(float), (spare, (0, 0)), "edge"), terms)
    return Batch(
        terms, np.pad(weight.astype(float), spare), np.pad(member, ((0, 0), spare), "edge")
    )


class Sample:
    """The events as terms, kept in memory if they fit and otherwise read again for each pass.

    The weights are scaled to sum to the effective number of events, (sum w)^2 / sum w^2.
    """

    def __init__(self, batches_fn: BatchesFn) -> None:
        first = next(iter(batches_fn()))
        self.space = make_space(first.mt, first.kjes, first.parameters)
        self.processes = first.processes
        self.channels = first.config.selection.all_channels
        self._batches_fn = batches_fn
        self._size = 2 ** round(np.log2(max(_BATCH_NODES / np.prod(self.space.shape), 16)))
        self.counts = np.zeros(len(self.channels), int)
        self.sums = np.zeros(len(self.channels))
        self.signed = False
        self._unit = unit_of(first.weight)
        self._squares = 0.0
        self._flagged: Counter[tuple[bool, str]] = Counter()
        self._examples: dict[tuple[bool, str], Any] = {}
        self._kept = self._first_pass()
        if not self.counts.sum():
            raise InputError(
                "; ".join(["there are no events that can be fitted", *self.warnings()])
            )
        if not self.sums.sum() > 0:
            total = self._unit * self.sums.sum()
            raise InputError(f"the event weights sum to {total:g}; the sum must be positive")
        if not np.isfinite(self._squares):
            raise InputError("some event weights are over 1e150 times the first ones")
        self.scale = self.sums.sum() / self._squares

    def _parts(self) -> Iterator[Weights]:
        for weights in self._batches_fn():
            for start in range(0, len(weights), self._size):
                part = weights[start : start + self._size]
                yield replace(part, weight=part.weight / self._unit)

    def _first_pass(self) -> list[Batch] | None:
        kept: list[Batch] = []
        size = 0
        for weights in self._parts():
            usable, batch = self._prepare(weights)
            self._count(weights, usable)
            if batch is not None:
                size += sum(array.nbytes for array in jax.tree.leaves(batch))
                kept = [*kept, batch] if size < _KEPT_BYTES else []
        return kept if size < _KEPT_BYTES else None

    def _count(self, weights: Weights, usable: np.ndarray) -> None:
        for row in np.flatnonzero(~usable | (weights.status != OK)):
            kind = bool(usable[row]), str(weights.status[row])
            self._flagged[kind] += 1
            self._examples.setdefault(kind, weights.event[row])
        weight = weights.weight[usable].astype(float)
        self.counts += np.bincount(weights.channel[usable], minlength=len(self.channels))
        self.sums += np.bincount(weights.channel[usable], weight, len(self.channels))
        self._squares += weight @ weight
        self.signed |= bool((weight < 0).any())

    def _prepare(self, weights: Weights) -> tuple[np.ndarray, Batch | None]:
        usable, terms = fractions.usable_terms(weights)
        if not usable.any():
            return usable, None
        member = np.eye(len(self.channels))[:, weights.channel[usable]]
        return usable, jax.device_put(padded(terms, weights.weight[usable], member, self._size))

    def total(self, fn: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over the batches of ``fn(*arguments, batch)``, a pytree of arrays."""
        batches = self._kept or (self._prepare(weights)[1] for weights in self._parts())
        total = None
        for batch in batches:
            if batch is not None:
                part = fn(*arguments, batch._replace(weight=self.scale * np.asarray(batch.weight)))
                part = jax.device_get(part)
                total = part if total is None else jax.tree.map(np.add, total, part)
        return total

    def warnings(self) -> list[str]:
        found = [
            f"{count} event(s) with status '{status}' were "
            f"{'used' if used else 'left out of the fit'}"
            f" (the first is event {self._examples[used, status]})"
            for (used, status), count in self._flagged.items()
        ]
        effective = self.sums.sum() ** 2 / (self._squares or 1)
        if self._squares and effective < 0.999 * self.counts.sum():
            found.append(f"the events are weighted, and count as {effective:.0f} unweighted ones")
        return found


class Surfaces(NamedTuple):
    """Each channel's ln L at the nodes of ``space``, with its fractions at their best."""

    space: Space
    values: np.ndarray  # (channels, nodes)
    fractions: np.ndarray  # (channels, processes, nodes)
    doubtful: np.ndarray  # (channels, nodes): where that best cannot be trusted


def maximise(sample: Sample) -> Surfaces:
    """One pass over the events for each step of the search, and one for ln L."""
    nodes = int(np.prod(sample.space.shape))
    search = fractions.start_search(
        fractions.first_fractions(len(sample.channels), len(sample.processes), nodes)
    )
    for _ in range(fractions.MAX_STEPS):
        if np.all(search.done):
            break
        search = _advance(search, *sample.total(_derivatives, search.fractions), sample.signed)
    search = jax.device_get(search)
    curvatures = np.zeros((2, len(sample.channels), nodes))
    if sample.signed and len(sample.processes) > 1:
        curvatures = sample.total(_signed_curvatures, search.fractions)
    values = sample.total(_log_likelihood, search.fractions)
    doubtful = np.asarray(fractions.untrustworthy(search, curvatures))  # type: ignore[arg-type]
    peaks = values.max(axis=1, keepdims=True)
    return Surfaces(sample.space, values - peaks, np.asarray(search.fractions), doubtful)
