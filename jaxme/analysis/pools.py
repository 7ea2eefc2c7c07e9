"""A sample's events before the cuts, so that they can be changed and selected again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events, concatenate
from jaxme.detector.raw import RawEvents, take_rows
from jaxme.detector.repeats import hash_rows
from jaxme.detector.selection import Outcome, cut_names, select
from jaxme.detector.widening import uniform
from jaxme.io.events.read import iter_outcomes, joined
from jaxme.settings import Config

#: Every simulated event belongs to one of this many groups, by its id. The scatter of the groups'
#: sums gives a statistical error to 3%, with whatever events two samples share paired up.
GROUPS = 512


class Part(NamedTuple):
    """Consecutive valid events with enough leptons and jets, of any momentum."""

    raw: RawEvents
    lepton_jet_radius: float | None
    tag: np.ndarray  # a hash of each event's id


class Selected(NamedTuple):
    """Events that pass the cuts."""

    events: Events
    tag: np.ndarray
    #: Further arrays with one row per event, such as the columns that were asked for
    extras: Mapping[str, np.ndarray]

    @property
    def group(self) -> np.ndarray:
        return self.tag % GROUPS


@dataclass(frozen=True)
class Pool:
    """One sample."""

    name: str
    files: tuple[str, ...]
    parts: tuple[Part, ...]
    flow: CutFlow
    nominal: Selected


def read_pool(name: str, files: Sequence[str], config: Config, extras: Sequence[str] = ()) -> Pool:
    """``extras`` are further columns to read."""
    raws, radii, chosen = [], [], []
    for outcome, radius, flow in iter_outcomes(list(files), config, 1.0, None, True, extras):  # noqa: B007
        raw = outcome.cleaned
        enough = raw.leptons.present.sum(axis=1) >= config.selection.lepton_count
        enough &= raw.jets.present.sum(axis=1) >= config.selection.least_jets
        raws.append(take_rows(raw, np.flatnonzero(enough & (outcome.cuts_passed > 0))))
        radii.append(radius)
        chosen += [outcome.events] if len(outcome.events) else []
    joined(chosen, flow, config)
    tags = np.split(_tags(raws), np.cumsum([len(raw) for raw in raws])[:-1])
    parts = tuple(Part(*each) for each in zip(raws, radii, tags, strict=True) if len(each[0]))
    nominal = join([selection_of(part, part.raw, config)[0] for part in parts])
    return Pool(name, tuple(files), parts, flow, nominal)


def _tags(raws: Sequence[RawEvents]) -> np.ndarray:
    """A hash of each event's id, and of how many earlier events have that id too."""
    ids = np.concatenate([_as_numbers(raw.event) for raw in raws])
    order = np.argsort(ids, kind="stable")
    earlier = np.empty(len(ids), np.int64)
    earlier[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return hash_rows([ids, earlier])


def _as_numbers(ids: np.ndarray) -> np.ndarray:
    if ids.dtype.kind in "iu":
        return ids.astype(np.int64)
    return np.array([crc32(str(each).encode()) for each in ids], np.int64)


def selection_of(
    part: Part, raw: RawEvents, config: Config, scale_jets: float = 1.0
) -> tuple[Selected, np.ndarray, Outcome]:
    """Select ``raw``, a version of the part's events. Also gives the rows that pass."""
    outcome = select(
        raw,
        config.selection,
        config.collider.energy,
        scale_jets=scale_jets,
        lepton_jet_radius=part.lepton_jet_radius,
    )
    rows = np.flatnonzero(outcome.cuts_passed == len(cut_names(config.selection)))
    extras = {name: values[rows] for name, values in raw.extras.items()}
    return Selected(outcome.events, part.tag[rows], extras), rows, outcome


def join(parts: Sequence[Selected], fill: float = np.nan) -> Selected:
    """One after the other. Extras of fewer columns are padded with ``fill``."""

    def stacked(name: str) -> np.ndarray:
        arrays = [part.extras[name] for part in parts]
        width = max(array.shape[1] for array in arrays)
        spare: Any = [((0, 0), (0, width - array.shape[1])) for array in arrays]
        pairs = zip(arrays, spare, strict=True)
        return np.concatenate([np.pad(*pair, constant_values=fill) for pair in pairs])

    return Selected(
        concatenate([part.events for part in parts]),
        np.concatenate([part.tag for part in parts]),
        {name: stacked(name) for name in parts[0].extras},
    )


def changed(pool: Pool, config: Config, change_fn: Callable[[RawEvents], RawEvents]) -> Selected:
    """The events that pass after a change."""
    return join([selection_of(part, change_fn(part.raw), config)[0] for part in pool.parts])


def rescaled(pool: Pool, config: Config, kjes: float, share: float) -> Selected:
    """The sample at another jet energy scale. Only about ``share`` of its events are used."""
    found = []
    for part in pool.parts:
        rows = np.flatnonzero(uniform(part.tag) < share)
        some = Part(replace(take_rows(part.raw, rows), extras={}), part[1], part.tag[rows])
        found.append(selection_of(some, some.raw, config, kjes)[0])
    return join(found)


def has_soft_jets(pool: Pool, config: Config) -> bool:
    """Whether it holds jets below the cut, which a larger scale would let pass."""
    soft = (part.raw.jets.pt[part.raw.jets.present] for part in pool.parts)
    return any((pt < config.selection.jet_pt).any() for pt in soft)
