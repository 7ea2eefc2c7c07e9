"""Proposals that adapt to one slot, where no network has been trained.

A proposal is one histogram per variable, joined by a copula. Uniform numbers u give the scores
y = L logit(u), with L L^T a correlation matrix. Each variable is then its histogram's quantile at
sigmoid(y). Logistic scores have heavier tails than normal ones, which forgives a wrong L.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.problem import Points, Variable
from jaxme.engine.queue import replace_rows, side_by_side
from jaxme.qmc.fusion import fold, pin
from jaxme.qmc.maps import centres, map_tails, unit_map
from jaxme.qmc.sums import histograms

CELLS = 128
BINS = 64
#: The effective sample sizes at which a histogram and the correlations take half of their step.
_HALF_TRUST, _HALF_TRUST_CORRELATION = 12, 40
#: The longest step, which leaves some of the old proposal as a floor.
_FULL_TRUST = 0.9
#: Correlations are kept this much weaker than seen, so that no corner is left without points.
_CAUTION = 0.9
#: Even a CPU adapts this many slots side by side, which shares the reading of the smoothing.
_LEAST_LANES = 8


class Space(NamedTuple):
    """The variables, as arrays with one row each."""

    low: Array
    high: Array
    centres: Array  # (variables, CELLS)
    smoothing: Array  # (variables, CELLS, CELLS), symmetric

    @property
    def block(self) -> int:
        return 256

    def draw(self, proposals: "Proposal", u: Array) -> Points:
        """The points for uniform numbers of shape (slots, variables, points)."""
        return side_by_side(partial(_draw, self))(proposals, u)


class Proposal(NamedTuple):
    """One slot's."""

    mass: Array  # (variables, CELLS): each cell's probability
    maps: Array  # (variables, BINS + 1): the same as quantiles of the unit interval
    mixing: Array  # (variables, variables): L, lower triangular with rows of unit length
    idle: Array  # (variables,): those that nothing depends on. They would only learn noise.


class Experience(NamedTuple):
    """Sums over points of their weight w: how much each matters, over its density."""

    seen: Array  # (variables, CELLS): of w, in each cell
    moments: Array  # (1 + variables, 1 + variables): of w a a^T, with a = (1, scores)
    squares: Array  # of w^2


def make_space(variables: Sequence[Variable], dtype: str) -> Space:
    """Even cells over each variable's range, and a Gaussian of its bandwidth between any two."""
    low, high, bandwidth, periodic = np.array([each[1:] for each in variables], float).T
    places = centres(np.linspace(0, 1, CELLS + 1))
    gap = np.abs(places[:, None] - places)
    distance = np.where(periodic[:, None, None], np.minimum(gap, 1 - gap), gap)
    widths = distance * ((high - low) / np.maximum(bandwidth, 1e-30))[:, None, None]
    smoothing = np.exp(-0.5 * np.minimum(widths, 4) ** 2) * (widths < 4)
    arrays = low, high, low[:, None] + (high - low)[:, None] * places, smoothing
    return Space._make(array.astype(dtype) for array in arrays)


def normalised(mass: Array) -> Array:
    return mass / mass.sum(axis=-1, keepdims=True)


def make_proposal(mass: Array, correlation: Array, idle: Array) -> Proposal:
    """From positive cell contents. The floor keeps every cell within reach of float32."""
    mass = pin(normalised(jnp.where(idle[:, None], 1, mass)) + 1e-9)
    return Proposal(mass, unit_map(mass, BINS), _cholesky(correlation), idle)


def _cholesky(matrix: Array) -> Array:
    """L with L L^T = matrix, column by column, since LAPACK is slow to load and to call."""
    columns = []
    for i in range(len(matrix)):
        column = jnp.where(np.arange(len(matrix)) >= i, matrix[i] / jnp.sqrt(matrix[i, i]), 0)
        matrix = matrix - column[:, None] * column[None]
        columns.append(column)
    return jnp.stack(columns, axis=1)


def _draw(space: Space, proposal: Proposal, u: Array) -> Points:
    """One slot's.

    With v = sigmoid(y), the volume is det L times the product of x'(v) v (1 - v) / (u (1 - u)).
    """
    logits = pin(jnp.log(u / (1 - u)))
    terms = [proposal.mixing[:, i, None] * logits[None, i] for i in range(len(u))]
    scores = pin(sum(terms[1:], terms[0]))
    odds = jnp.exp(-jnp.abs(scores))
    tail = pin(odds / (1 + odds))
    places, slopes = map_tails(proposal.maps, tail, scores < 0)
    span = space.high - space.low
    stretch = (span * jnp.diagonal(proposal.mixing))[:, None]
    factors = pin(stretch * slopes * (tail * (1 - tail)) / (u * (1 - u)))
    values = space.low[:, None] + span[:, None] * pin(places)
    return Points(pin(values), pin(jnp.asarray(math.prod(factors))), scores)


def observe(space: Space, points: Points, weight: Array) -> Experience:
    """What one slot's points teach."""
    places = (points.values - space.low[:, None]) * pin(CELLS / (space.high - space.low))[:, None]
    cell = jnp.clip(places, 0, CELLS - 1).astype(jnp.uint32)
    terms = pin(jnp.concatenate([jnp.ones_like(weight)[None], points.scores]))
    moments = fold(fold(pin(terms * weight[None])[:, None] * terms[None], 64), 8).sum(axis=-1)
    return Experience(histograms(cell, weight, CELLS), moments, (weight**2).sum())


def adapt(space: Space, old: Proposal, experience: Experience) -> Proposal:
    """Move a proposal towards the weighted points.

    The *ratio* of the new histogram to the old is smoothed, which keeps a narrow peak sharp. The
    step shrinks with the effective sample size, so that one heavy point cannot capture a proposal.
    """
    usable = jnp.isfinite(experience.squares) & (experience.squares > 0)
    total = jnp.where(usable, experience.moments[0, 0], 1)
    size = jnp.where(usable, total / experience.squares * total, 0)

    both = jnp.stack([jnp.where(usable, experience.seen / total, old.mass), old.mass], axis=1)
    smooth = jnp.matmul(both, space.smoothing, precision="highest")
    wanted = normalised(old.mass * smooth[:, 0] / smooth[:, 1])
    mass = old.mass + _FULL_TRUST * size / (size + _HALF_TRUST) * (wanted - old.mass)

    moments = jnp.where(usable, experience.moments / total, 0)
    identity = jnp.eye(len(old.mass), dtype=mass.dtype)
    # The ridge keeps the matrix positive when a few points have all the weight.
    covariance = moments[1:, 1:] - moments[0, 1:, None] * moments[0, None, 1:] + 0.01 * identity
    spread = jnp.sqrt(jnp.diagonal(covariance))
    seen = identity + _CAUTION * (covariance / (spread[:, None] * spread[None]) - identity)
    seen = jnp.where(old.idle[:, None] | old.idle[None], identity, seen)
    before = (old.mixing[:, None] * old.mixing[None]).sum(axis=-1)
    correlation = before + size / (size + _HALF_TRUST_CORRELATION) * (seen - before)
    return make_proposal(mass, correlation, old.idle)


def first_proposals(guesses: Array) -> tuple[Proposal, Experience]:
    """From guesses of shape (slots, variables, cells), with no correlation and no experience.

    They lack their maps until ``adapted`` has seen them.
    """
    size, variables = guesses.shape[:2]

    def zeros(*shape: int) -> Array:
        return jnp.zeros((size, *shape), guesses.dtype)

    idle = (guesses == 0).all(axis=2)
    mass = normalised(jnp.where(idle[..., None], 1, guesses)) + 1e-9
    mixing = zeros(variables, variables) + np.eye(variables, dtype=guesses.dtype)[None]
    nothing = Experience(zeros(variables, CELLS), zeros(1 + variables, 1 + variables), zeros())
    return Proposal(mass, zeros(variables, BINS + 1), mixing, idle), nothing


def adapted(
    lanes: int, space: Space, rows: tuple[Proposal, Experience], chosen: Array
) -> tuple[Proposal, Experience]:
    """Learn the chosen slots' proposals from their experience, which is then used up."""

    def learn(row: tuple[Proposal, Experience]) -> tuple[Proposal, Experience]:
        return adapt(space, *row), jax.tree.map(jnp.zeros_like, row[1])

    proposals, experience = replace_rows(learn, max(lanes, _LEAST_LANES), rows, chosen)
    return proposals, experience
