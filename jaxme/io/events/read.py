"""Read, rescale and select."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxme.checks import require_number, require_whole
from jaxme.detector.audit import NO_TAGS, audit
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events, by_name, concatenate
from jaxme.detector.raw import take_rows
from jaxme.detector.selection import Outcome, cut_names, select
from jaxme.errors import InputError
from jaxme.io.events.chunk import Chunk
from jaxme.io.events.sources import EventFile, chunks, expand
from jaxme.io.events.units import beam_mismatch, turn_around
from jaxme.io.events.weighting import Pooling
from jaxme.settings import Config


class NothingPassed(InputError):
    """The events could be read, but the selection leaves none."""


def read_events(
    source: Any,
    config: Config,
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    to_integrate: bool = False,
) -> tuple[Events, CutFlow]:
    """The events that pass ``config.selection``, in input order, and the cut flow.

    ``source`` is a path, a glob, an ``Events``, a dict of arrays, a data frame, a pyarrow table,
    an awkward array, or a list of these. ``scale_jets`` multiplies the jets before the cuts, and
    the missing momentum follows. Reading stops at the ``max_events``-th selected event. Events
    without an id are numbered from 0 through all sources. If none passes, the ``InputError``
    holds the cut flow. With ``to_integrate``, LHC events under ppbar beams are refused.
    """
    parts = list(
        iter_events(
            source, config, scale_jets=scale_jets, max_events=max_events, to_integrate=to_integrate
        )
    )
    flow = parts[-1][1]
    return joined([events for events, _ in parts], flow, config), flow


def joined(
    parts: Sequence[Events], flow: CutFlow, config: Config, with_repeats: bool = True
) -> Events:
    """The selected events of all chunks. What is odd about the whole sample is noted."""
    events = concatenate(parts)
    if events.run is None and any(part.run is not None for part in parts):
        flow.note("only some sources have run numbers, so none were kept")
    varied = {name for part in parts for name in by_name(part.varied_weights)}
    if lost := sorted(varied - set(by_name(events.varied_weights))):
        flow.note(f"only some sources have {', '.join(lost)}, which were therefore not kept")
    for text in audit(events, config, with_repeats):
        flow.note(text)
    return events


def read_with_mask(source: Any, config: Config) -> tuple[Events | None, np.ndarray, CutFlow]:
    """The events to integrate, or None if there are none; and which of those read they are."""
    flow = CutFlow(dict.fromkeys(cut_names(config.selection), 0))
    parts, passed = [], [np.zeros(0, bool)]
    try:
        for outcome, _, flow in iter_outcomes(source, config, 1.0, None, True):
            parts += [outcome.events] if len(outcome.events) else []
            passed.append(outcome.cuts_passed == len(flow.remaining))
    except NothingPassed as error:
        flow.notes[:] = [str(error)] if flow.read else []
    return joined(parts, flow, config) if parts else None, np.concatenate(passed), flow


def iter_events(
    source: Any,
    config: Config,
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    to_integrate: bool = False,
) -> Iterator[tuple[Events, CutFlow]]:
    """Like ``read_events``, a few thousand at a time, and without its checks of the whole sample.

    The one cut flow grows as reading goes on.
    """
    for outcome, _, flow in iter_outcomes(source, config, scale_jets, max_events, to_integrate):
        if len(outcome.events):
            yield outcome.events, flow


def iter_outcomes(
    source: Any,
    config: Config,
    scale_jets: float,
    max_events: int | None,
    to_integrate: bool,
    extras: Sequence[str] = (),
    flow: CutFlow | None = None,
    dataset: int | None = None,
) -> Iterator[tuple[Outcome, float | None, CutFlow]]:
    """Each chunk's selection, the ``lepton_jet_radius`` that it used, and the cut flow so far.

    A ``flow`` that is given is continued. With ``dataset``, only its events are read.
    """
    scale_jets = require_number("scale_jets", scale_jets, 0.1, 10)
    if max_events is not None:
        max_events = require_whole("max_events", max_events, 1)
    flow = flow or CutFlow(dict.fromkeys(cut_names(config.selection), 0))
    hints: dict[str, None] = {}
    any_tag = False
    pooling = Pooling()
    for name, chunk in _all_chunks(source, config, flow, extras, dataset):
        pooling.add(name, chunk)
        hints |= dict.fromkeys(chunk.hints)
        hints |= dict.fromkeys(_other_topology(name, chunk, config))
        any_tag |= bool((chunk.raw.jets.present & (chunk.raw.jet_btag == 1)).any())
        if chunk.experiment and config.collider.beams != "pp":
            _other_collider(name, chunk.experiment, flow, to_integrate and config.input.check_beams)
        outcome = _select(name, chunk, config, scale_jets, flow, max_events)
        mismatch = chunk.beams and beam_mismatch(name, chunk.beams, config.collider)
        if mismatch and config.input.check_beams:
            hopeless = "" if flow.selected else "\n" + _nothing_passed(flow, list(hints))
            raise InputError(mismatch + hopeless)
        if mismatch:
            flow.note(f"{name} has other beams than the configuration (input.check_beams = false)")
        yield outcome, _radius(chunk, config), flow
        if flow.selected == max_events:
            break
    for text in pooling.warnings():
        flow.note(text)
    if not flow.selected:
        if flow.read and not any_tag:
            flow.note(NO_TAGS)
        raise NothingPassed(_nothing_passed(flow, list(hints)))


def _other_topology(name: str, chunk: Chunk, config: Config) -> Iterator[str]:
    """A hint, if the events look like those of the other number of leptons."""
    counts = chunk.raw.leptons.present.sum(axis=1)
    if config.selection.lepton_count == 2 and (counts == 1).all():
        yield f"{name} has one lepton in each event, but the configuration is for two."
    if config.selection.lepton_count == 1 and (counts == 2).all():
        yield f"{name} has two leptons in each event. Use a preset that ends in -dilepton."


def _other_collider(name: str, experiment: str, flow: CutFlow, refuse: bool) -> None:
    """The file of an LHC experiment under a configuration for ppbar."""
    problem = (
        f"a layout of {experiment}, whose beams are pp, but the configuration has ppbar. Use "
        '--config lhc, or base = "lhc" with your collider.energy'
    )
    if refuse:
        raise InputError(f"{name} has {problem}; input.check_beams = false reads it regardless.")
    flow.note(f"the input has {problem}")


def _all_chunks(
    source: Any, config: Config, flow: CutFlow, extras: Sequence[str], dataset: int | None
) -> Iterator[tuple[str, Chunk]]:
    seen: set[EventFile] = set()
    first = flow.read
    for item in expand(source):
        name = "the events in memory"
        if isinstance(item, EventFile):
            name = str(item)
            resolved = item._replace(path=item.path.resolve())
            if resolved in seen:
                flow.note(f"{name} was named more than once, and read once")
                continue
            seen.add(resolved)
        before = flow.read
        for chunk in chunks(item, config.input, extras):
            chunk = chunk if dataset is None else _of_dataset(name, chunk, dataset)
            if len(chunk.raw):
                yield name, chunk
        if flow.read == before and dataset is None:
            flow.note(f"{name}: there are no events")
    if flow.read == first and dataset is not None:
        raise InputError(f"no event of {name} has dataset = {dataset}")


def _of_dataset(name: str, chunk: Chunk, dataset: int) -> Chunk:
    if chunk.raw.dataset is None:
        raise InputError(f"{name} has no channelNumber. Name its column as input.columns.dataset")
    rows, error_fn = np.flatnonzero(chunk.raw.dataset == dataset), chunk.tag_error_fn
    moved_fn = error_fn and (lambda row, slot: error_fn(rows[row], slot))
    return replace(chunk, raw=take_rows(chunk.raw, rows), tag_error_fn=moved_fn)


def _radius(chunk: Chunk, config: Config) -> float | None:
    radius = config.input.lepton_jet_radius
    return chunk.lepton_jet_radius if isinstance(radius, str) else radius


def _select(
    name: str, chunk: Chunk, config: Config, scale: float, flow: CutFlow, max_events: int | None
) -> Outcome:
    """Select one chunk, and enter in the cut flow the events up to the last one wanted."""
    raw = chunk.raw
    if not chunk.has_ids:
        raw = replace(raw, event=flow.read + np.arange(len(raw), dtype=np.int64))
    if chunk.beams and chunk.beams.ids == (-2212, 2212):
        raw = turn_around(raw)
        flow.note(f"{name}: the events were rotated so that the proton runs along +z")
    outcome = select(
        raw,
        config.selection,
        config.collider.energy,
        scale_jets=scale,
        lepton_jet_radius=_radius(chunk, config),
    )
    if chunk.tag_error_fn and outcome.odd_tags.any():
        raise chunk.tag_error_fn(*np.argwhere(outcome.odd_tags)[0])
    rows = slice(None)
    if max_events is not None and len(outcome.events) >= (room := max_events - flow.selected):
        rows = slice(np.flatnonzero(outcome.cuts_passed == len(flow.remaining))[room - 1] + 1)
        outcome = replace(outcome, events=outcome.events[:room])
    flow.add(name, raw, outcome.cuts_passed[rows], outcome.defect[rows])
    flow.lepton_jets += int(outcome.lepton_jets[rows].sum())
    for note in (*chunk.notes, *_selection_notes(name, outcome, rows)):
        flow.note(note)
    return outcome


def _selection_notes(name: str, outcome: Outcome, rows: slice) -> Iterator[str]:
    if np.mean(outcome.lepton_gap < 0.1) > 0.2:
        yield (
            f"{name}: many events have a jet on top of the lepton. If the jets include the lepton, "
            "set input.lepton_jet_radius = 0.4."
        )
    if outcome.ignored[rows].any():
        yield f"{name}: jets or leptons outside the cuts have impossible values, and were ignored"
    if outcome.odd_masses[rows].any():
        yield (
            f"{name}: some jets have no mass, or less energy than momentum. Their events were "
            "kept, and negative masses became 0. If rounding "
            "does not explain it, check the columns"
        )


def _nothing_passed(flow: CutFlow, hints: list[str]) -> str:
    if not flow.read:
        return "\n".join(flow.notes)
    last = next(name for name, count in flow.steps.items() if not count)
    head = f"No event of the {flow.read} read passes the selection: none is left after '{last}'."
    return "\n".join([head, *hints, str(flow), *flow.warnings])
