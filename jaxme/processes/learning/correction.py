"""Learn ``detector.showers.correction`` by telling simulated events from the model's own.

With equal weight in both samples, the best classifier's odds are the ratio of their densities. Both
samples know their true assignments, so nothing is integrated.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.showers.correction import limited
from jaxme.detector.showers.fit_network import train_network
from jaxme.detector.showers.reading import describe
from jaxme.processes.learning.labels import true_readings
from jaxme.processes.learning.rates import model_events
from jaxme.processes.reaction import Reaction
from jaxme.settings import Config
from jaxme.settings.showers import Network

_STEPS, _BATCH = 8000, 2048
#: The width of the prior on each weight. With few events it keeps r near a constant.
_WEIGHT_PRIOR = 0.3
#: The same about a network that is configured, and the steps from there
_STEP_PRIOR, _FURTHER_STEPS = 0.04, 3000
#: The model's events for each simulated one
_OWN_EVENTS = 10


class Examples(NamedTuple):
    """Events in their true assignments."""

    inputs: np.ndarray  # (events, features)
    rough: np.ndarray
    weight: np.ndarray


def _examples(reaction: Reaction, model: Model, events: Events) -> Examples:
    """At the simulation's top mass, and k = 1."""
    config = model.config
    reading, rough = true_readings(reaction, model, events)
    inputs = np.column_stack(describe(config, reading, config.detector.showers.training_mt, np))
    return Examples(inputs.astype(np.float32), rough, events.weight)


def _own_examples(reaction: Reaction, model: Model, count: float) -> Examples:
    """At least so many. Those below the mean weight are kept by lot, and then have that weight."""
    rng = np.random.default_rng(0)
    parts: list[Examples] = []
    while sum(len(part.weight) for part in parts) < count:
        events, _ = model_events(reaction, model, seed=1 + len(parts))
        relative = events.weight / events.weight.mean()
        kept = rng.random(len(events)) < relative
        events = replace(events, weight=np.maximum(relative, 1))
        parts.append(_examples(reaction, model, events[kept]))
    return Examples._make(map(np.concatenate, zip(*parts, strict=True)))


def _loss(network_fn: Callable[[Array], Array], samples: Any, batch: Any) -> Array:
    """The cross entropy, where an event is a simulated one with the chance r / (1 + r)."""
    halves = []
    for (inputs, rough, weight), rows, sign in zip(samples, batch, (-1, 1), strict=True):
        outputs = network_fn(inputs[rows])
        log_ratio = limited(jnp.where(rough[rows], outputs[:, 1], outputs[:, 0]))
        halves.append((weight[rows] * jax.nn.softplus(sign * log_ratio)).mean() / 2)
    return halves[0] + halves[1]


def fit_correction(events: Events, reaction: Reaction, model: Model, before: Network) -> Config:
    """The configuration of a model that has no correction yet, with that of these events.

    It is learned onwards from ``before``, unless that is empty. What a model leaves out is much the
    same in any detector.
    """
    width, steps = (_STEP_PRIOR, _FURTHER_STEPS) if before.hidden else (_WEIGHT_PRIOR, _STEPS)
    rng = np.random.default_rng(0)
    effective = events.weight.sum() ** 2 / (events.weight**2).sum()
    samples, batches = [], []
    own = _own_examples(reaction, model, _OWN_EVENTS * effective)
    for each in (_examples(reaction, model, events), own):
        # Rows are drawn by the size of their weight, which leaves them only its sign.
        chances = np.abs(each.weight) / np.abs(each.weight).sum()
        batches.append(rng.choice(len(chances), (steps, _BATCH), p=chances).astype(np.int32))
        signs = np.sign(each.weight)
        samples.append(each._replace(weight=signs / (chances @ signs)))
    # The loss is a mean over two samples, each of which stands for the simulated events.
    decay = 1 / (4 * width**2 * effective)
    network = train_network(_loss, samples, batches, samples[0].inputs, 2, decay, before)
    detector = model.config.detector
    showers = replace(detector.showers, correction=network)
    return replace(model.config, detector=replace(detector, showers=showers))
