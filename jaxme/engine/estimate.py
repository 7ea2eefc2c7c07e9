"""An event's result and its error, from the points that give it.

The logarithm is concave, so noise lowers it on average. That differs from node to node, and would
not average out over events. The jackknife undoes it. With R replicas x of each slot, whose means m
add up to I, leaving one out changes I by the fraction d = (m - x) / ((R - 1) I), and

    ln I is raised by  -(R - 1) / R  x  sum over slots and replicas of ln(1 + d).

A slot that took part with the chance p could have been absent, which is d = -m / I with the weight
1 - p, and without its first order.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.engine.batch import Batch
from jaxme.engine.interpolation import PEDESTAL, Axes, interpolation_variance, on_grid
from jaxme.engine.kernel import REPLICAS
from jaxme.qmc.fusion import pin

#: What is left of I without one replica or slot counts as at least this, which bounds the lift.
_LEAST_REST = 0.05


class Estimate(NamedTuple):
    """One row per event, but for ``shares``. Errors are relative."""

    log_total: Array  # (events, first axis, second axis), or -inf if every node is empty
    shares: Array  # (slots, first axis, second axis): of the event's total
    error: Array  # Monte Carlo and interpolation, at the most probable grid point
    coarse: Array  # the interpolation's largest error where that matters; inf across an empty node


def estimate(axes: Axes, batch: Batch, replicas: Array) -> Estimate:
    """``replicas`` are independent estimates of shape (slots, nodes, nodes, replicas)."""
    replicas = pin(jnp.moveaxis(replicas, -1, 0))
    values = pin(jnp.asarray(sum(replicas)) / REPLICAS)
    total = pin(jnp.maximum(batch.by_event(values), 1e-35)[batch.owner])
    share, absent = values / total, (1 - batch.chance)[:, None, None]
    moves = pin((values[None] - replicas) / ((REPLICAS - 1) * total[None]))

    product = math.prod(jnp.maximum(1 + moves, _LEAST_REST))
    lift = -(REPLICAS - 1) / REPLICAS * jnp.log(product)
    lift -= absent * (jnp.log(jnp.maximum(1 - share, _LEAST_REST)) + share)
    lifted = pin(values * pin(jnp.exp(batch.by_event(pin(lift))))[batch.owner])
    found = pin(on_grid(axes, batch, lifted))

    flat = found.log_total.reshape(len(batch.events), -1)
    peak = flat.argmax(axis=1)
    i, j = jnp.unravel_index(peak[batch.owner], found.log_total.shape[1:])
    # These are each slot's own relative errors, whose squares add up to its variance.
    deviations = pin(moves * (math.sqrt((REPLICAS - 1) / REPLICAS) / (share + PEDESTAL))[None])
    at_peak = pin(axes[0].spread[i][:, :, None] * axes[1].spread[j][:, None])
    own = ((deviations * at_peak[None]).sum(axis=(2, 3)) ** 2).sum(axis=0)
    part = found.shares[jnp.arange(len(i)), i, j]
    variance = batch.by_event(own * (part + PEDESTAL) ** 2 + absent[:, 0, 0] * part**2)

    missing, worst = interpolation_variance(axes, batch, values, found, deviations)
    variance += missing.reshape(flat.shape)[jnp.arange(len(peak)), peak]
    return Estimate(found.log_total, found.shares, jnp.sqrt(variance), jnp.sqrt(worst))
