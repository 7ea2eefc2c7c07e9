"""From a target likelihood to values, errors and a verdict on them."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.compiled import compiled
from jaxme.inference import sandwich
from jaxme.inference.constraints import LABELS, Constraints
from jaxme.inference.fractions import Batch, Terms, event_logs, fraction_scores, products
from jaxme.inference.interpolation_error import slope_errors
from jaxme.inference.local import Local, around
from jaxme.inference.projection import EDGE, Posterior, near_peak, project
from jaxme.inference.sample import Sample, Surfaces
from jaxme.inference.space import Space
from jaxme.inference.target import Target
from jaxme.settings.parameters import SHOWER_PARAMETERS

#: An interpolation that may move a result by this share of its error draws a warning.
_COARSE = 0.25
#: A likelihood is cut off if an end of the grid has this share of its peak, although its width is
#: less than this share of the grid's.
_CUT_HEIGHT, _CUT_WIDTH = 0.5, 1 / 12

_project = compiled(project)
_sandwich = compiled(sandwich.sandwich)
_near_peak = compiled(near_peak)


class Estimate(NamedTuple):
    """Vectors and matrices run over (m_t, k, parameters)."""

    posterior: Posterior
    covariance: np.ndarray  # the sandwich
    information: np.ndarray  # (channels, dimensions, dimensions)
    fractions: np.ndarray  # (channels, processes)
    signal_fraction: float
    signal_fraction_error: float
    interpolation_error: np.ndarray
    converged: bool
    warnings: list[str]


@compiled
def _scatter(
    fractions: Array, slopes: Array, included: Array, mean: Array, total: Array, batch: Batch
) -> Array:
    scores = sandwich.event_scores(event_logs(fractions, batch), batch, slopes)
    return sandwich.scatter(scores, batch.weight * (included @ batch.member), mean, total)


@compiled
def _fraction_sums(fractions: Array, nodes: Array, batch: Batch) -> tuple[Array, Array]:
    """H and J of the fractions, as (channels, i, j, nodes), at a few nodes."""
    shares = tuple(share[:, nodes] for share in batch.terms.shares)
    scores = fraction_scores(fractions[:, :, nodes], batch._replace(terms=Terms(shares, None)))
    return products(batch, batch.weight, scores), products(batch, batch.weight**2, scores)


def estimate(
    sample: Sample, surfaces: Surfaces, target: Target, constraints: Constraints
) -> Estimate:
    """Two more passes over the events."""
    space = target.space
    bounds = constraints.bounds(space.names, space.ranges)
    posterior = jax.device_get(_project(space, target.values, bounds))
    x = np.asarray(posterior.mean)
    values = target.included[:, None] * surfaces.values
    local, by_truth = around(surfaces.space, values, target.maps.seen(x)), target.maps.slopes
    information = by_truth.mT @ local.information @ by_truth
    local = local._replace(slopes=local.slopes @ by_truth, information=information)
    weight = sample.scale * target.included @ sample.sums
    mean_score = np.einsum("cn,cnd->d", values, local.slopes) / weight
    scattered = sample.total(
        _scatter, surfaces.fractions, local.slopes, target.included, mean_score, abs(weight)
    )
    events = target.included @ sample.counts
    covariance = np.asarray(
        _sandwich(posterior.covariance, local.information.sum(axis=0), scattered, events)
    )
    shifts = np.zeros_like(covariance)  # of each result (row), by the error of each axis (column)
    for channel in np.flatnonzero(target.included):
        errors = slope_errors(
            surfaces.space, surfaces.values[channel], target.maps.seen(x)[channel]
        )
        shifts += np.abs(posterior.covariance @ by_truth[channel].T @ errors)
    failures = list(_failures(surfaces, target, posterior))
    warnings = [*failures, *_edges(space, posterior), *_coarse(space, shifts, covariance)]
    return Estimate(
        posterior,
        covariance,
        np.asarray(local.information),
        *_fractions(sample, surfaces, target, local, covariance),
        interpolation_error=np.linalg.norm(shifts, axis=1),
        converged=not failures,
        warnings=warnings,
    )


def _fractions(
    sample: Sample, surfaces: Surfaces, target: Target, local: Local, covariance: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Each channel's fractions, and the signal's over all of them with its error.

    That error has the sandwich at fixed x, and what the error of x adds through df/dx.
    """
    fractions = np.clip(np.einsum("cpn,cn->cp", surfaces.fractions, local.weights), 0, 1)
    fractions /= fractions.sum(axis=1, keepdims=True)
    shares = target.included * sample.sums / (target.included @ sample.sums)
    if len(sample.processes) == 1:
        return fractions, 1.0, 0.0
    slope = np.einsum("c,cn,cnd->d", shares, surfaces.fractions[:, 0], local.slopes)
    variance = slope @ covariance @ slope
    nearest = local.weights.argmax(axis=1)
    curvature, scattered = sample.total(_fraction_sums, surfaces.fractions, nearest)
    for channel, share in enumerate(shares):
        # The first fraction is one minus the others. None can scatter by more than 1/2.
        lever = np.linalg.pinv(curvature[channel, ..., channel]).sum(axis=0)
        variance += share**2 * min(lever @ scattered[channel, ..., channel] @ lever, 0.25)
    return fractions, float(shares @ fractions[:, 0]), float(np.sqrt(variance))


def _failures(surfaces: Surfaces, target: Target, posterior: Posterior) -> Iterator[str]:
    points = target.maps.seen(np.asarray(posterior.mean))
    doubtful = (
        surfaces.doubtful[channel] & _near_peak(surfaces.space, posterior, points[channel])
        for channel in np.flatnonzero(target.included)
    )
    if any(map(jnp.any, doubtful)):
        yield (
            "the fit did not converge: near the peak, the fractions have no proper maximum. "
            "Negative event weights do that when they outweigh the positive ones somewhere, which "
            "more events cure. The values and errors cannot be trusted"
        )
    widths = np.sqrt(np.diag(posterior.covariance)) / np.ptp(target.space.ranges, axis=1).clip(1e-9)
    for name, height, width in zip(LABELS.values(), posterior.edges, widths, strict=False):
        if height > _CUT_HEIGHT and width < _CUT_WIDTH:
            yield f"the fit did not converge: its peak in {name} lies at or beyond the grid's edge"
    if not posterior.settled or not np.isfinite(posterior.covariance).all():
        yield "the fit did not converge in the further parameters; fix some, or give them priors"


def _edges(space: Space, posterior: Posterior) -> Iterator[str]:
    for name, height, (low, high) in zip(space.names, posterior.edges, space.ranges, strict=True):
        if height > EDGE and name in LABELS:
            yield (
                f"the likelihood reaches the edge of the grid in {LABELS[name]} ({height:.0%} of "
                f"its peak), so the mean and error are truncated; widen or move grid.{name}"
            )
        elif height > EDGE:
            yield (
                f"the likelihood reaches the edge of the range of {name}, {low:.4g} to {high:.4g} "
                f"({height:.0%} of its peak), so its value and error are truncated. Give it a "
                "prior, more events, or a wider range with jaxme.Parameter"
            )


def _coarse(space: Space, shifts: np.ndarray, covariance: np.ndarray) -> Iterator[str]:
    """Nobody measures the shower parameters, so only what they do to the others counts."""
    errors = np.sqrt(np.diag(covariance)) * ~np.isin(space.names, SHOWER_PARAMETERS)
    relative = shifts / np.where(errors > 0, errors, np.inf)[:, None]
    for axis, name in enumerate(space.names):
        if (column := relative[:, axis]).max() > _COARSE:
            worst = space.names[column.argmax()]
            remedy = f"finer steps in grid.{name}" if name in LABELS else f"more nodes for {name}"
            curve = "spline through the grid" if name in LABELS else "polynomial through the nodes"
            yield (
                f"the {curve} is too coarse in {LABELS.get(name, name)}: it may "
                f"move {LABELS.get(worst, worst)} by about {shifts[column.argmax(), axis]:.2g}, "
                f"which is {column.max():.1f} of its error. Use {remedy}"
            )
