"""Slots: the choices of two jets for the two partons. All other jets are radiation."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxme.detector.events import Events, channel_of, lepton_columns
from jaxme.engine.problem import Slots
from jaxme.processes.dilepton.radiation import radiation_factor
from jaxme.processes.interface import Process
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.neutrino import normal_plane
from jaxme.processes.views import direction_of, event_keys, plane_of
from jaxme.qmc.owen import mix


class Lepton(NamedTuple):
    """As ``top_pairs.measured`` reads it."""

    channel: Any
    lepton_energy: Any
    lepton_direction: Any


class Slot(NamedTuple):
    """What a kernel reads. The positive lepton comes first, and so does the b of the top quark."""

    leptons: tuple[Lepton, Lepton]
    jet_energy: Any  # (2,)
    jet_direction: Any  # (2, 3)
    jet_abs_eta: Any
    tag_chance: Any  # (2, light or b): of the jet's tag, or of its lack of one
    gaps: Any  # (2,): 2 (1 - cos angle) of each lepton and its jet
    planes: Any  # (2, 2, 4): their ``normal_plane``
    visible: Any  # (x, y) of the measured leptons and the two jets
    extra: Any  # the same of the other jets
    met: Any
    via_taus: Any = None  # for the background


class TwoPartons(Process):
    """A process on such slots. Its integrand is its ``_weighted_as_seen``."""

    def _weighted(
        self, model: Model, tables: Any, data: Slot, points: Array, volume: Array
    ) -> Array:
        return self._weighted_as_seen(model, tables, data, data, points, volume)

    def _remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Slot, np.ndarray]:
        return slot_data(model, events, slots.owner, slots.labels["jets"])


def choose_jets(
    model: Model, events: Events, choices_fn: Callable[[Iterable[int], int], Iterable[Any]]
) -> Slots:
    """One slot for each ``choices_fn(jets, 2)``. The label ``jets`` holds their numbers."""
    counts = np.isfinite(events.jet_pt).sum(axis=1)
    rows = [
        (owner, number, *jets)
        for owner, count in enumerate(counts)
        for number, jets in enumerate(choices_fn(range(count), 2))
    ]
    table = np.array(rows, np.int32).reshape(-1, 4)
    owner, number, jets = table[:, 0], table[:, 1], table[:, 2:]
    data, factor = slot_data(model, events, owner, jets)
    key = mix(event_keys(events)[owner], number, model.config.integration.seed)
    return Slots(data, owner, key, factor, {"jets": jets})


def slot_data(
    model: Model, events: Events, owner: np.ndarray, jets: np.ndarray
) -> tuple[Slot, np.ndarray]:
    """For these pairs of jet numbers in these events, and the density of each one's radiation."""
    by_charge = np.argsort(lepton_columns(events, "id"), axis=1)
    codes, pt, eta, phi = (
        np.take_along_axis(lepton_columns(events, part), by_charge, axis=1)[owner]
        for part in ("id", "pt", "eta", "phi")
    )
    directions = direction_of(eta, phi)
    energies = pt * np.cosh(eta)
    positive, negative = (
        Lepton(channel_of(codes[:, i]), energies[:, i], directions[:, i]) for i in range(2)
    )
    pick = owner[:, None], jets
    axes = direction_of(events.jet_eta[pick], events.jet_phi[pick])
    extra = np.isfinite(events.jet_pt)[owner]
    np.put_along_axis(extra, jets, False, axis=1)
    planes = np.nan_to_num(plane_of(events.jet_pt, events.jet_phi))
    rates = np.asarray(model.detector.tags)
    data = Slot(
        leptons=(positive, negative),
        jet_energy=events.jet_pt[pick] * np.cosh(events.jet_eta[pick]),
        jet_direction=axes,
        jet_abs_eta=np.abs(events.jet_eta[pick]),
        tag_chance=np.where(events.jet_btag[pick][..., None], rates, 1 - rates),
        gaps=((directions - axes) ** 2).sum(axis=-1),
        planes=np.stack([normal_plane(directions[:, i], axes[:, i]) for i in range(2)], axis=1),
        visible=planes[pick].sum(axis=1) + plane_of(pt, phi).sum(axis=1),
        extra=np.where(extra[..., None], planes[owner], 0).cumsum(axis=1)[:, -1],
        met=plane_of(events.met_pt, events.met_phi)[owner],
    )
    return data, radiation_factor(model.config, events, owner, extra)
