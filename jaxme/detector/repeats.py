"""Telling events apart: by their numbers for a message, and by their content to find repeats."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from zlib import crc32

import numpy as np

from jaxme.detector.events import Events, least_jets, lepton_columns

# The cells in which two events count as the same. They are far wider than a text file's rounding,
# yet leave about 1e28 distinct events. The offset keeps round numbers off their borders.
_ANGLE_CELL = 0.05
_PT_CELL = 0.25
_OFFSET = 0.3183

ID_NAMES = ("event", "run", "luminosity_block")


def event_ids(columns: Mapping[str, Any], row: int) -> dict[str, Any]:
    """One event's number, with its run and luminosity block where there are any."""
    arrays = {name: columns.get(name) for name in ID_NAMES}
    return {name: a[row : row + 1].tolist()[0] for name, a in arrays.items() if a is not None}


def event_label(ids: Mapping[str, Any]) -> str:
    """As in 'event 7 (run 1, luminosity block 20)'."""
    known = [name for name in ("run", "luminosity_block") if name in ids]
    place = ", ".join(f"{name.replace('_', ' ')} {ids[name]}" for name in known)
    return f"event {ids['event']} ({place})" if place else f"event {ids['event']}"


def hash_rows(columns: Iterable[np.ndarray]) -> np.ndarray:
    """A 64-bit hash for each row of several columns of integers, by SplitMix64's finaliser.

    Weight files store the result, so it must never change.
    """
    state: np.ndarray = np.full(1, 0x9E3779B97F4A7C15, np.uint64)
    for column in columns:
        state = state + column.astype(np.uint64)
        state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
        state = state ^ (state >> 31)
    return state.view(np.int64)


def fingerprints(events: Events) -> np.ndarray:
    """A hash of the leptons' and leading jets' momenta, whatever the events are numbered."""
    pt, eta, phi = (lepton_columns(events, part).T for part in ("pt", "eta", "phi"))
    jets = least_jets(events)
    angles = [*eta, *phi, *events.jet_eta.T[:jets], *events.jet_phi.T[:jets]]
    momenta = [*pt, *events.jet_pt.T[:jets]]
    positions = [angle / _ANGLE_CELL for angle in angles] + [pt / _PT_CELL for pt in momenta]
    return hash_rows(np.floor(np.nan_to_num(positions) + _OFFSET).astype(np.int64))


def origins(events: Events) -> np.ndarray:
    """A hash of the lepton's direction, which a change of the jets or of the ids leaves alone."""
    angles = events.lepton_eta, events.lepton_phi
    return hash_rows(angle.astype(np.float32).view(np.uint32) for angle in angles)


def told_apart(ids: np.ndarray) -> np.ndarray:
    """A hash of each id, be it a number or a text, and of how many earlier ones equal it."""
    if ids.dtype.kind not in "iu":
        ids = np.array([crc32(str(each).encode()) for each in ids], np.int64)
    order = np.argsort(ids, kind="stable")
    earlier = np.empty(len(ids), np.int64)
    earlier[order] = np.arange(len(ids)) - np.searchsorted(ids[order], ids[order])
    return hash_rows([ids, earlier])


def repeated(keys: np.ndarray) -> np.ndarray:
    """Which entries equal an earlier one."""
    again = np.ones(len(keys), bool)
    again[np.unique(keys, return_index=True)[1]] = False
    return again


def are_same(prints: Sequence[np.ndarray], weights: Sequence[np.ndarray]) -> bool:
    """Whether two samples' fingerprints and relative weights are equal, in whatever order."""
    first, second = orders = [np.argsort(each) for each in prints]
    if not np.array_equal(prints[0][first], prints[1][second]):
        return False
    one, other = (w[order] / w.sum() for w, order in zip(weights, orders, strict=True))
    return bool(np.allclose(one, other, atol=0))


def repeat_warning(again: np.ndarray, first: Mapping[str, Any]) -> str:
    """Says how many events are repeats. ``first`` holds the ids of the first of them."""
    return (
        f"{again.sum()} of the {len(again)} events are repeated, with the content of an earlier "
        f"one (the first is {event_label(first)}). They were kept, so the errors are too small. "
        "Is a part named beside its merged file, or was a seed used twice?"
    )
