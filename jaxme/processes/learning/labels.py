"""The assignment that a simulated event's truth gives it."""

from typing import NamedTuple

import numpy as np

from jaxme.detector.assignment import LOST, Listing
from jaxme.detector.events import B_ANTITOP, B_HAD, B_LEP, B_TOP, LIGHT, Events
from jaxme.detector.model import Model
from jaxme.detector.showers.description import reading_of
from jaxme.detector.showers.reading import Reading
from jaxme.detector.showers.training import read_truth
from jaxme.processes.reaction import Reaction
from jaxme.settings import Config


class Labels(NamedTuple):
    """One row per event."""

    jets: np.ndarray  # a row of ``assignments.choices``
    rough: np.ndarray  # whether one of them is displaced


def true_assignments(events: Events, config: Config) -> Labels:
    """Where more quarks are lost than the model allows, radiation stands in for the surplus.

    The quarks and the jets are picked at random, and those jets count as displaced. Every event
    thus has an assignment that the model knows.
    """
    rng = np.random.default_rng(0)
    truth = read_truth(events, config)
    numbers = np.arange(events.jet_pt.shape[1])

    def first(chosen: np.ndarray) -> np.ndarray:
        return np.where(chosen.any(axis=1), chosen.argmax(axis=1), LOST)

    roles = (B_LEP, B_HAD) if config.selection.light_quarks else (B_TOP, B_ANTITOP)
    columns = [first(truth.source == role) for role in roles]
    if config.selection.light_quarks:
        light = truth.source == LIGHT
        columns += [first(light), first(light & (numbers != first(light)[:, None]))]
    jets = np.column_stack(columns)
    rough = truth.displaced.sum(axis=1) > 0
    surplus = (jets == LOST).sum(axis=1) - config.detector.showers.lost
    for event in np.flatnonzero(surplus > 0):
        free = np.setdiff1d(numbers[np.isfinite(events.jet_pt[event])], jets[event])
        places = rng.choice(np.flatnonzero(jets[event] == LOST), surplus[event], replace=False)
        jets[event, places] = rng.choice(free, surplus[event], replace=False)
        rough[event] = config.detector.showers.displaced
    # The harder light jet comes first, and a lost one last.
    pair = np.sort(np.where(jets[:, 2:] == LOST, len(numbers), jets[:, 2:]), axis=1)
    jets[:, 2:] = np.where(pair == len(numbers), LOST, pair)
    return Labels(jets, rough)


def true_readings(reaction: Reaction, model: Model, events: Events) -> tuple[Reading, np.ndarray]:
    """The events in their true assignments at k = 1, and which of them are ``rough``."""
    labels, response = true_assignments(events, model.config), reaction.response(model)
    listing = Listing(response.objects(events), np.arange(len(events)), labels.jets)
    return reading_of(model, reaction.chain, response.describe(listing)[0], 1.0), labels.rough
