"""Errors that hold even if the model is wrong, or the weights depend on the event.

The likelihood's own covariance is C = (H + priors)^-1, with H minus the second derivatives of
ln L. It assumes that the scores s = d ln P / dx of the events scatter as H says. Their actual
scatter is J = sum of w^2 s s^T, and the estimate's covariance is the sandwich

    C (J + priors) C = C + C (J - H) C.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.inference.fractions import Batch

#: J from a handful of events is mostly noise, and on average too small. So the model's H is given
#: the say of this many events, and the correction is multiplied by n / (n + this).
_MODEL_EVENTS = 25


def trust(events: Any) -> Any:
    """How much of the correction is applied."""
    return events / (events + _MODEL_EVENTS)


def event_scores(logs: Array, batch: Batch, slopes: Array) -> Array:
    """(events, dimensions), from ln P at the nodes and d(node weight)/dx (channels, nodes, dim).

    ln P has each node's own best fractions, so the scores allow for those being fitted.
    """
    each = [jnp.matmul(logs, own, precision="highest") for own in slopes]
    return sum(member[:, None] * scores for member, scores in zip(batch.member, each, strict=True))  # type: ignore[return-value]


def scatter(scores: Array, weight: Array, mean: Array, total_weight: Any) -> Array:
    """J about the mean score.

    The fit leans towards each event by its share h of the weight, which hides that much of its
    score. Dividing by 1 - h restores it, as in a jackknife.
    """
    share = jnp.minimum(jnp.abs(weight) / total_weight, 0.5)
    moves = (weight / (1 - share))[:, None] * (scores - mean[None])
    return jnp.matmul(moves.T, moves, precision="highest")


def sandwich(covariance: Array, information: Array, scattered: Array, events: Any) -> Array:
    """C + C (J - H) C, with the correction weighted by ``trust``. What is fixed keeps no error."""
    errors = jnp.sqrt(jnp.diag(covariance))
    scale = errors[:, None] * errors[None]
    values, vectors = jnp.linalg.eigh(covariance / jnp.where(scale > 0, scale, 1))
    root = (vectors * jnp.sqrt(jnp.maximum(values, 0))[None]) @ vectors.T
    values, vectors = jnp.linalg.eigh(root @ ((scattered - information) * scale) @ root)
    # J is not negative, so only a likelihood far from Gaussian can give an eigenvalue below -1.
    factors = 1 + trust(events) * jnp.maximum(values, -1)
    return root @ (vectors * factors[None]) @ vectors.T @ root * scale
