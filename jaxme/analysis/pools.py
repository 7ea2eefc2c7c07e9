"""A sample's events before the cuts, so that they can be changed and selected again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.plan import ScaleFactor, Systematic
from jaxme.analysis.scale_factors import Scaling, event_factors
from jaxme.detector.events import Events, concatenate
from jaxme.detector.raw import RawEvents, rescale_jets, take_rows
from jaxme.detector.repeats import origins
from jaxme.detector.selection import Outcome, cut_names, select
from jaxme.detector.widening import uniform
from jaxme.settings import Config

#: Every simulated event belongs to one of this many groups, by its id. The scatter of the groups'
#: sums gives a statistical error to 3%, with whatever events two samples share paired up.
GROUPS = 512
#: Among the extras: by what each event's weight was multiplied once it was read
FACTOR = "\0factor"


class Part(NamedTuple):
    """Valid events with enough leptons and jets, of any momentum."""

    raw: RawEvents
    lepton_jet_radius: float | None
    tag: np.ndarray  # a hash of each event's id
    scaling: Scaling = Scaling()

    def take(self, rows: np.ndarray) -> "Part":
        return self._replace(raw=take_rows(self.raw, rows), tag=self.tag[rows])


class Selected(NamedTuple):
    """Events that pass the cuts."""

    events: Events
    tag: np.ndarray
    #: Further arrays with one row per event, such as the columns that were asked for
    extras: Mapping[str, np.ndarray]

    @property
    def group(self) -> np.ndarray:
        return self.tag % GROUPS

    def take(self, rows: np.ndarray) -> "Selected":
        extras = {name: values[rows] for name, values in self.extras.items()}
        return Selected(self.events[rows], self.tag[rows], extras)


class Pool(NamedTuple):
    """A sample, or a random part of it, in memory."""

    name: str
    parts: tuple[Part, ...]
    nominal: Selected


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


def has_soft_jets(pool: Pool, config: Config) -> bool:
    """Whether it holds jets below the cut, which a larger scale would let pass."""
    soft = (part.raw.jets.pt[part.raw.jets.present] for part in pool.parts)
    return any((pt < config.selection.jet_pt).any() for pt in soft)
