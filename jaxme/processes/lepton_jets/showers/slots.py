"""Slots: the ways to give the four quarks their jets, or to lose one of them."""

import math
from functools import cache
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.layout import jet_layout
from jaxme.detector.showers.missing import balance_weight
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.showers.reading import Reading
from jaxme.detector.showers.tags import light_pair_chance, tag_chance
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots
from jaxme.physics.vectors import FourVector, add, along
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.model import Model
from jaxme.processes.views import direction_of, event_keys, plane_of
from jaxme.qmc.owen import mix

LOST = -1
#: A lost quark's slot holds these in place of a jet. No result depends on them.
_STAND_IN_PT, _STAND_IN_ETA, _STAND_IN_PHI = 40.0, 0.123, 0.456


class ShowerSlot(NamedTuple):
    """What a kernel reads about one assignment. Jets are b_lep, b_had and the two light ones."""

    channel: Any
    charge: Any
    lepton_energy: Any
    lepton_direction: Any
    lost: Any  # (4,): whether that quark has no jet. Of the light ones it is always the second.
    jet_energy: Any
    jet_direction: Any
    surroundings: Surroundings
    has_mass: Any  # (4,)
    near_count: Any  # jets of radiation
    far_count: Any
    radiated_pt: Any  # their scalar sum
    hardest: Any  # (E, x, y, z) of the hardest of them, or zero
    far: Any  # (x, y) of all far radiation
    radiated: Any  # (x, y) of all radiation
    balance: Any  # (x, y) of the missing momentum + the lepton + all jets
    # ``integrand.prepare`` adds these.
    responses: Any = None  # a ``Response`` for each quark
    corrections: Any = None  # r with no displaced jet and with one, each (masses, scales)


@cache
def choices(jets: int, lost: bool) -> np.ndarray:
    """Rows of jet numbers for (b_lep, b_had, light, light). Each stands for both light orders."""
    numbers = [*range(jets), LOST] if lost else list(range(jets))
    rows = permutations(numbers, 4)
    return np.array([r for r in rows if r[FIRST] != LOST and not 0 <= r[SECOND] < r[FIRST]])


def all_slots(model: Model, events: Events) -> Slots:
    """Every assignment with a non-zero probability. The label ``jets`` holds its ``choices``."""
    counts = np.isfinite(events.jet_pt).sum(axis=1)
    tables = [choices(int(count), model.config.detector.showers.lost) for count in counts]
    owner = np.repeat(np.arange(len(events)), [len(table) for table in tables])
    number = np.concatenate([np.arange(len(table)) for table in tables])
    jets = np.concatenate(tables)
    data, factor = slot_data(model, events, owner, jets)
    key = mix(event_keys(events)[owner], number, model.config.integration.seed)
    return take_slots(Slots(data, owner, key, factor, {"jets": jets}), factor > 0)


def slot_data(
    model: Model, events: Events, owner: np.ndarray, jets: np.ndarray
) -> tuple[ShowerSlot, np.ndarray]:
    """For these rows of jet numbers in these events, and each one's factor.

    The factor is the chance of the quarks' tags, times n! rate(n) times the density of each of the
    n other jets, since those are in no order, times the ``balance_weight``.
    """
    config = model.config
    showers = config.detector.showers
    lost = jets == LOST
    of_quark = (jets[:, :, None] == np.arange(events.jet_pt.shape[1])).any(axis=1)
    distances = radiation.jet_distances(events)[owner]
    radius = radiation.near_radius(config.selection)
    layout = jet_layout(events.jet_pt[owner], distances, of_quark, radius)

    def by_role(values: np.ndarray, stand_in: Any) -> np.ndarray:
        return np.where(lost, stand_in, values[owner[:, None], jets])

    far, near = (density[owner] for density in radiation.densities(events, config))
    with np.errstate(divide="ignore"):
        each = np.where(layout.far, far, np.where(layout.near, near / layout.gap, 1))
    others = (layout.far | layout.near).sum(axis=1)
    rates = [math.factorial(n) * rate for n, rate in enumerate((1, *showers.radiation.rates))]
    light, charm, b = (by_role(tag_chance(events, config, k), 1) for k in ("light", "charm", "b"))
    tags = b[:, B_LEP] * b[:, B_HAD] * light_pair_chance(light[:, FIRST:], charm[:, FIRST:])
    # Jet by jet, so that a batch's padding cannot change the rounding.
    factor = np.array(rates)[others] * tags * each.cumprod(axis=1)[:, -1]

    planes = np.nan_to_num(plane_of(events.jet_pt, events.jet_phi))[owner]

    def total(chosen: np.ndarray) -> np.ndarray:
        return np.where(chosen[..., None], planes, 0).cumsum(axis=1)[:, -1]

    eta = by_role(events.jet_eta, _STAND_IN_ETA)
    leptonic = plane_of(events.lepton_pt, events.lepton_phi)
    leptonic += plane_of(events.met_pt, events.met_phi)
    balance = leptonic[owner] + total(np.isfinite(events.jet_pt)[owner])
    scales = np.array(showers.missing.balance_scales)[(others > 0) * 1 + lost.any(axis=1)]
    factor *= balance_weight((balance**2).sum(axis=1), scales)
    radiated_pt = np.where(layout.far | layout.near, events.jet_pt[owner], 0)
    data = ShowerSlot(
        channel=events.channel[owner],
        charge=-np.sign(events.lepton_id[owner]).astype(float),
        lepton_energy=(events.lepton_pt * np.cosh(events.lepton_eta))[owner],
        lepton_direction=direction_of(events.lepton_eta, events.lepton_phi)[owner],
        lost=lost,
        jet_energy=by_role(events.jet_pt, _STAND_IN_PT) * np.cosh(eta),
        jet_direction=direction_of(eta, by_role(events.jet_phi, _STAND_IN_PHI)),
        surroundings=Surroundings(
            abs_eta=np.abs(eta),
            log_mass=by_role(masses.log_masses(events, showers), showers.light.mass[0]),
            companion=np.where(lost, 0, np.take_along_axis(layout.companion, jets, axis=1)),
            incomplete=np.broadcast_to(lost.any(axis=1, keepdims=True), lost.shape).astype(float),
            tagged=by_role(events.jet_btag, False).astype(float),
        ),
        has_mass=by_role(masses.known_masses(events, showers), False),
        near_count=layout.near.sum(axis=1).astype(float),
        far_count=layout.far.sum(axis=1).astype(float),
        radiated_pt=radiated_pt.cumsum(axis=1)[:, -1],
        hardest=_hardest(events, owner, radiated_pt),
        far=total(layout.far),
        radiated=total(layout.far | layout.near),
        balance=balance,
    )
    return data, factor


def _hardest(events: Events, owner: np.ndarray, radiated_pt: np.ndarray) -> np.ndarray:
    jet = radiated_pt.argmax(axis=1)
    eta, phi = events.jet_eta[owner, jet], events.jet_phi[owner, jet]
    energy = radiated_pt.max(axis=1) * np.cosh(eta)
    return np.column_stack([energy, energy[:, None] * direction_of(eta, phi)])


def reading_of(model: Model, slot: ShowerSlot, kjes: Any) -> Reading:
    """For one slot and any array of scales, or for rows of slots on the host."""
    found = [1 - slot.lost[..., role].astype(slot.far.dtype) for role in range(4)]
    jets = []
    for role, is_b in enumerate(IS_B):
        energy = found[role] * slot.jet_energy[..., role] / (kjes * model.flavour_scale(is_b))
        jets.append(along(energy, [slot.jet_direction[..., role, i] for i in range(3)]))
    lepton = along(slot.lepton_energy, [slot.lepton_direction[..., i] for i in range(3)])
    seen = add(lepton, *jets)
    radiated = slot.radiated[..., 0], slot.radiated[..., 1]
    around = slot.surroundings
    return Reading(
        lepton=lepton,
        missing=(
            slot.balance[..., 0] - seen.x - radiated[0] / kjes,
            slot.balance[..., 1] - seen.y - radiated[1] / kjes,
        ),
        jets=jets,
        found=found,
        log_mass=[around.log_mass[..., role] for role in range(4)],
        companion=[around.companion[..., role] for role in range(4)],
        tagged=[around.tagged[..., role] for role in range(4)],
        near_count=slot.near_count,
        far_count=slot.far_count,
        radiated_pt=slot.radiated_pt,
        radiated=radiated,
        hardest=FourVector(*(slot.hardest[..., i] for i in range(4))),
    )
