"""Read, rescale and select."""

from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events, concatenate
from jaxme.detector.selection import Outcome, cut_names, select
from jaxme.errors import InputError
from jaxme.io.events.chunk import Chunk
from jaxme.io.events.sources import chunks, expand
from jaxme.io.events.units import beam_mismatch, turn_around
from jaxme.settings import Config
from jaxme.settings.checks import require


def read_events(
    source: Any, config: Config, *, scale_jets: float = 1.0, max_events: int | None = None
) -> tuple[Events, CutFlow]:
    """The events that pass ``config.selection``, in input order, and the cut flow.

    ``source`` is a path, a glob, an ``Events``, a dict of arrays, a data frame, a pyarrow table,
    an awkward array, or a list of these. ``scale_jets`` multiplies the jets before the cuts, and
    the missing momentum follows. Reading stops at the ``max_events``-th selected event. Events
    without an id are numbered from 0 through all sources. If none passes, the ``InputError``
    holds the cut flow.
    """
    parts = list(iter_events(source, config, scale_jets=scale_jets, max_events=max_events))
    events, flow = concatenate([events for events, _ in parts]), parts[-1][1]
    return events, flow


def iter_events(
    source: Any, config: Config, *, scale_jets: float = 1.0, max_events: int | None = None
) -> Iterator[tuple[Events, CutFlow]]:
    """Like ``read_events``, a few thousand at a time. The one cut flow grows as reading goes on."""
    require(0.1 <= scale_jets <= 10, "scale_jets", scale_jets, "between 0.1 and 10")
    whole = max_events is None or (isinstance(max_events, Integral) and max_events > 0)
    require(whole, "max_events", max_events, "a positive whole number")
    flow = CutFlow(dict.fromkeys(cut_names(config.selection), 0))
    hints: dict[str, None] = {}
    for name, chunk in _all_chunks(source, config, flow):
        hints |= dict.fromkeys(chunk.hints)
        outcome = _select(name, chunk, config, scale_jets, flow, max_events)
        mismatch = chunk.beams and beam_mismatch(name, chunk.beams, config.collider)
        if mismatch and config.input.check_beams:
            hopeless = "" if flow.selected else "\n" + _nothing_passed(flow, list(hints))
            raise InputError(mismatch + hopeless)
        if mismatch:
            flow.note(f"{name} has other beams than the configuration (input.check_beams = false)")
        if len(outcome.events):
            yield outcome.events, flow
        if flow.selected == max_events:
            return
    if not flow.selected:
        raise InputError(_nothing_passed(flow, list(hints)))


def _all_chunks(source: Any, config: Config, flow: CutFlow) -> Iterator[tuple[str, Chunk]]:
    seen: set[Path] = set()
    for item in expand(source):
        name = str(item) if isinstance(item, Path) else "the events in memory"
        if isinstance(item, Path):
            if item.resolve() in seen:
                flow.note(f"{name} was named more than once, and read once")
                continue
            seen.add(item.resolve())
        before = flow.read
        for chunk in chunks(item, config.input):
            yield name, chunk
        if flow.read == before:
            flow.note(f"{name}: there are no events")


def _select(
    name: str, chunk: Chunk, config: Config, scale: float, flow: CutFlow, max_events: int | None
) -> Outcome:
    """Select one chunk, and enter in the cut flow the events up to the last one wanted."""
    raw, radius = chunk.raw, config.input.lepton_jet_radius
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
        lepton_jet_radius=chunk.lepton_jet_radius if isinstance(radius, str) else radius,
    )
    rows = slice(None)
    if max_events is not None and len(outcome.events) >= (room := max_events - flow.selected):
        rows = slice(np.flatnonzero(outcome.cuts_passed == len(flow.remaining))[room - 1] + 1)
        outcome = replace(outcome, events=outcome.events[:room])
    flow.add(name, raw.event[rows], outcome.cuts_passed[rows], outcome.defect[rows])
    flow.lepton_jets += int(outcome.lepton_jets[rows].sum())
    for note in chunk.notes:
        flow.note(note)
    if np.mean(outcome.lepton_gap < 0.1) > 0.2:
        flow.note(
            f"{name}: many events have a jet on top of the lepton. If the jets include the lepton, "
            "set input.lepton_jet_radius = 0.4."
        )
    return outcome


def _nothing_passed(flow: CutFlow, hints: list[str]) -> str:
    if not flow.read:
        return "\n".join(flow.notes)
    last = next(name for name, count in flow.remaining.items() if not count)
    head = f"No event of the {flow.read} read passes the selection: none is left after '{last}'."
    return "\n".join([head, *hints, str(flow), *flow.warnings])
