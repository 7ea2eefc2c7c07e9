"""P_bkg before normalisation, for every k from one set of matrix elements.

A round draws many final states, weighs them with a rough matrix element, and resamples a few of
them for the exact one. The result is an unbiased estimate whatever the rough one's quality.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points

_PROPOSALS = 4096
_SIZES = (640, 512, 64)  # matrix elements with one, two and three quark lines
# At this precision a view gets one round, or more while d ln P / dk is noisier than this.
_PRECISION, _SLOPE_NOISE, _MAX_BOOST = 0.02, 0.65, 8
_SALT = 0xB6D

#: The values of the varied parameters, one entry per variation.
Settings = Mapping[str, Any]


def _terms(model: Model, beams: Array, kjes: Array, view: Views) -> Callable[[Model], Array]:
    """The terms [k, point] whose sum is proportional to the density, for any jet response."""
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
    return lambda varied: mu * jet_transfers(varied, view, partons, flavours, kjes)


def _round(
    model: Model, beams: Array, kjes: Array, settings: Settings, view: Views
) -> tuple[Array, Array]:
    """Estimates [1 + variation, k], and at the middle k the variances of ln P and of its slope."""
    terms_fn = _terms(model, beams, kjes, view)
    terms = terms_fn(model)
    middle = len(kjes) // 2
    total = terms.sum(axis=1)
    low, high = max(middle - 1, 0), min(middle + 1, len(kjes) - 1)
    below, level, above = (terms[i] / total[i] for i in (low, middle, high))
    shares = jnp.stack([level, (above - below) / jnp.maximum(kjes[high] - kjes[low], 1e-6)])
    # Neighbours share a stratum, so their difference measures the noise.
    variances = ((shares[:, ::2] - shares[:, 1::2]) ** 2).sum(axis=1)
    totals = total[None]
    if settings:
        varied = jax.vmap(lambda each: pin(terms_fn(model.at(each))).sum(axis=1))(settings)
        totals = jnp.concatenate([totals, varied])
    return totals, jnp.where(total[middle] > 0, variances, 0)


def integrate_batch(
    model: Model, beams: Array, kjes: Array, settings: Settings, views: Views, side_by_side: bool
) -> tuple[Array, Array]:
    """``_round`` with the missing momentum's factor. A CPU is faster with one view at a time."""
    one = partial(_round, model, beams, kjes, settings)
    total, variances = jax.vmap(one)(views) if side_by_side else jax.lax.map(one, views)
    factor = met_factor(model, views)
    return total, jnp.concatenate([variances, factor[:, None]], axis=1)


def _integrate(
    model: Model, settings: Settings, views: Views, rows: np.ndarray, rounds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``integrate_batch`` for each (row, number of the round), in batches of one shape."""
    dtype, side_by_side = model.config.integration.dtype, current_platform() != "cpu"
    kjes, size = np.array(model.config.grid.kjes_values, dtype), 128 if side_by_side else 4
    settings = {name: values.astype(dtype) for name, values in settings.items()}
    varied = max(map(len, settings.values()), default=0)
    results = [(np.zeros((0, 1 + varied, len(kjes))), np.zeros((0, 3)))]
    with jax.enable_x64(dtype == "float64"):
        model = jax.device_put(model.for_kernel(dtype))
        beams, kernel = tabulate_beams(model), compiled(integrate_batch, "side_by_side")
        for start in range(0, len(rows), size):
            items = np.arange(start, start + size) % len(rows)
            batch = Views(*(cast(np.asarray(field)[rows[items]], dtype) for field in views))
            batch = batch._replace(key=mix(batch.key, rounds[items], _SALT))
            results.append(kernel(model, beams, kjes, settings, batch, side_by_side))
    totals, others = (np.concatenate(parts, dtype=float) for parts in zip(*results, strict=True))
    return totals[: len(rows)], others[: len(rows)]


def background_density(
    model: Model, views: Views, settings: Settings | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """ln of dsigma/(dE dOmega)^5 in pb/GeV^5 [view, 1 + variation, k], and its error [view].

    It is for the view's lepton flavour and charge and its pattern of tags, with the jets
    unordered, and is not divided by sigma_obs. The relative error holds at the middle k. A view
    that the model cannot produce has -inf and an infinite error.
    """
    settings = settings or {}
    rows = np.arange(len(views.key))
    total, others = _integrate(model, settings, views, rows, np.zeros_like(rows))
    middle = total.shape[2] // 2
    variance, slope_variance, factor = others.T
    boost = np.clip(np.nan_to_num(slope_variance) / _SLOPE_NOISE**2, 1, _MAX_BOOST)
    rounds = np.ceil(boost * _PRECISION / model.config.integration.precision - 1e-9).astype(int)
    variance = variance * total[:, 0, middle] ** 2

    rows = np.repeat(rows, rounds - 1)
    numbers = 1 + np.arange(len(rows)) - rows.searchsorted(rows)
    more, others = _integrate(model, settings, views, rows, numbers)
    np.add.at(total, rows, more)
    np.add.at(variance, rows, others[:, 0] * more[:, 0, middle] ** 2)
    unit = to_picobarn(model) * factor / (_PROPOSALS * rounds * np.prod(views.jet_energy, axis=1))
    level = total[:, 0, middle]
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.where(level > 0, np.sqrt(variance) / level, np.inf)
        return np.log(total * unit[:, None, None]), error
