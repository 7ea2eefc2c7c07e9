"""The ways to give a chain's quarks their jets, and the density of each as it is stored."""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations, permutations
from typing import Any

import numpy as np

from jaxme.detector.assignment import LOST, Assignment, Listing, Objects
from jaxme.detector.events import Events, least_jets
from jaxme.detector.response import Response
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots
from jaxme.engine.result import Integrals
from jaxme.processes.production import unread_jets
from jaxme.processes.weights import STORED_ASSIGNMENTS, Arrays
from jaxme.qmc.owen import mix
from jaxme.settings import Config

Twins = tuple[tuple[int, int], ...]


@cache
def choices(quarks: int, twins: Twins, lost: bool, jets: int) -> np.ndarray:
    """Rows of jet numbers, in lexical order. Of twins the harder is first, and a lost one last."""
    rows = np.array(list(permutations(range(jets + lost), quarks)), int)
    for first, second in twins:
        rows = rows[rows[:, first] < rows[:, second]]
    return np.where(rows == jets, LOST, rows)


@cache
def _by_views(quarks: int, twins: Twins, jets: int) -> np.ndarray:
    """The same rows, grouped by the jets that they take."""
    views = np.array(list(combinations(range(jets), quarks)))
    return views[:, choices(quarks, twins, False, quarks)].reshape(-1, quarks)


def event_keys(events: Events) -> np.ndarray:
    """A hash of coarsely rounded angles, which survives a change of file format or jet scale."""
    jets = np.nan_to_num(np.sort(events.jet_eta[:, : least_jets(events)]).T)
    angles = [events.lepton_eta, np.cos(events.lepton_phi), *jets]
    if events.lepton2_eta is not None:
        angles.append(events.lepton2_eta)
    return mix(*(np.floor(angle * 61.8034 + 0.3183).astype(np.int64) for angle in angles))


def list_jets(
    config: Config, events: Events, objects: Objects, rows_fn: Callable[[int], np.ndarray]
) -> tuple[Listing, np.ndarray]:
    """Each event with the rows for its number of jets, and each row's number in its event."""
    least, counts = config.selection.least_jets, np.isfinite(events.jet_pt).sum(axis=1)
    if config.selection.extra_jets == "leading":
        counts = np.minimum(counts, least)
    tables = [rows_fn(count) for count in range(least, counts.max(initial=least) + 1)]
    lengths = np.array([len(table) for table in tables])
    sizes, starts = lengths[counts - least], (np.cumsum(lengths) - lengths)[counts - least]
    owner = np.repeat(np.arange(len(events), dtype=np.int32), sizes)
    number = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    jets = np.concatenate(tables).astype(np.int32).take(np.repeat(starts, sizes) + number, axis=0)
    return Listing(objects, owner, jets), number


@np.errstate(divide="ignore")
def measured(response: Response, listing: Listing) -> tuple[Assignment, Any]:
    """The assignments, and ln of their factors."""
    data, log_factor = response.describe(listing)
    return data, log_factor + listing.xp.log(response.tag_chance(data, listing.xp))


def all_assignments(response: Response, events: Events) -> tuple[Listing, np.ndarray, Arrays]:
    """With their keys and labels. The label ``jets`` holds each one's row.

    Of top pairs with no extra jet drawn, the label ``order`` has its place among those of its jets.
    """
    config, shape = response.model.config, (len(response.chain.quarks), tuple(response.chain.twins))
    given, seed = (config, events, response.objects(events)), config.integration.seed
    if unread_jets(config) and response.chain.is_top_pair:
        listing, number = list_jets(*given, partial(_by_views, *shape))
        labels = {"jets": listing.jets, "order": number % len(_by_views(*shape, shape[0]))}
    else:
        listing, number = list_jets(*given, partial(choices, *shape, response.may_lose))
        labels = {"jets": listing.jets}
    if len(listing.objects.leptons) == 2 and response.chain.has_both_charges:
        rows, swapped = np.divmod(np.arange(2 * len(number)), 2)
        listing = Listing(listing.objects, listing.owner[rows], listing.jets[rows], swapped > 0)
        number, labels = 2 * number[rows] + swapped, {"jets": listing.jets, "swapped": swapped > 0}
    return listing, mix(mix(event_keys(events), seed)[listing.owner], number), labels


def slots_of(response: Response, events: Events) -> Slots:
    """Every assignment that has a chance."""
    listing, key, labels = all_assignments(response, events)
    data, log_factor = measured(response, listing)
    slots = Slots(data, listing.owner, key, np.exp(log_factor), labels)
    return slots if slots.factor.all() else take_slots(slots, slots.factor > 0)


@np.errstate(divide="ignore", invalid="ignore")
def stored_assignments(found: Integrals) -> Arrays:
    """The columns of a weight file; see docs/commands.md. They add up to each event's density."""
    assert found.by_slot is not None and found.slots is not None
    owner, labels, events = found.slots.owner, found.slots.labels, len(found.error)
    columns = {}
    if "order" in labels:
        place, width = labels["order"], len(choices(4, ((2, 3),), False, 4))
    else:
        width, falling = STORED_ASSIGNMENTS, np.lexsort((-found.by_slot.sum(axis=(1, 2)), owner))
        place = np.minimum(np.argsort(falling) - np.searchsorted(owner, owner), width - 1)
        jets = np.zeros((events, width, labels["jets"].shape[1]), np.int8)
        jets[owner, place] = (labels["jets"] + 1) * (place < width - 1)[:, None]
        columns["assignment_jets"] = jets
    parts = np.zeros((events, width, *found.by_slot.shape[1:]))
    np.add.at(parts, (owner, place), found.by_slot)
    shares = np.nan_to_num(parts / parts.sum(axis=1, keepdims=True))
    logs = np.log(shares) + found.log_density[:, None]
    return columns | {"log_assignments": logs.astype(np.float32)}
