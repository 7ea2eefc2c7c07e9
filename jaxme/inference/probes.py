"""Each event's probabilities at a few points between the nodes."""

from functools import reduce

import numpy as np

from jaxme.inference.space import Space, node_weights
from jaxme.processes.weights import Weights, log_probability

#: A density this far below an event's largest, in its logarithm, is as good as zero.
_DEPTH = 80.0
#: Events whose nodes are all in memory together
_AT_ONCE = 128


def log_probabilities_at(
    weights: Weights, space: Space, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which events a fit uses, and their ln P as (processes, events, points)."""
    nodes = np.array([node_weights(space, x, np).reshape(space.shape) for x in points])
    starts = range(0, max(len(weights), 1), _AT_ONCE)
    usable, logs = zip(*(_at(weights[i : i + _AT_ONCE], nodes) for i in starts), strict=True)
    return np.concatenate(usable), np.concatenate(logs, axis=1)


def _at(weights: Weights, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    logs = [log_probability(weights, process) for process in weights.processes]
    largest = reduce(np.maximum, logs)
    usable = np.isfinite(largest).all(axis=(1, 2, 3))
    floor = largest[usable].max(axis=(1, 2, 3), keepdims=True) - _DEPTH
    found = []
    for each in logs:
        own = nodes if each.shape[2] > 1 else nodes.sum(axis=2, keepdims=True)
        found.append(np.tensordot(np.maximum(each[usable], floor), own, ((1, 2, 3), (1, 2, 3))))
    return usable, np.array(found)
