"""Train the network with which the second presets choose the assignments to integrate."""

from typing import NamedTuple

import jax
import numpy as np

from jaxme.api.models import make_model
from jaxme.detector.showers.fit_network import train_network
from jaxme.processes.assignments import slots_of
from jaxme.processes.learning.labels import true_assignments
from jaxme.reactions.assignment_guess import guess_inputs
from jaxme.reactions.top_pairs import LEPTON_JETS_V2

#: Each event's true assignment competes with this many others, drawn at random.
RIVALS = 47
STEPS, BATCH, CHUNK = 20_000, 64, 1000
#: The guess must hold over the grid, so each event is read at a hypothesis this far off, r.m.s.
MASS_SPREAD, SCALE_SPREAD = 6.0, 0.04


class Choices(NamedTuple):
    """Arrays of (events, the truth and then its rivals)."""

    inputs: np.ndarray
    log_factor: np.ndarray  # a rival's counts for those that were not drawn


def choices_of(config, events, rng):
    model = make_model(config)
    slots = slots_of(LEPTON_JETS_V2.response(model), events)
    mt = rng.normal(config.detector.showers.training_mt, MASS_SPREAD, len(events))
    kjes = rng.normal(1, SCALE_SPREAD, len(events))
    inputs = np.column_stack(
        guess_inputs(model, LEPTON_JETS_V2.chain, slots, mt[slots.owner], kjes[slots.owner])
    )
    right = (slots.labels["jets"] == true_assignments(events, config).jets[slots.owner]).all(axis=1)
    order = np.lexsort((rng.random(len(right)), ~right, slots.owner))
    counts = np.bincount(slots.owner)
    rows = order[(np.cumsum(counts) - counts)[:, None] + np.arange(1 + RIVALS)]
    log_factor = np.log(slots.factor[rows])
    log_factor[:, 1:] += np.log((counts[:, None] - 1) / RIVALS)
    return Choices(inputs[rows], log_factor.astype(np.float32))


def loss(network_fn, choices, rows):
    logs = choices.log_factor[rows] + network_fn(choices.inputs[rows])[..., 0]
    return -jax.nn.log_softmax(logs)[:, 0].mean()


def train(samples):
    """From pairs of a configuration and its selected events with truth."""
    rng = np.random.default_rng(0)
    parts = [
        choices_of(config, events[start : start + CHUNK], rng)
        for config, events in samples
        for start in range(0, len(events), CHUNK)
    ]
    choices = Choices._make(map(np.concatenate, zip(*parts, strict=True)))
    count = len(choices.inputs)
    batches = rng.integers(count, size=(STEPS, BATCH))
    return train_network(loss, choices, batches, choices.inputs[:, 0], 1, 0.5 / count)
