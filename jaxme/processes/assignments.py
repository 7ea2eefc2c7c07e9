"""The ways to give a chain's quarks their jets, and the density of each as it is stored."""

from collections.abc import Callable
from functools import cache, partial
from itertools import combinations, permutations

import numpy as np

from jaxme.detector.assignment import LOST, Assignment, Listing
from jaxme.detector.events import Events
from jaxme.detector.response import Response
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots
from jaxme.engine.result import Integrals
from jaxme.processes.production import unread_jets
from jaxme.processes.views import event_keys
from jaxme.processes.weights import STORED_ASSIGNMENTS, Arrays
from jaxme.qmc.owen import mix
from jaxme.settings import Config

Twins = tuple[tuple[int, int], ...]


@cache
def choices(quarks: int, twins: Twins, lost: bool, jets: int) -> np.ndarray:
    """Rows of jet numbers, in lexical order. Of twins the harder is first, and a lost one last."""
    rows = np.array(list(permutations(range(jets + lost), quarks)))
    for first, second in twins:
        rows = rows[rows[:, first] < rows[:, second]]
    return np.where(rows == jets, LOST, rows)


@cache
def _by_views(quarks: int, twins: Twins, jets: int) -> np.ndarray:
    """The same rows, grouped by the jets that they take."""
    views = np.array(list(combinations(range(jets), quarks)))
    return views[:, choices(quarks, twins, False, quarks)].reshape(-1, quarks)


def list_jets(
    config: Config, events: Events, rows_fn: Callable[[int], np.ndarray]
) -> tuple[Listing, np.ndarray]:
    """Each event with the rows for its number of jets, and each row's number in its event."""
    counts = np.isfinite(events.jet_pt).sum(axis=1)
    if config.selection.extra_jets == "leading":
        counts = np.minimum(counts, config.selection.least_jets)
    tables = [rows_fn(int(count)) for count in counts]
    owner = np.repeat(np.arange(len(events)), [len(table) for table in tables])
    number = np.arange(len(owner)) - np.searchsorted(owner, owner)
    return Listing(events, owner, np.concatenate(tables)), number


def measured(response: Response, listing: Listing) -> tuple[Assignment, np.ndarray]:
    """The assignments, and their factors."""
    data, factor = response.describe(listing)
    return data, factor * response.tag_chance(data, np)


def slots_of(response: Response, events: Events) -> Slots:
    """Every assignment that has a chance. The label ``jets`` holds its row.

    Where the model draws no extra jet, the label ``order`` has its place among those of its jets.
    """
    config, shape = response.model.config, (len(response.chain.quarks), tuple(response.chain.twins))
    if unread_jets(config):
        listing, number = list_jets(config, events, partial(_by_views, *shape))
        view, order = np.divmod(number, len(_by_views(*shape, shape[0])))
        key = mix(mix(event_keys(events)[listing.owner], view, config.integration.seed), order)
        labels = {"jets": listing.jets, "order": order}
    else:
        listing, number = list_jets(config, events, partial(choices, *shape, response.may_lose))
        key = mix(event_keys(events)[listing.owner], number, config.integration.seed)
        labels = {"jets": listing.jets}
    data, factor = measured(response, listing)
    return take_slots(Slots(data, listing.owner, key, factor, labels), factor > 0)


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
