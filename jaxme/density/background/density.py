"""P_bkg before normalisation, for every k from one set of matrix elements."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.background.partons import (
    b_jets,
    exact_by_lines,
    resample,
    rough,
    tabulate_beams,
    to_picobarn,
)
from jaxme.density.background.proposal import PROPOSAL_DIMENSION, propose
from jaxme.density.model import Model, cast
from jaxme.density.views import Views
from jaxme.detector.recoil import background_factor
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.qmc.owen import mix, owen_points

_PROPOSALS = 4096
_SIZES = (640, 512, 64)  # matrix elements with one, two and three quark lines
_ONE_ROUND_PRECISION = 0.02
_SALT = 0xB6D
_BATCH = 8
PAIR = 1


def _mirror_pairs(score: Array) -> tuple[Array, np.ndarray]:
    """An order in which neighbours have opposite scores, and which Sobol point each pair shares."""
    orders, start = [], 0
    for size in _SIZES:
        order = start + jnp.argsort(score[start : start + size])
        orders.append(jnp.stack([order[: size // 2], order[::-1][: size // 2]], axis=1).ravel())
        start += size
    return jnp.concatenate(orders), np.arange(start) // 2


def _round(model: Model, beams: Array, kjes: Array, view: Views) -> tuple[Array, Array]:
    """One independent estimate for one view, and its relative variance at the middle k."""
    dtype = kjes.dtype
    u = owen_points(mix(view.key, 0), 0, PROPOSAL_DIMENSION, _PROPOSALS, dtype)
    partons, volume, guess = propose(model, view, kjes, u)
    odds = volume * guess * rough(model, beams, partons)
    offsets = owen_points(mix(view.key, 1), 0, len(_SIZES), 1, dtype)[:, 0]
    index, weight = resample(jnp.where(odds > 0, odds, 0), _SIZES, offsets)
    score = sum(p.e[index] / view.jet_energy[i] for i, p in enumerate(partons.jets))
    order, shared = _mirror_pairs(score)
    if PAIR:
        index, weight = index[order], weight[order]
    else:
        shared = np.arange(len(index))
    partons = jax.tree.map(lambda leaf: leaf[index], partons)

    u = owen_points(mix(view.key, 2), 0, SAMPLED_DIMENSION, 1024 if PAIR else 2048, dtype)[
        :, shared
    ]
    rates = model.detector.tags[None]
    tags = jnp.where(view.jet_tagged[:, None], rates, 1 - rates)
    value, flavours = exact_by_lines(model, beams, partons, tags, _SIZES, u)
    terms = jnp.where(weight > 0, weight * volume[index] * value, 0)[None]
    for i, (parton, is_b) in enumerate(zip(partons.jets, b_jets(flavours), strict=True)):
        measured, abs_eta = view.jet_energy[i], view.jet_abs_eta[i]
        transfer = model.jet_transfer(measured, parton.e[None], abs_eta, is_b[None], kjes[:, None])
        terms = terms * (transfer * measured)
    total = terms.sum(axis=1)
    shares = terms[len(kjes) // 2].reshape(-1, 2).sum(axis=1) / total[len(kjes) // 2]
    return total, (shares**2).sum()


@jax.jit
def integrate_batch(model: Model, beams: Array, kjes: Array, views: Views) -> tuple[Array, ...]:
    """``_round`` for each view, and the missing momentum's factor."""
    config = model.config
    total, variance = jax.lax.map(lambda view: _round(model, beams, kjes, view), views)
    constrain, cut = config.detector.met.constrain, config.selection.met
    factor = background_factor(
        model.detector, constrain, cut, views.visible, views.extra, views.met
    )
    return total, variance, factor


def background_density(model: Model, views: Views) -> tuple[np.ndarray, np.ndarray]:
    """ln of dsigma/(dE dOmega)^5 in pb/GeV^5 [view, k], and its relative error [view]."""
    config = model.config
    dtype, kjes = config.integration.dtype, np.array(config.grid.kjes_values)
    rounds = math.ceil(_ONE_ROUND_PRECISION / config.integration.precision - 1e-9)
    count = len(views.key)
    if count == 0:
        return np.zeros((0, len(kjes))), np.zeros(0)
    results = []
    with jax.enable_x64(dtype == "float64"):
        kernel_model = jax.device_put(model.for_kernel(dtype))
        beams = tabulate_beams(kernel_model)
        for start in range(0, count * rounds, _BATCH):
            rows, numbers = np.divmod(np.arange(start, start + _BATCH) % (count * rounds), rounds)
            batch = Views(*(cast(np.asarray(field)[rows], dtype) for field in views))
            batch = batch._replace(key=mix(batch.key, numbers, _SALT))
            results.append(integrate_batch(kernel_model, beams, kjes.astype(dtype), batch))
    total, variance, factor = (
        np.concatenate(parts, dtype=float)[: count * rounds].reshape(count, rounds, -1)
        for parts in zip(*results, strict=True)
    )
    middle = total[:, :, len(kjes) // 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(np.nansum(variance[..., 0] * middle**2, axis=1)) / middle.sum(axis=1)
        unit = to_picobarn(model) / _PROPOSALS / np.prod(views.jet_energy, axis=1, keepdims=True)
        return np.log(total.mean(axis=1) * factor[:, 0] * unit), error
