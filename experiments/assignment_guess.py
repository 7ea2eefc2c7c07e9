"""Train the network with which the second presets choose the assignments to integrate.

It learns each assignment's share y of its event, from one block of points. With p the guessed
share, it minimises the sum of y^(3/2) / p^(1/2), in which a guess that is too low costs most, as it
does in the lottery. Shares that the lottery left out of the examples are made up for by those that
it drew.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxme.engine.flow import make_flow
from jaxme.engine.lottery import chances_of
from jaxme.processes.learning.examples import nodes_of, sampled
from jaxme.processes.learning.lessons import lesson
from jaxme.processes.production import on_device
from jaxme.processes.sampling import ProcessIntegrand
from jaxme.reactions.assignment_guess import drawn_assignments, guess_inputs, log_guess

UNITS = (96, 64, 1)
EVENTS, LESSONS = 256, 80
#: The lottery for the examples, and the most assignments that an event then keeps
CERTAIN_SHARE, WIDTH = 0.002, 64
STEPS, BATCH = 9000, 64


class Choices(NamedTuple):
    """Arrays of (events, assignments)."""

    inputs: np.ndarray
    log_factor: np.ndarray
    share: np.ndarray
    weight: np.ndarray  # one over its chance, and 0 for the padding


def choices_of(theory, rng):
    signal = theory.processes[0]
    model, events = lesson(signal.reaction, theory.model, EVENTS, rng)
    slots, nodes = drawn_assignments(signal, model, events, CERTAIN_SHARE), nodes_of(model)
    shared = on_device(model, signal.tabulate, *nodes, np.float32)
    flow = make_flow(signal.integrator.network, signal.variables(model, nodes[0]), "float32")
    given = ProcessIntegrand(signal), shared, jax.device_put(flow)
    values = sampled(given, slots, np.arange(len(slots.owner)), 1)[2].astype(float).mean(axis=-1)
    values = np.nan_to_num(values * slots.factor[:, None, None])
    totals = np.zeros((len(events), 3, 3))
    np.add.at(totals, slots.owner, values)
    totals += 0.25 * totals.max(axis=(1, 2), keepdims=True) + 1e-300
    share = np.sqrt(((values / totals[slots.owner]) ** 2).mean(axis=(1, 2)))
    chance = chances_of(slots)
    share *= chance / (np.bincount(slots.owner, share)[slots.owner] + 1e-300)

    inputs = guess_inputs(model, signal.reaction.chain, slots.data, nodes[0][1], nodes[1][1], np)
    order = np.lexsort((rng.random(len(share)), slots.owner))
    place = np.argsort(order) - np.searchsorted(slots.owner, slots.owner)
    weight = np.maximum(np.bincount(slots.owner) / WIDTH, 1)[slots.owner] / chance
    columns = (
        np.column_stack(inputs).astype(np.float16),
        np.log(slots.factor * chance),
        share,
        weight,
    )

    def padded(column):
        table = np.zeros((len(events), WIDTH, *column.shape[1:]), np.result_type(column, "f2"))
        table[slots.owner[place < WIDTH], place[place < WIDTH]] = column[place < WIDTH]
        return table

    return Choices._make(map(padded, columns))


def loss(network, batch):
    inputs = batch.inputs.astype(jnp.float32).reshape(-1, batch.inputs.shape[-1])
    logs = batch.log_factor + log_guess(network, inputs).reshape(batch.share.shape)
    logs -= jax.nn.logsumexp(logs, axis=1, b=batch.weight, keepdims=True)
    terms = batch.weight * batch.share**1.5 * jnp.exp(-jnp.clip(logs, -25, 5) / 2)
    return jnp.log1p(terms.sum(axis=1) / 10).mean()


def fitted(choices, rng):
    typical = choices.inputs[:2000, 0].astype(np.float32)
    fixed = {"mean": typical.mean(axis=0), "spread": typical.std(axis=0) + 0.1}
    network = {}
    for i, shape in enumerate(zip((typical.shape[1], *UNITS), UNITS, strict=False)):
        network[f"weights_{i}"] = rng.normal(scale=shape[0] ** -0.5, size=shape).astype("f4")
        network[f"biases_{i}"] = np.zeros(shape[1], "f4")
    rate = optax.warmup_cosine_decay_schedule(0, 0.006, 200, STEPS)
    optimiser = optax.chain(optax.clip_by_global_norm(0.2), optax.adamw(rate, weight_decay=0.03))

    @jax.jit
    def step(network, state, batch):
        slope = jax.grad(lambda each: loss(each | fixed, batch))(network)
        move, state = optimiser.update(slope, state, network)
        return optax.apply_updates(network, move), state

    state = optimiser.init(network)
    for rows in rng.integers(len(choices.share), size=(STEPS, BATCH)):
        network, state = step(network, state, Choices._make(each[rows] for each in choices))
    return {name: np.asarray(each, np.float16) for name, each in (network | fixed).items()}


def train(theories):
    """The shipped network chooses the examples. These theories must have learned proposals."""
    rng = np.random.default_rng(0)
    parts = [choices_of(theory, rng) for theory in theories for _ in range(LESSONS)]
    return fitted(Choices._make(map(np.concatenate, zip(*parts, strict=True))), rng)
