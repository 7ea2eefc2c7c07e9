"""A sample of any size, on disk, in buckets that each fit into memory.

An event's bucket follows from its id, so each is a random part of the sample, whatever its files.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.plan import ScaleFactor, Source
from jaxme.analysis.pools import FACTOR, GROUPS, Part, Pool, Selected, join, selection_of
from jaxme.analysis.scale_factors import Scaling, tag_counts, tag_efficiencies
from jaxme.analysis.spool import Spool
from jaxme.detector.audit import repeats
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events
from jaxme.detector.raw import RawEvents, concatenate_raw, layout_of, take_rows
from jaxme.detector.repeats import ID_NAMES, are_same, fingerprints, told_apart
from jaxme.detector.selection import cut_names
from jaxme.inference.effective import effective_size, unit_of
from jaxme.io.events.read import NothingPassed, iter_outcomes, joined
from jaxme.io.events.sources import expand
from jaxme.io.events.weighting import WeightSums
from jaxme.settings import Config

#: A bucket holds at most so many selected events, and so does a slice through several samples.
MOST_EVENTS = 32_000
#: So many events from before the cuts take the memory of a selected one with its densities.
_RAW_PER_SELECTED = 4
#: A sample is not cut into buckets, or into pieces of slices, of fewer effective events.
_LEAST_BUCKET, LEAST_PIECE = 200, 2000
#: Weights beyond this, or below its inverse, are brought near 1.
_EXTREME = 1e30


class Roster(NamedTuple):
    """The little that stays in memory of each selected event."""

    event: np.ndarray
    weight: np.ndarray
    channel: np.ndarray
    fingerprint: np.ndarray
    true_mt: np.ndarray  # only the distinct values of each bucket


def parts_of_at_most(most: float, size: float) -> int:
    """This and the next are powers of two, so that a piece lies within one bucket."""
    return int(2 ** math.ceil(math.log2(max(size / most, 1))))


def _parts_of_at_least(least: float, effective: float) -> int:
    return int(2 ** math.floor(math.log2(max(effective / least, 1))))


def _place_of(tag: np.ndarray, count: int) -> np.ndarray:
    """Among so many buckets or pieces. It is independent of the event's group."""
    return tag // GROUPS % count


@dataclass(frozen=True)
class Sample:
    name: str
    files: tuple[str, ...]
    flow: CutFlow
    roster: Roster
    size: float  # in selected events, as far as memory goes
    effective: float
    _spool: Spool
    _buckets: Sequence[tuple[int, int]]  # the places of each one's parts and selected events

    def pools(self) -> Iterator[Pool]:
        """Bucket by bucket."""
        return (Pool(self.name, *map(self._spool.get, places)) for places in self._buckets)

    def selections(self) -> Iterator[Selected]:
        """The same, without the events from before the cuts."""
        return (self._spool.get(place) for _, place in self._buckets)

    def pieces(self, slices: int) -> int:
        """Into how many it is cut. If those are fewer than the slices, they take turns."""
        finest = max(len(self._buckets), _parts_of_at_least(LEAST_PIECE, self.effective))
        return min(slices, finest)

    def _in_slice(self, tag: np.ndarray, index: int, slices: int) -> np.ndarray:
        pieces = self.pieces(slices)
        return np.flatnonzero(_place_of(tag, pieces) == index % pieces)

    def selected(self, index: int, slices: int) -> Selected:
        """Its piece in one of so many slices."""
        whole: Selected = self._spool.get(self._buckets[index % len(self._buckets)][1])
        return whole.take(self._in_slice(whole.tag, index, slices))

    def pool(self, index: int, slices: int) -> Pool:
        """The same, with the events from before the cuts."""
        parts = self._spool.get(self._buckets[index % len(self._buckets)][0])
        pieces = (part.take(self._in_slice(part.tag, index, slices)) for part in parts)
        kept = tuple(part for part in pieces if len(part.raw))
        return Pool(self.name, kept, self.selected(index, slices))


def slice_count(samples: Sequence[Sample], least: int = 1) -> int:
    """Of the slices through these samples, each of which has a piece of every one."""
    wanted = max(parts_of_at_most(MOST_EVENTS, sum(each.size for each in samples)), least)
    return max(each.pieces(wanted) for each in samples)


def is_copy(one: Sample, other: Sample) -> bool:
    """By their content, whatever the files are called."""
    both = one.roster, other.roster
    return are_same([each.fingerprint for each in both], [each.weight for each in both])


class _Chunk(NamedTuple):
    """What is known of consecutive events, once they are read."""

    place: int  # in the spool of all chunks
    lepton_jet_radius: float | None
    ids: np.ndarray
    largest_weight: float
    selected_weights: np.ndarray
    tag_counts: np.ndarray
    factor: float = 1.0  # that is still to multiply every weight


def read_sample(
    name: str,
    sources: Sequence[Source],
    config: Config,
    extras: Sequence[str] = (),
    scale_factors: Sequence[ScaleFactor] = (),
    scratch: Path | None = None,
) -> Sample:
    """``extras`` are further columns to read. With cross sections, the weights are in pb."""
    flow, chunks = CutFlow(dict.fromkeys(cut_names(config.selection), 0)), []
    as_read = Spool(scratch)
    for source in sources:
        chunks += _read_source(source, config, extras, flow, source is sources[-1], as_read)
    unit = unit_of(np.array([each.largest_weight * each.factor for each in chunks]))
    if not 1 / _EXTREME < unit < _EXTREME:
        chunks = [each._replace(factor=each.factor / unit) for each in chunks]
    weights = np.concatenate([each.selected_weights * each.factor for each in chunks])
    size = max(len(weights), sum(len(each.ids) for each in chunks) / _RAW_PER_SELECTED)
    finest = _parts_of_at_least(_LEAST_BUCKET, effective_size(weights))
    count = min(parts_of_at_most(MOST_EVENTS, size), finest)
    scaling = Scaling(tuple(scale_factors), tag_efficiencies(sum(c.tag_counts for c in chunks)))
    dealt = _dealt(chunks, as_read, count, scaling, Spool(scratch))
    del chunks, as_read  # and with that its file

    spool, labels = Spool(scratch), []
    buckets: list[tuple[int, int]] = []
    for parts in dealt:
        chosen = [selection_of(part, part.raw, config)[0] for part in parts]
        if not buckets:
            joined([each.events for each in chosen if len(each.events)], flow, config, False)
        selected = join(chosen)
        buckets.append((spool.put(parts), spool.put(selected)))
        labels.append(_labels(selected.events))
    known = [key for key in labels[0] if all(key in each for each in labels)]
    columns = {key: np.concatenate([each.pop(key) for each in labels]) for key in known}
    for text in repeats(columns["fingerprint"], columns):
        flow.note(text)
    roster = Roster._make(columns[key] for key in Roster._fields)
    files = tuple(file for source in sources for file in source.files)
    return Sample(name, files, flow, roster, size, effective_size(roster.weight), spool, buckets)


def _labels(events: Events) -> dict[str, np.ndarray]:
    ids = {key: values for key in ID_NAMES if (values := getattr(events, key)) is not None}
    return ids | {
        "weight": events.weight,
        "channel": events.channel.astype(np.int8),
        "fingerprint": fingerprints(events),
        "true_mt": np.unique([] if events.true_mt is None else events.true_mt),
    }


def _read_source(
    source: Source,
    config: Config,
    extras: Sequence[str],
    flow: CutFlow,
    is_last: bool,
    spool: Spool,
) -> list[_Chunk]:
    chunks, sums, cuts = [], WeightSums(), config.selection
    config = replace(config, input=source.input or config.input)
    reading = list(source.files), config, 1.0, None, True, extras, flow, source.dataset
    # One part may well have no event that passes, as long as the whole sample has.
    with nullcontext() if is_last else suppress(NothingPassed):
        for outcome, radius, _ in iter_outcomes(*reading):
            raw = outcome.cleaned
            sums.add(raw)
            enough = raw.leptons.present.sum(axis=1) >= cuts.lepton_count
            enough &= raw.jets.present.sum(axis=1) >= cuts.least_jets
            raw = take_rows(raw, np.flatnonzero(enough & (outcome.cuts_passed > 0)))
            largest, events = np.abs(raw.weight).max(initial=0), outcome.events
            known = raw.event, largest, events.weight, tag_counts(events, cuts)
            chunks.append(_Chunk(spool.put(raw), radius, *known))
    factor = source.factor or 1.0
    if source.cross_section:
        paths = [each.path for each in expand(source.files)]
        # What a file states is the sum of the weights that it has.
        is_unweighted = config.input.columns.weight == "none"
        total = source.sum_of_weights or (sums.read if is_unweighted else sums.total(paths))
        factor *= source.cross_section / total
    return [each._replace(factor=factor) for each in chunks]


def _times(raw: RawEvents, factor: float) -> RawEvents:
    factors = np.full((len(raw), 1), factor)
    return replace(raw, weight=raw.weight * factor, extras={**raw.extras, FACTOR: factors})


def _dealt(
    chunks: Sequence[_Chunk], as_read: Spool, count: int, scaling: Scaling, spool: Spool
) -> Iterator[tuple[Part, ...]]:
    """The parts of each bucket. A single bucket keeps the events' order."""
    ids = [each.ids for each in chunks]
    tags = np.split(told_apart(np.concatenate(ids)), np.cumsum([len(each) for each in ids])[:-1])
    places = defaultdict(list)
    for chunk, tag in zip(chunks, tags, strict=True):
        raw = _times(as_read.get(chunk.place), chunk.factor)
        part, bucket = Part(raw, chunk.lepton_jet_radius, tag, scaling), _place_of(tag, count)
        for each in np.unique(bucket):
            places[each].append(spool.put(part.take(np.flatnonzero(bucket == each))))
    together_fn = _merged if count > 1 else tuple
    return (together_fn(map(spool.get, own)) for _, own in sorted(places.items()))


def _merged(parts: Iterable[Part]) -> tuple[Part, ...]:
    """Those whose arrays are alike become one, which is quicker to select."""
    alike: dict[Any, list[Part]] = defaultdict(list)
    for part in parts:
        alike[layout_of(part.raw), part.lepton_jet_radius].append(part)
    return tuple(
        each[0]._replace(
            raw=concatenate_raw([part.raw for part in each]),
            tag=np.concatenate([part.tag for part in each]),
        )
        for each in alike.values()
    )
