"""Weights: both densities of each event, with the normalisations that make them probabilities."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.density.background import background_density
from jaxme.density.model import Model
from jaxme.density.signal.density import signal_density
from jaxme.density.signal.result import NOT_FINITE, OK, sum_rows
from jaxme.density.views import make_views
from jaxme.detector.events import Events
from jaxme.detector.repeats import (
    ID_NAMES,
    event_ids,
    fingerprints,
    hash_rows,
    repeat_warning,
    repeated,
)
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.checks import require

NO_BACKGROUND_DENSITY = "zero background density"
_PROBES = 6
Columns = dict[str, np.ndarray]


class Normalisation(NamedTuple):
    """sigma_obs in pb for each channel; NaN or 0 for a channel that the selection leaves out."""

    signal: np.ndarray  # (channels, masses, scales)
    background: np.ndarray | None  # (channels, scales)


@dataclass(frozen=True)
class Weights:
    """One row per selected event. The logarithms are of densities *before* division by sigma_obs.

    ``log_signal`` has shape (events, masses, scales) and ``log_background`` (events, scales).
    The errors are relative. ``log_assignments`` is filled only on request. ``fingerprint`` is a
    hash of the event's momenta, by which repeated events are found.
    """

    config: Config
    normalisation: Normalisation
    event: np.ndarray
    weight: np.ndarray
    lepton_id: np.ndarray
    log_signal: np.ndarray
    signal_error: np.ndarray
    status: np.ndarray
    log_background: np.ndarray | None = None
    background_error: np.ndarray | None = None
    log_assignments: np.ndarray | None = None
    run: np.ndarray | None = None
    luminosity_block: np.ndarray | None = None
    fingerprint: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, rows: Any) -> "Weights":
        """The events picked by a slice, a mask, an index or an array of indices."""
        rows = [rows] if isinstance(rows, int | np.integer) else rows
        picked: dict[str, Any] = {name: array[rows] for name, array in columns_of(self).items()}
        return replace(self, **picked)

    @property
    def mt(self) -> np.ndarray:
        """The grid's masses."""
        return np.array(self.config.grid.mt_values)

    @property
    def kjes(self) -> np.ndarray:
        """The grid's jet energy scales."""
        return np.array(self.config.grid.kjes_values)

    @property
    def channel(self) -> np.ndarray:
        """0 for an electron and 1 for a muon."""
        return (np.abs(self.lepton_id) == 13).astype(np.int32)

    def log_probabilities(self) -> tuple[np.ndarray, np.ndarray | None]:
        """ln P_sig and ln P_bkg, each normalised over the selected events of its channel."""
        with np.errstate(divide="ignore", invalid="ignore"):
            signal = self.log_signal - np.log(self.normalisation.signal)[self.channel]
            if self.log_background is None or self.normalisation.background is None:
                return signal, None
            return signal, self.log_background - np.log(self.normalisation.background)[self.channel]

    def log_ratio(self, mt: float = 172.5, kjes: float = 1.0) -> np.ndarray:
        """ln (P_sig / P_bkg) of each event, at the grid point nearest to (``mt``, ``kjes``)."""
        signal, background = self.log_probabilities()
        if background is None:
            raise InputError("these weights were made without the background, so have no ratio")
        for name, value, axis in (("mt", mt, self.mt), ("kjes", kjes, self.kjes)):
            require(
                axis[0] <= value <= axis[-1], name, value, f"on the grid, {axis[0]} to {axis[-1]}"
            )
        i, j = np.abs(self.mt - mt).argmin(), np.abs(self.kjes - kjes).argmin()
        return signal[:, i, j] - background[:, j]


def columns_of(weights: Weights) -> Columns:
    """The arrays that have one row per event."""
    return {name: array for name, array in vars(weights).items() if isinstance(array, np.ndarray)}


def join_columns(parts: Sequence[Columns]) -> dict[str, Any]:
    """Concatenate batches."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def without_background(weights: Weights) -> Weights:
    """The weights as a run with the background switched off would have given them."""
    config = replace(weights.config, background=replace(weights.config.background, enabled=False))
    return replace(weights, config=config, log_background=None, background_error=None)


def labels_of(events: Events) -> Columns:
    """The optional columns of ``Weights`` that tell events apart."""
    labels = {
        "run": events.run,
        "luminosity_block": events.luminosity_block,
        "fingerprint": fingerprints(events),
    }
    return {name: array for name, array in labels.items() if array is not None}


def repeat_warnings(batches: Iterable[Weights]) -> list[str]:
    """A warning if any event is there twice.

    Weights without fingerprints give themselves away by densities that agree bit for bit.
    """
    keys: list[np.ndarray] = []
    ids: list[Columns] = []
    for batch in batches:
        keys.append(_repeat_keys(batch))
        ids.append({name: a for name, a in columns_of(batch).items() if name in ID_NAMES})
    joined = np.concatenate(keys)
    again = np.any([repeated(column) & (column != 0) for column in joined.T], axis=0)
    if not again.any():
        return []
    ends = np.cumsum([len(part) for part in keys])
    number = int(np.searchsorted(ends, again.argmax(), side="right"))
    row = int(again.argmax() - ends[number] + len(keys[number]))
    return [repeat_warning(again, event_ids(ids[number], row))]


def _repeat_keys(weights: Weights) -> np.ndarray:
    """(events, 2): the fingerprint and a hash of a few densities, each 0 where it is unknown."""
    flat = weights.log_signal.reshape(len(weights), math.prod(weights.log_signal.shape[1:]))
    probes = flat[:, np.linspace(0, flat.shape[1] - 1, _PROBES).astype(int)].astype(np.float32)
    errors = weights.signal_error.astype(np.float32)
    hashed = hash_rows(column.view(np.uint32) for column in (*probes.T.copy(), errors))
    density = np.where(np.isfinite(probes).all(axis=1), hashed, 0)
    content = np.zeros_like(density) if weights.fingerprint is None else weights.fingerprint
    return np.column_stack([content, density])


def weigh(model: Model, events: Events, assignments: bool = False) -> Columns:
    """The columns of ``Weights`` for one batch. No row depends on the others."""
    signal = signal_density(model, events, assignments=assignments)
    columns = {
        "event": events.event,
        "weight": events.weight,
        "lepton_id": events.lepton_id.astype(np.int8),
        "log_signal": signal.log_density.astype(np.float32),
        "signal_error": signal.error,
        "status": signal.status,
    }
    if signal.log_assignments is not None:
        columns["log_assignments"] = signal.log_assignments.astype(np.float32)
    if model.config.background.enabled:
        views = make_views(events, model.config)
        log_density, error = background_density(model, views)
        density = np.exp(log_density + views.log_weight[:, None])
        total, middle = sum_rows(density, views.owner, len(events)), density.shape[1] // 2
        spread = np.where(density[:, middle] > 0, error, 0) * density[:, middle]
        variance = sum_rows(spread**2, views.owner, len(events))
        with np.errstate(divide="ignore", invalid="ignore"):
            columns["log_background"] = np.log(total).astype(np.float32)
            columns["background_error"] = np.sqrt(variance) / total[:, middle]
        signal.status[(signal.status == OK) & (total == 0).any(axis=1)] = NO_BACKGROUND_DENSITY
        signal.status[~np.isfinite(total).all(axis=1)] = NOT_FINITE
    return columns
