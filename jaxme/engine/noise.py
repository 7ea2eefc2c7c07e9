"""How much each slot's noise matters, judged from its replicas.

A likelihood sees ln(I + R), where I is the event's integral and R its rival: whatever else could
explain the event. An error f of one slot moves that by d = f / (I + R). The slot's *variance* is

    the mean over the nodes of var(d) + a^2 var(dd / d ln x) + b^2 var(dd / d ln y),

where x and y are the two axes, and a and b their levers. Each node counts by the probability that
it is the true one. With no rival and no levers, this is the squared relative error.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.interpolation import RELEVANT
from jaxme.engine.kernel import REPLICAS, Emphasis
from jaxme.engine.queue import take
from jaxme.qmc.fusion import pin

#: An integral is treated as if it had at least this share against its rival. A pilot can be far
#: too low, and a user may fit without the rival.
LEAST_SHARE = 0.1
#: A node far below the peak counts this much all the same, since no model is exactly right.
_DOUBT = 0.1


class Stakes(NamedTuple):
    """What the noise is judged against."""

    rival: Array  # (events, second axis)
    areas: Array  # (first axis, second axis): the part of the grid that each node stands for
    first_slopes: Array  # (first axis - 1): the lever over the step to the next node, squared
    second_slopes: Array


class Noise(NamedTuple):
    """One row per slot."""

    variance: Array
    at_peak: Array  # var(d) alone, at the nodes where I + R is highest
    reach: Array  # the most that the slot might add to ln(I + R), at any node that matters


def make_stakes(
    rival: np.ndarray,
    nodes: tuple[np.ndarray, np.ndarray],
    levers: tuple[float, float],
    dtype: str,
) -> Stakes:
    """For these nodes of the two axes."""
    widths = [np.gradient(x) if len(x) > 1 else np.ones(1) for x in nodes]
    slopes = [(a / np.diff(np.log(x))) ** 2 for a, x in zip(levers, nodes, strict=True)]
    # A rival beyond float32 is limited by LEAST_SHARE anyway.
    arrays = np.minimum(rival, 1e37), np.outer(*widths), *slopes
    return Stakes._make(array.astype(dtype) for array in arrays)


def _variance(deviations: Array) -> Array:
    """Of the mean over the last axis."""
    squares = sum(deviations[..., i] ** 2 for i in range(REPLICAS))
    return pin(jnp.asarray(squares)) / (REPLICAS * (REPLICAS - 1))


def judge_noise(stakes: Stakes, batch: Batch, estimates: Array) -> tuple[Noise, Emphasis]:
    """From each replica's ``estimates``: the noise, and what the next points should attend to."""
    estimates = pin(estimates)
    values = pin(jnp.asarray(sum(estimates[..., i] for i in range(REPLICAS))) / REPLICAS)
    total = batch.by_event(values)
    # The rival is lowered as a whole, which keeps its shape along the second axis.
    most = total.max(axis=(1, 2)) * (1 / LEAST_SHARE - 1)
    strongest = jnp.maximum(stakes.rival.max(axis=1), jnp.maximum(most, 1e-35))
    rival = stakes.rival / strongest[:, None] * most[:, None]
    whole = pin(total + rival[:, None] + 1e-35)

    height = pin(whole / whole.max(axis=(1, 2), keepdims=True))
    chance = stakes.areas[None] * (height + _DOUBT * height / (height + RELEVANT))
    chance = pin(chance / chance.sum(axis=(1, 2), keepdims=True))
    down = (chance[:, 1:] + chance[:, :-1]) / 2 * stakes.first_slopes[None, :, None]
    across = (chance[:, :, 1:] + chance[:, :, :-1]) / 2 * stakes.second_slopes[None, None]

    peak = height**8 / (height**8).sum(axis=(1, 2), keepdims=True)
    by_event = pin((whole, height, chance, down, across, peak))
    whole, height, chance, down, across, peak = pin(take(by_event, batch.owner))

    moves = pin((estimates - values[..., None]) / whole[..., None])
    level = _variance(moves)
    variance = (
        (chance * level).sum(axis=(1, 2))
        + (down * _variance(jnp.diff(moves, axis=1))).sum(axis=(1, 2))
        + (across * _variance(jnp.diff(moves, axis=2))).sum(axis=(1, 2))
    )
    reach = (values / whole + 3 * jnp.sqrt(level)) * jnp.minimum(height / RELEVANT, 1)
    noise = Noise(
        variance=jnp.nan_to_num(variance, posinf=0),
        at_peak=jnp.nan_to_num((peak * level).sum(axis=(1, 2)), posinf=0),
        reach=jnp.nan_to_num(reach.max(axis=(1, 2))),
    )
    return noise, Emphasis(batch.factor[:, None, None] / whole, chance, down)
