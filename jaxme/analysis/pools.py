"""A sample's events before the cuts, so that they can be changed and selected again."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.plan import ScaleFactor, Source, Systematic
from jaxme.analysis.scale_factors import Scaling, event_factors, tag_efficiencies
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events, concatenate
from jaxme.detector.raw import RawEvents, rescale_jets, take_rows
from jaxme.detector.repeats import are_same, fingerprints, origins, told_apart
from jaxme.detector.selection import Outcome, cut_names, select
from jaxme.detector.widening import uniform
from jaxme.inference.effective import unit_of
from jaxme.io.events.read import NothingPassed, iter_outcomes, joined
from jaxme.io.events.sources import expand
from jaxme.io.events.weighting import WeightSums
from jaxme.settings import Config

#: Every simulated event belongs to one of this many groups, by its id. The scatter of the groups'
#: sums gives a statistical error to 3%, with whatever events two samples share paired up.
GROUPS = 512
#: Among the extras: by what each event's weight was multiplied once it was read
FACTOR = "\0factor"
#: Weights beyond this, or below its inverse, are brought near 1.
_EXTREME = 1e30


class Part(NamedTuple):
    """Consecutive valid events with enough leptons and jets, of any momentum."""

    raw: RawEvents
    lepton_jet_radius: float | None
    tag: np.ndarray  # a hash of each event's id
    scaling: Scaling = Scaling()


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


def read_pool(
    name: str,
    sources: Sequence[Source],
    config: Config,
    extras: Sequence[str] = (),
    scale_factors: Sequence[ScaleFactor] = (),
) -> Pool:
    """``extras`` are further columns to read. With cross sections, the weights are in pb."""
    flow = CutFlow(dict.fromkeys(cut_names(config.selection), 0))
    raws: list[RawEvents] = []
    radii: list[float | None] = []
    for source in sources:
        found = _read_source(source, config, extras, flow, source is sources[-1])
        raws += found[0]
        radii += found[1]
    unit = unit_of(np.concatenate([raw.weight for raw in raws]))
    if not 1 / _EXTREME < unit < _EXTREME:
        raws = [_times(raw, 1 / unit) for raw in raws]
    ids = [raw.event for raw in raws]
    tags = np.split(told_apart(np.concatenate(ids)), np.cumsum([len(each) for each in ids])[:-1])
    parts = tuple(Part(*each) for each in zip(raws, radii, tags, strict=True) if len(each[0]))
    chosen = [selection_of(part, part.raw, config)[0] for part in parts]
    events = joined([each.events for each in chosen if len(each.events)], flow, config)
    scaling = Scaling(tuple(scale_factors), tag_efficiencies(events, config.selection))
    parts = tuple(part._replace(scaling=scaling) for part in parts)
    if scale_factors:
        chosen = [selection_of(part, part.raw, config)[0] for part in parts]
    files = tuple(file for source in sources for file in source.files)
    return Pool(name, files, parts, flow, join(chosen))


def _read_source(
    source: Source, config: Config, extras: Sequence[str], flow: CutFlow, is_last: bool
) -> tuple[list[RawEvents], list[float | None]]:
    """Its chunks, with their weights scaled, and the ``lepton_jet_radius`` of each."""
    raws, radii, sums = [], [], WeightSums()
    config = replace(config, input=source.input or config.input)
    reading = list(source.files), config, 1.0, None, True, extras, flow, source.dataset
    # One part may well have no event that passes, as long as the whole sample has.
    with nullcontext() if is_last else suppress(NothingPassed):
        for outcome, radius, _ in iter_outcomes(*reading):
            raw = outcome.cleaned
            sums.add(raw)
            enough = raw.leptons.present.sum(axis=1) >= config.selection.lepton_count
            enough &= raw.jets.present.sum(axis=1) >= config.selection.least_jets
            raws.append(take_rows(raw, np.flatnonzero(enough & (outcome.cuts_passed > 0))))
            radii.append(radius)
    factor = source.factor or 1.0
    if source.cross_section:
        paths = [each.path for each in expand(source.files)]
        # What a file states is the sum of the weights that it has.
        is_unweighted = config.input.columns.weight == "none"
        total = source.sum_of_weights or (sums.read if is_unweighted else sums.total(paths))
        factor *= source.cross_section / total
    return [_times(raw, factor) for raw in raws], radii


def _times(raw: RawEvents, factor: float) -> RawEvents:
    factors = raw.extras.get(FACTOR, np.ones((len(raw), 1))) * factor
    return replace(raw, weight=raw.weight * factor, extras={**raw.extras, FACTOR: factors})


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
    events = outcome.events
    if part.scaling.factors:
        chosen = outcome.selected_leptons, outcome.selected_jets
        factors = event_factors(part.scaling, rescale_jets(raw, scale_jets), *chosen)[rows]
        events = replace(events, weight=events.weight * factors)
        extras[FACTOR] = extras[FACTOR] * factors[:, None]
    return Selected(events, part.tag[rows], extras), rows, outcome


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


def with_other_factors(pool: Pool, config: Config, systematic: Systematic, sign: int) -> np.ndarray:
    """The weights of the selected events, with the scale factors of this variation."""
    parts = (part._replace(scaling=part.scaling.varied(systematic, sign)) for part in pool.parts)
    return np.concatenate([selection_of(p, p.raw, config)[0].events.weight for p in parts])


def is_changed_by(part: Part, entry: ScaleFactor, config: Config) -> bool:
    """Whether that scale factor alone moves the weight of a selected event."""
    alone = part._replace(scaling=part.scaling._replace(factors=(entry,)))
    selected, rows, _ = selection_of(alone, part.raw, config)
    return bool((selected.events.weight != part.raw.weight[rows]).any())


def rescaled(pool: Pool, config: Config, kjes: float, share: float) -> Selected:
    """The sample at another jet energy scale. Only about ``share`` of its events are used."""
    found = join([selection_of(p, p.raw, config, kjes)[0] for p in pool.parts])
    rows = uniform(origins(found.events)) < share
    return Selected(found.events[rows], found.tag[rows], {})


def is_copy(one: Pool, other: Pool) -> bool:
    """By their content, whatever the files are called."""
    both = one.nominal.events, other.nominal.events
    return are_same([fingerprints(each) for each in both], [each.weight for each in both])


def has_soft_jets(pool: Pool, config: Config) -> bool:
    """Whether it holds jets below the cut, which a larger scale would let pass."""
    soft = (part.raw.jets.pt[part.raw.jets.present] for part in pool.parts)
    return any((pt < config.selection.jet_pt).any() for pt in soft)
