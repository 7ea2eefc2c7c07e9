"""ln L = sum of w ln (sum of f_j P_j), and its maximum over each channel's fractions f.

Every hypothesis is done at once: the last axis of each array runs over the *nodes*, which are all
combinations of a variation of the parameters, a mass and a jet energy scale.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.processes.weights import Weights, log_probability
from jaxme.qmc.fusion import pin

MAX_STEPS = 200
# No share or fraction is ever quite zero, so that ln L and its slopes stay finite.
_LEAST_SHARE = 1e-15
# The least that one step may leave of a fraction. An event of negative weight makes ln L rise to a
# false maximum where a fraction is zero, so with any such event the steps must not leap there.
_SHRINK = 1e-3
_SIGNED_SHRINK = 0.5


class Terms(NamedTuple):
    """As (events, nodes): each process's share of the sum of all P_j, and ln of that sum."""

    shares: tuple[Any, ...]  # empty for a single process
    log_sum: Any


class Batch(NamedTuple):
    """Events in a fit."""

    terms: Terms
    weight: Any  # (events,)
    member: Any  # (channels, events): 1 for each event's channel, and otherwise 0


def make_terms(logs: Sequence[np.ndarray]) -> Terms:
    """From each process's ln P, as arrays that broadcast together with events on the first axis.

    Each event's largest value is taken off its logarithm, which shifts ln L by a constant.
    """
    shape = np.broadcast_shapes(*(each.shape for each in logs))
    flat = (shape[0], int(np.prod(shape[1:])))
    others = tuple(range(1, len(shape)))
    top = reduce(np.maximum, [each.max(axis=others, keepdims=True) for each in logs])
    if len(logs) == 1:
        return Terms((), (logs[0] - top).reshape(flat))
    densities = [np.exp(each - top) for each in logs]
    total = np.maximum(reduce(np.add, densities), 1e-300)
    shares = (np.maximum(density / total, _LEAST_SHARE).reshape(flat) for density in densities)
    return Terms(tuple(shares), np.log(total).reshape(flat))


def usable_terms(weights: Weights) -> tuple[np.ndarray, Terms]:
    """Which events have a finite, positive probability at every node, and their terms."""
    logs = [log_probability(weights, process) for process in weights.processes]
    usable = np.isfinite(reduce(np.maximum, logs)).all(axis=(1, 2, 3))
    return usable, make_terms([each[usable] for each in logs])


def _log_mixture(fractions: Array, batch: Batch) -> Array:
    """ln (sum of f_j share_j) as (events, nodes), for fractions (channels, processes, nodes)."""
    total: Any = 0
    for process, share in enumerate(batch.terms.shares):
        own = fractions[0, process][None]
        for channel in range(1, len(fractions)):
            own = jnp.where(batch.member[channel][:, None] > 0, fractions[channel, process], own)
        total += own * share
    return jnp.log(total)


def event_logs(fractions: Array, batch: Batch) -> Array:
    """Each event's ln P at every node."""
    if not batch.terms.shares:
        return batch.terms.log_sum
    return batch.terms.log_sum + _log_mixture(fractions, batch)


def channel_sums(batch: Batch, weight: Array, values: Array) -> Array:
    """The weighted sums of (events, nodes) as (channels, nodes)."""
    return jnp.matmul(batch.member * weight[None], pin(values), precision="highest")


def fraction_scores(fractions: Array, batch: Batch) -> list[Array]:
    """d ln P / d f_j for each process but the first, which makes up the rest, by autodiff."""
    scores = []
    for process in range(1, fractions.shape[1]):
        direction = jnp.zeros_like(fractions).at[:, process].set(1).at[:, 0].set(-1)
        scores.append(jax.jvp(lambda f: _log_mixture(f, batch), (fractions,), (direction,))[1])
    return scores


def products(batch: Batch, weight: Array, scores: Sequence[Array]) -> Array:
    """The weighted sums of score_i score_j, as (channels, i, j, nodes)."""
    rows = [[channel_sums(batch, weight, one * other) for other in scores] for one in scores]
    return jnp.stack([jnp.stack(row, axis=1) for row in rows], axis=1)


def derivatives(fractions: Array, batch: Batch) -> tuple[Array, Array]:
    """The slopes of ln L as (channels, j, nodes), and its curvature from the positive weights.

    P is linear in f, so minus the second derivative of ln P is the product of two first ones.
    Leaving out the negative weights shortens the steps, so that none passes over a maximum.
    """
    scores = fraction_scores(fractions, batch)
    slopes = jnp.stack([channel_sums(batch, batch.weight, score) for score in scores], axis=1)
    return slopes, products(batch, jnp.maximum(batch.weight, 0), scores)


class Search(NamedTuple):
    """Newton's method from inside the simplex, at every node at once."""

    fractions: Array  # (channels, processes, nodes)
    done: Array  # (channels, nodes)


def start_search(fractions: Any) -> Search:
    """Begin at these fractions. A single process has nothing to search for."""
    channels, processes, nodes = fractions.shape
    return Search(fractions, np.full((channels, nodes), processes == 1))  # type: ignore[arg-type]


def first_fractions(channels: int, processes: int, nodes: int) -> np.ndarray:
    """70% signal, and equal parts of the rest."""
    fractions = np.full((channels, processes, nodes), 0.3 / max(processes - 1, 1))
    fractions[:, 0] = 0.7 if processes > 1 else 1.0
    return fractions


def _newton_step(matrix: Array, slopes: Array, first_stiffness: Array) -> Array:
    """Solve (A + s 1 1^T) step = slopes, and put the first fraction's step, -sum(step), in front.

    A is (channels, i, j, nodes). As the first fraction vanishes, s grows until A would be lost in
    the sum, so the Sherman-Morrison formula keeps the two apart.
    """
    ones = jnp.ones_like(slopes)
    if slopes.shape[1] == 1:
        free, lever = slopes / matrix[:, 0], ones / matrix[:, 0]
    else:
        sides = jnp.moveaxis(jnp.stack([slopes, ones], axis=-1), 2, 1)
        solved = jnp.moveaxis(jnp.linalg.solve(jnp.moveaxis(matrix, 3, 1), sides), 1, 2)
        free, lever = solved[..., 0], solved[..., 1]
    total = free.sum(axis=1, keepdims=True) / (1 + first_stiffness * lever.sum(1, keepdims=True))
    others = total if slopes.shape[1] == 1 else free - lever * (first_stiffness * total)
    return jnp.concatenate([-total, others], axis=1)


def advance(search: Search, slopes: Array, curvature: Array, signed: Any) -> Search:
    """One step of Newton's method with affine scaling (Coleman and Li, 1996).

    Let g_j be the slope of ln L towards the corner of process j. At the maximum f_j g_j = 0 for
    every j, and Newton's method for those equations adds |g_j| / f_j to the curvature along f_j. A
    fraction whose maximum is at zero then falls quickly, yet never reaches it.
    """
    fractions = search.fractions
    towards = jnp.concatenate([jnp.zeros_like(slopes[:, :1]), slopes], axis=1)
    towards -= (fractions * towards).sum(axis=1, keepdims=True)
    stiffness = jnp.abs(towards) / fractions
    identity = jnp.eye(slopes.shape[1], dtype=slopes.dtype)[None, :, :, None]
    # The small terms keep the matrix regular for a channel without events, or two equal processes.
    diagonal = stiffness[:, 1:, None] + 1e-6 * curvature + 1e-6
    step = _newton_step(curvature + identity * diagonal, slopes, stiffness[:, :1])
    gain = (step * towards).sum(axis=1)  # twice what ln L has still to gain
    done = search.done | (gain < (1e-10 if slopes.dtype == jnp.float64 else 1e-3))
    room = (1 - jnp.where(signed, _SIGNED_SHRINK, _SHRINK)) * fractions
    length = 1 / jnp.maximum((-step / room).max(axis=1, keepdims=True), 1)
    moved = jnp.maximum(fractions + length * step, _LEAST_SHARE)
    return Search(jnp.where(done[:, None], fractions, moved), done)


def maximise_fractions(batch: Batch, start: Array) -> Search:
    """The fractions that maximise ln L at each node, for events held in memory."""
    if not batch.terms.shares:
        return start_search(start)
    signed = (batch.weight < 0).any()

    def step(state: tuple[Search, Any]) -> tuple[Search, Any]:
        search, count = state
        return advance(search, *derivatives(search.fractions, batch), signed), count + 1

    def unfinished(state: tuple[Search, Any]) -> Array:
        return ~state[0].done.all() & (state[1] < MAX_STEPS)

    return jax.lax.while_loop(unfinished, step, (start_search(start), 0))[0]


def signed_curvatures(fractions: Array, batch: Batch) -> Array:
    """The curvature from the positive weights and from the negative, as (2, channels, nodes)."""
    square = sum(score**2 for score in fraction_scores(fractions, batch))
    parts = (jnp.maximum(batch.weight, 0), jnp.maximum(-batch.weight, 0))
    return jnp.stack([channel_sums(batch, part, jnp.asarray(square)) for part in parts])


def untrustworthy(search: Search, curvatures: Array) -> Array:
    """Nodes where the search did not end, or ended at an edge that negative weights hold up."""
    at_edge = search.fractions.min(axis=1) < 1e-4
    return ~search.done | (at_edge & (curvatures[1] > 0.5 * curvatures[0]))
