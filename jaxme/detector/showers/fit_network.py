"""Train a ``Network`` with Adam."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxme.detector.maximise import rounded
from jaxme.detector.showers.network import rectifier
from jaxme.settings.showers import Network

_UNITS = 32
_LEARNING_RATE = 0.01


class Layers(NamedTuple):
    """A network in training, whose inputs are standardised."""

    hidden: Array  # (inputs, units)
    hidden_bias: Array
    output: Array  # (units, outputs)
    output_bias: Array


#: (the network as a function of arrays that end in its inputs, the data, a batch) -> a mean loss
LossFn = Callable[[Callable[[Array], Array], Any, Any], Array]


@partial(jax.jit, static_argnums=0)
def _descend(
    loss_fn: LossFn,
    start: Layers,
    centre: Layers,
    standard: Any,
    decay: Array,
    data: Any,
    batches: Any,
) -> Layers:
    steps = len(jax.tree.leaves(batches)[0])
    optimiser = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, steps))
    mean, spread = standard

    def loss(layers: Layers, batch: Any) -> Array:
        def network_fn(inputs: Array) -> Array:
            units = rectifier((inputs - mean) / spread @ layers.hidden + layers.hidden_bias)
            return units @ layers.output + layers.output_bias

        squares = ((layers.hidden - centre.hidden) ** 2).sum()
        squares += ((layers.output - centre.output) ** 2).sum()
        return loss_fn(network_fn, data, batch) + decay * squares

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        layers, state = carry
        move, state = optimiser.update(jax.grad(loss)(layers, batch), state)
        return (optax.apply_updates(layers, move), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0][0]


def _standardised(network: Network, mean: np.ndarray, spread: np.ndarray) -> list[np.ndarray]:
    """As ``Layers``: w x + b = (w spread) (x - mean) / spread + (b + w mean)."""
    hidden, output = np.array(network.hidden).T, np.array(network.output).T
    return [hidden[1:] * spread[:, None], hidden[0] + mean @ hidden[1:], output[1:], output[0]]


def train_network(
    loss_fn: LossFn,
    data: Any,
    batches: Any,
    inputs: np.ndarray,
    outputs: int,
    decay: float,
    before: Network,
) -> Network:
    """Minimise the loss plus ``decay`` times the squared steps from any weights of ``before``.

    ``batches`` has one entry for each step. ``inputs`` are typical ones, as (examples, inputs).
    """
    rng, count = np.random.default_rng(0), inputs.shape[1]
    mean, spread = inputs.mean(axis=0), np.maximum(inputs.std(axis=0), 0.1)
    if before.hidden:
        first = centre = _standardised(before, mean, spread)
    else:
        hidden = rng.normal(scale=0.7 / np.sqrt(count), size=(count, _UNITS))
        output = rng.normal(scale=0.02, size=(_UNITS, outputs))
        first = [hidden, 0 * hidden[0], output, 0 * output[0]]
        centre = [0 * each for each in first]
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        layers = (Layers._make(map(jnp.asarray, each)) for each in (first, centre))
        found = jax.device_get(_descend(loss_fn, *layers, (mean, spread), decay, data, batches))
    hidden = found.hidden / spread[:, None]
    rows = [(found.hidden_bias - mean @ hidden, hidden), (found.output_bias, found.output)]
    return Network(*(tuple(map(rounded, np.column_stack([b, w.T]))) for b, w in rows))
