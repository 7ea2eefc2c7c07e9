"""Train the network of ``engine.flow`` for a reaction and its detector.

Each generation draws ``examples`` from the network q as it stands, and keeps points by t / q.
Those follow the integrand t, so maximising their ln q moves q towards it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxme.detector.model import Model
from jaxme.engine.compiled import compiled
from jaxme.engine.flow import Flow
from jaxme.engine.problem import Network
from jaxme.processes.declared import Declared
from jaxme.processes.learning.examples import Examples, draw_examples
from jaxme.progress import stage
from jaxme.settings.integration import Integration

#: A generation's steps, the assignments in each, and the generations that those are drawn from
_STEPS, _BATCH, _MEMORY = 16, 512, 48
_LEARNING_RATE = 5e-3


def _orthogonal(matrix: Array) -> Array:
    """With its singular values near 1, by the Newton-Schulz steps of Muon (Jordan et al. 2024)."""
    x = matrix / (jnp.linalg.norm(matrix) + 1e-12)
    for _ in range(4):
        square = x @ x.T
        x = 3.4445 * x + (2.0315 * square @ square - 4.775 * square) @ x
    return x


def _optimiser(rate: Any) -> optax.GradientTransformation:
    """Adam, but the large network's matrices take steps of one size in all their directions."""
    even = optax.stateless_with_tree_map(lambda step, _: 2.5 * _orthogonal(step))
    kinds = {
        True: optax.chain(optax.trace(0.9, nesterov=True), even),
        False: optax.scale_by_adam(b2=0.99),
    }
    by_kind = optax.multi_transform(kinds, lambda net: {name: "weights" in name for name in net})
    return optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(3.0), by_kind, optax.scale(-rate)
    )


def _descend(flow: Flow, state: Any, rate: Array, batches: Any) -> tuple[Network, Any]:
    def loss(network: Network, batch: tuple[Array, Array]) -> Array:
        fixed = {name: flow.network[name] for name in ("mean", "spread")}
        trial = replace(flow, network=network | fixed)
        return -trial.log_density(trial.read(batch[0]), batch[1]).mean()

    def step(carried: Any, batch: tuple[Array, Array]) -> tuple[Any, None]:
        network, state = carried
        slope = jax.grad(loss)(network, batch)
        move, state = _optimiser(rate).update(slope, state)
        return (optax.apply_updates(network, move), state), None

    return jax.lax.scan(step, (flow.network, state), batches)[0]


def _batches(memory: Sequence[Examples], rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Features and scores for each step."""
    known = Examples._make(map(np.concatenate, zip(*memory, strict=True)))
    rows = rng.choice(
        len(known.surprise), (_STEPS, _BATCH), p=known.surprise / known.surprise.sum()
    )
    return known.features[rows], known.scores[rows]


def train(
    process: Declared, model: Model, generations: int, network: Network | None = None
) -> Network:
    """From nothing, or onwards from ``network``. It is in half precision, as it is stored."""
    # One network serves every seed and effort.
    model = replace(model, config=replace(model.config, integration=Integration()))
    rng, state = np.random.default_rng(0), None
    memory: list[Examples] = []
    title = f"learning proposals for {process.reaction.name}"
    with jax.enable_x64(False), stage(title, generations) as advance_fn:
        for number in range(generations):
            flow, examples = draw_examples(process, model, network, rng)
            # Early examples are outdated sooner.
            memory = [*memory, examples][-min(1 + number // 3, _MEMORY) :]
            rising, falling = (1 + number) / 4, 1.5 * (1 - number / generations)
            rate = np.float32(_LEARNING_RATE * min(rising, 1, falling))
            state = state or _optimiser(rate).init(flow.network)
            network, state = compiled(_descend)(flow, state, rate, _batches(memory, rng))
            network = jax.device_get(network)
            advance_fn(1)
    assert network is not None
    return {name: array.astype(np.float16) for name, array in network.items()}
