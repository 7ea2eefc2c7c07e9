"""Slots: the twelve kinematically distinct jet assignments of each view."""

from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxme.engine.problem import Slots
from jaxme.engine.result import Integrals
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.neutrino import normal_plane
from jaxme.processes.views import Views
from jaxme.qmc.owen import mix

#: Jet numbers for (b_lep, b_had, light, light). Each row stands for both light-quark orders.
ASSIGNMENTS = np.array([order for order in permutations(range(4)) if order[2] < order[3]])
B_LEP, B_HAD, FIRST, SECOND = range(4)


class Slot(NamedTuple):
    """What a kernel reads about one assignment. Jets are in the order of ``ASSIGNMENTS``."""

    channel: Any
    charge: Any  # of the lepton
    lepton_energy: Any
    lepton_direction: Any
    jet_energy: Any
    jet_direction: Any
    jet_abs_eta: Any
    gaps: Any  # 2 (1 - cos angle) of (lepton, b_lep), (light, light), (b_had, each light)
    plane: Any  # (2, 4) unit four-vectors normal to the lepton and b_lep
    visible: Any
    extra: Any
    met: Any


def make_slots(model: Model, views: Views) -> Slots:
    """Arrange each view's jets in every way that has a non-zero tag probability."""
    light, b = model.detector.tags
    rates = np.array([b, b, light, light])
    chance = np.where(views.jet_tagged[:, ASSIGNMENTS], rates, 1 - rates).prod(axis=-1)
    factor = chance * np.exp(views.log_weight)[:, None]
    view, assignment = np.nonzero(factor)
    pick = view[:, None], ASSIGNMENTS[assignment]
    lepton, jets = views.lepton_direction[view], views.jet_direction[pick]
    pairs = [(lepton, jets[:, B_LEP]), (jets[:, FIRST], jets[:, SECOND])]
    pairs += [(jets[:, B_HAD], jets[:, i]) for i in (FIRST, SECOND)]
    data = Slot(
        channel=views.channel[view],
        charge=-np.sign(views.lepton_id[view]).astype(float),
        lepton_energy=views.lepton_energy[view],
        lepton_direction=lepton,
        jet_energy=views.jet_energy[pick],
        jet_direction=jets,
        jet_abs_eta=views.jet_abs_eta[pick],
        gaps=np.stack([((a - b) ** 2).sum(axis=-1) for a, b in pairs], axis=-1),
        plane=normal_plane(lepton, jets[:, B_LEP]),
        visible=views.visible[view],
        extra=views.extra[view],
        met=views.met[view],
    )
    key = mix(views.key[view], assignment)
    jets = views.jet_number[view[:, None], ASSIGNMENTS[assignment]]
    labels = {"view": view, "assignment": assignment, "jets": jets}
    return Slots(data, views.owner[view], key, factor[view, assignment], labels)


def log_assignments(slots: Slots, found: Integrals) -> np.ndarray:
    """ln of each assignment's density, as (events, 12, masses, scales)."""
    assert found.by_slot is not None
    parts = np.zeros((len(found.error), len(ASSIGNMENTS), *found.by_slot.shape[1:]))
    np.add.at(parts, (slots.owner, slots.labels["assignment"]), found.by_slot)
    with np.errstate(divide="ignore"):
        return np.log(parts)
