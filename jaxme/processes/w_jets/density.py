"""P_bkg before normalisation, for every k from one set of matrix elements.

A round draws many final states, weighs them with a rough matrix element, and resamples a few of
them for the exact one. The result is an unbiased estimate whatever the rough one's quality.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine.interpolation import choose_axis
from jaxme.engine.queue import cast, compiled, current_platform
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.processes.model import Model
from jaxme.processes.views import Views
from jaxme.processes.w_jets.integrand import jet_transfers, met_factor, tag_weights
from jaxme.processes.w_jets.partons import (
    exact,
    resample,
    rough,
    tabulate_beams,
    to_picobarn,
)
from jaxme.processes.w_jets.proposal import PROPOSAL_DIMENSION, propose
from jaxme.qmc.chebyshev import Axis, contract
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points

_PROPOSALS = 4096
_SIZES = (640, 512, 64)  # matrix elements with one, two and three quark lines
# At this precision a view gets one round, or more while d ln P / dk is noisier than this.
_PRECISION, _SLOPE_NOISE, _MAX_BOOST = 0.02, 0.65, 8
_SALT = 0xB6D

# In ln k. The ratio of a varied density to the nominal one is far smoother than either.
_RATIO_SPACING = 0.11
# A variation may underflow where the nominal density nearly has.
_LEAST_RATIO = 1e-6


class Varied(NamedTuple):
    """Further parameter values, and the few values of k at which they are computed."""

    settings: Mapping[str, Any]  # each an array whose entry 0 is the nominal value
    kjes: Any


class Sums(NamedTuple):
    """What one round gives for a view."""

    total: Any  # (k,)
    varied: Any  # (1 + variations, nodes of k), or empty
    variance: Any  # of ln P at the middle k
    slope_variance: Any  # of d ln P / dk there
    met_factor: Any


class Densities(NamedTuple):
    """By view. One that the model cannot produce has -inf and an infinite error."""

    log_density: np.ndarray  # (views, k)
    error: np.ndarray  # relative, at the middle k
    log_ratios: np.ndarray  # (views, variations, k): of each varied density to the nominal one


def _terms(model: Model, beams: Array, kjes: Array, view: Views) -> Callable[..., Array]:
    """The terms [k, point] whose sum is proportional to the density, for any jet response and k."""
    u = owen_points(mix(view.key, 0), 0, PROPOSAL_DIMENSION, _PROPOSALS, kjes.dtype)
    partons, volume, guess = propose(model, view, kjes, u)
    odds = volume * guess * rough(model, beams, partons)
    # Sorted roughly by their slope in k, so that resampling and the Sobol points stratify it.
    order = jnp.argsort(sum(partons.jets.e / view.jet_energy[:, None]))
    offsets = owen_points(mix(view.key, 1), 0, len(_SIZES), 1, kjes.dtype)[:, 0]
    index, weight = resample(jnp.where(odds > 0, odds, 0)[order], _SIZES, offsets)
    partons, volume = jax.tree.map(lambda leaf: leaf[..., order[index]], (partons, volume))

    u = owen_points(mix(view.key, 2), 0, SAMPLED_DIMENSION, 2048, kjes.dtype)[:, : len(index)]
    value, flavours = exact(model, beams, partons, tag_weights(model, view), _SIZES, u)
    mu = jnp.where(weight > 0, weight * volume * value, 0)[None]
    return lambda response, scales: mu * jet_transfers(response, view, partons, flavours, scales)


def _round(model: Model, beams: Array, kjes: Array, varied: Varied, view: Views) -> Sums:
    terms_fn = _terms(model, beams, kjes, view)
    terms = terms_fn(model, kjes)
    middle = len(kjes) // 2
    total = terms.sum(axis=1)
    low, high = max(middle - 1, 0), min(middle + 1, len(kjes) - 1)
    below, level, above = (terms[i] / total[i] for i in (low, middle, high))
    shares = jnp.stack([level, (above - below) / jnp.maximum(kjes[high] - kjes[low], 1e-6)])
    # Neighbours share a stratum, so their difference measures the noise.
    variances = ((shares[:, ::2] - shares[:, 1::2]) ** 2).sum(axis=1)
    variances = jnp.where(total[middle] > 0, variances, 0)

    def varied_total(changes: Mapping[str, Array]) -> Array:
        return pin(terms_fn(model.at(changes), varied.kjes)).sum(axis=1)

    others = jax.vmap(varied_total)(varied.settings) if varied.settings else total[:0]
    return Sums(total, others, variances[0], variances[1], None)


def integrate_batch(
    model: Model, beams: Array, kjes: Array, varied: Varied, views: Views, side_by_side: bool
) -> Sums:
    """``_round`` for each view. A CPU is faster with one view at a time."""
    one = partial(_round, model, beams, kjes, varied)
    sums = jax.vmap(one)(views) if side_by_side else jax.lax.map(one, views)
    return sums._replace(met_factor=met_factor(model, views))


def _integrate(
    model: Model, varied: Varied, views: Views, rows: np.ndarray, rounds: np.ndarray
) -> Sums:
    """``integrate_batch`` for each (row, number of the round), in batches of one shape."""
    dtype = model.config.integration.dtype
    side_by_side = current_platform() != "cpu"
    size = 128 if side_by_side else 4
    kjes = np.array(model.config.grid.kjes_values, dtype)
    varied = jax.tree.map(lambda array: array.astype(dtype), varied)
    results = []
    with jax.enable_x64(dtype == "float64"):
        model = jax.device_put(model.for_kernel(dtype))
        beams = tabulate_beams(model)
        kernel = compiled(integrate_batch, "side_by_side")
        for start in range(0, len(rows), size):
            items = np.arange(start, start + size) % len(rows)
            batch = Views(*(cast(np.asarray(field)[rows[items]], dtype) for field in views))
            batch = batch._replace(key=mix(batch.key, rounds[items], _SALT))
            results.append(kernel(model, beams, kjes, varied, batch, side_by_side))
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[: len(rows)], *results)


def background_density(
    model: Model, views: Views, settings: Mapping[str, np.ndarray] | None = None
) -> Densities:
    """ln of dsigma/(dE dOmega)^5 in pb/GeV^5, and its changes at ``settings``.

    It is for the view's lepton flavour and charge and its pattern of tags, with the jets
    unordered, and is not divided by sigma_obs. Entry 0 of the settings is the nominal one.
    """
    scales = model.config.grid.kjes_values
    axis = choose_axis(scales, _RATIO_SPACING)
    varied = Varied(settings or {}, axis.nodes)
    rows = np.arange(len(views.key))
    if not len(rows):
        count = max(map(len, varied.settings.values()), default=1) - 1
        return Densities(np.zeros((0, len(scales))), np.zeros(0), np.zeros((0, count, len(scales))))
    sums = _integrate(model, varied, views, rows, np.zeros_like(rows))
    middle = len(scales) // 2
    boost = np.clip(np.nan_to_num(sums.slope_variance) / _SLOPE_NOISE**2, 1, _MAX_BOOST)
    rounds = np.ceil(boost * _PRECISION / model.config.integration.precision - 1e-9).astype(int)
    variance = sums.variance * sums.total[:, middle] ** 2

    rows = np.repeat(rows, rounds - 1)
    if len(rows):
        numbers = 1 + np.arange(len(rows)) - rows.searchsorted(rows)
        more = _integrate(model, varied, views, rows, numbers)
        np.add.at(sums.total, rows, more.total)
        np.add.at(sums.varied, rows, more.varied)
        np.add.at(variance, rows, more.variance * more.total[:, middle] ** 2)
    points = _PROPOSALS * rounds
    unit = to_picobarn(model) * sums.met_factor / (points * np.prod(views.jet_energy, axis=1))
    level = sums.total[:, middle]
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(level > 0, np.sqrt(variance) / level, np.inf)
        log_density = np.log(sums.total * unit[:, None])
    at_nodes = sums.varied if settings else np.ones((len(level), 1, len(axis.nodes)))
    return Densities(log_density, error, _log_ratios(axis, at_nodes))


def _log_ratios(axis: Axis, totals: np.ndarray) -> np.ndarray:
    """From (views, 1 + variations, nodes) to (views, variations, k), and 0 without a density."""
    known = (totals[:, :1] > 0).all(axis=2, keepdims=True)
    ratios = totals[:, 1:] / np.where(known, totals[:, :1], 1)
    logs = np.where(known, np.log(np.maximum(ratios, _LEAST_RATIO)), 0)
    return contract(axis.spread, logs, 2)
