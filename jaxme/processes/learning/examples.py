"""Assignments with points that follow their integrands, for a proposal's network to learn from."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxme.detector.model import Model
from jaxme.engine.batch import padded_rows
from jaxme.engine.compiled import compiled
from jaxme.engine.flow import Flow, make_flow, new_network
from jaxme.engine.kernel import Task, block_points, lanes_for
from jaxme.engine.lottery import chances_of
from jaxme.engine.problem import Network, Slots
from jaxme.engine.queue import side_by_side
from jaxme.processes.declared import Declared
from jaxme.processes.learning.lessons import lesson
from jaxme.processes.production import on_device
from jaxme.processes.sampling import LEVERS, ProcessIntegrand, Sampling
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix

#: In a generation: new events, the assignments that are picked, and their blocks of points
_EVENTS, _SLOTS, _BLOCKS = 256, 1024, 3
#: Of an assignment's points, so many are kept, by their weights.
_KEPT = 8
#: A point that outweighs all others has found a neglected peak. It counts up to this many times.
_MOST_SURPRISE = 12
#: Slots in one call
_AT_ONCE = 256


class Examples(NamedTuple):
    """One row per assignment."""

    features: np.ndarray
    scores: np.ndarray  # (variables, points): those of ``Points``, of equal weight
    surprise: np.ndarray  # its sum of weights, over that without the heaviest


def nodes_of(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The ends of both axes, and their middles."""
    masses, scales = model.config.grid.mt_values, model.config.grid.kjes_values
    return np.linspace(masses[0], masses[-1], 3), np.linspace(scales[0], scales[-1], 3)


def _read(integrand: ProcessIntegrand, shared: Any, data: Any) -> tuple[Any, Array]:
    """The slots' prepared data, and their features."""
    data = pin(jax.vmap(lambda row: integrand.prepare(shared, row))(data))
    return data, pin(jax.vmap(lambda row: integrand.features(shared, row))(data))


def _evaluate(
    integrand: ProcessIntegrand, shared: Any, flow: Flow, data: Any, keys: Array, blocks: Array
) -> tuple[Array, Array, Array]:
    """The slots' features, and for one block of each its scores and the values at the nodes."""
    data, features = _read(integrand, shared, data)

    def step(rows: tuple[Task, Array]) -> tuple[Array, Array]:
        points = block_points(flow, *rows)
        values_fn = side_by_side(lambda row, x, volume: integrand(shared, {}, row, x, volume))
        return points.scores, values_fn(rows[0].data, points.values, points.volume)

    lanes = min(lanes_for(flow), len(keys))
    rows = Task(data, flow.broadened(flow.read(features)), keys), blocks
    found = jax.lax.map(step, jax.tree.map(lambda a: a.reshape(-1, lanes, *a.shape[1:]), rows))
    scores, values = (a.reshape(-1, *a.shape[2:]) for a in found)
    return features, scores, values


def sampled(
    given: tuple[ProcessIntegrand, Any, Flow], slots: Slots, rows: np.ndarray, blocks: int
) -> tuple[np.ndarray, ...]:
    """``_evaluate`` for so many blocks of these slots, which are joined along their points."""
    count, places, parts = len(rows) * blocks, np.repeat(rows, blocks), []
    keys = mix(slots.key[places], blocks, np.arange(count) // blocks)
    numbers = (np.arange(count) % blocks).astype(np.uint32)
    for start in range(0, count, _AT_ONCE):
        some = np.arange(start, min(start + _AT_ONCE, count))
        data = padded_rows(slots.data, places[some], _AT_ONCE, "float32")
        own = padded_rows((keys, numbers), some, _AT_ONCE, "float32")
        parts.append(compiled(_evaluate, "integrand")(*given, data, *own))
    features, *by_point = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))
    joined = (np.concatenate([a[i::blocks] for i in range(blocks)], axis=-1) for a in by_point)
    return features[::blocks], *joined


def _weights(values: np.ndarray, nodes: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """t / q from (slots, masses, scales, points): what a point adds to the noise in a fit.

    A node that is far below the slot's highest counts for less.
    """
    means = values.mean(axis=-1, keepdims=True)
    moves = values / (means + 0.25 * means.max(axis=(1, 2), keepdims=True) + 1e-300)
    squares = (moves**2).mean(axis=(1, 2))
    for axis, (lever, x) in enumerate(zip(LEVERS, nodes, strict=True), 1):
        steps = np.diff(moves, axis=axis) * 0.5 * lever / max(math.log(x[1] / x[0]), 0.02)
        squares += (steps**2).mean(axis=(1, 2))
    return np.sqrt(squares)


def _features(integrand: ProcessIntegrand, shared: Any, slots: Slots) -> np.ndarray:
    data = padded_rows(slots.data, np.arange(len(slots.owner)), len(slots.owner), "float32")
    return np.asarray(compiled(_read, "integrand")(integrand, shared, data)[1])


def draw_examples(
    process: Declared, model: Model, network: Network | None, rng: np.random.Generator
) -> tuple[Flow, Examples]:
    """From new events, with the network as it stands. None starts a new one."""
    model, events = lesson(process.reaction, model, _EVENTS, rng)
    masses, scales = nodes_of(model)
    assert isinstance(process.integrator, Sampling)
    slots = process.integrator.slots(process, model, events)
    integrand = ProcessIntegrand(process)
    shared = on_device(model, process.tabulate, masses, scales, np.float32)
    variables = process.variables(model, masses)
    if network is None:
        network = new_network(_features(integrand, shared, slots), len(variables), rng)
    flow = jax.device_put(make_flow(network, variables, "float32"))

    # Assignments are picked by a power of their share, so that the lesser ones are learned too.
    _, _, values = sampled((integrand, shared, flow), slots, np.arange(len(slots.owner)), 1)
    size = np.nan_to_num(values.astype(float).mean(axis=(1, 2, 3)))
    size *= slots.factor * chances_of(slots)
    share = size / (np.bincount(slots.owner, size)[slots.owner] + 1e-300)
    odds = (share**0.6 + 0.003) / np.sqrt(chances_of(slots))
    rows = np.searchsorted(np.cumsum(odds), (np.arange(_SLOTS) + 0.5) / _SLOTS * odds.sum())

    features, scores, values = sampled((integrand, shared, flow), slots, rows, _BLOCKS)
    w = _weights(np.nan_to_num(values.astype(float), posinf=0), (masses, scales))
    return flow, _resampled(features, scores, w, rng)


def _resampled(
    features: np.ndarray, scores: np.ndarray, w: np.ndarray, rng: np.random.Generator
) -> Examples:
    """A systematic sample of each assignment's points, by their weights ``w``."""
    running = np.cumsum(w, axis=1)
    levels = (np.arange(_KEPT) + rng.random((_SLOTS, 1))) / _KEPT * running[:, -1:]
    kept = (running[:, None, :-1] <= levels[..., None]).sum(axis=-1)
    usable = running[:, -1] > 0
    surprise = running[:, -1] / (running[:, -1] - w.max(axis=1) * (1 - 1 / _MOST_SURPRISE) + 1e-300)
    scores = np.take_along_axis(scores, kept[:, None], axis=2)
    return Examples(features[usable], scores[usable], surprise[usable])
