"""One round of the W + jets integral, for every k from one set of matrix elements.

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

from jaxme.detector.model import Model
from jaxme.engine.queue import add_blocks
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.processes.views import Views
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points
from jaxme.reactions.w_jets.integrand import jet_transfers, tag_weights
from jaxme.reactions.w_jets.partons import exact, resample, rough
from jaxme.reactions.w_jets.proposal import PROPOSAL_DIMENSION, propose

PROPOSALS = 1024
_SIZES = (128, 128, 16)  # matrix elements with one, two and three quark lines
_SALT = 0xB6D


class Shared(NamedTuple):
    """What all views share."""

    model: Model
    beams: Array
    kjes: Array
    #: Further parameter values, each an array whose entry 0 is the nominal value
    settings: Mapping[str, Array]
    varied_kjes: Array  # the few values of k at which those are computed


class Sums(NamedTuple):
    """Over a view's rounds. The variances are in units of its first round's total, squared."""

    total: Any  # (k,)
    varied: Any  # (1 + variations, nodes of k), or empty
    variance: Any  # (k,)
    slope_variance: Any  # of the slope in k, at the middle k


def _terms(shared: Shared, view: Views, number: Array) -> tuple[Callable[..., Array], Array]:
    """The terms [k, point] whose sum is proportional to the density, for any jet response and k.

    Also each point's share of the rough integral over all the proposals.
    """
    model, beams, kjes = shared[:3]
    u = owen_points(mix(view.key, _SALT), number, PROPOSAL_DIMENSION, PROPOSALS, kjes.dtype)
    partons, volume, guess = propose(model, view, kjes, u)
    odds = pin(volume * guess * rough(model, beams, partons))
    # Sorted roughly by their slope in k, so that resampling and the Sobol points stratify it.
    order = jnp.argsort(sum(partons.jets.e / view.jet_energy[:, None]))
    offsets = owen_points(mix(view.key, _SALT, number, 1), 0, len(_SIZES), 1, kjes.dtype)[:, 0]
    index, weight = pin(resample(jnp.where(odds > 0, odds, 0)[order], _SIZES, offsets))
    chosen = pin(order[index])
    partons, volume = pin(jax.tree.map(lambda leaf: leaf[..., chosen], (partons, volume)))

    # Each number of quark lines has a sequence of its own, which later rounds continue.
    draws = [
        owen_points(mix(view.key, _SALT, 2, i), number, SAMPLED_DIMENSION, size, kjes.dtype)
        for i, size in enumerate(_SIZES)
    ]
    u = pin(jnp.concatenate(draws, axis=1))
    value, flavours = pin(exact(model, beams, partons, tag_weights(model, view), _SIZES, u))
    mu = pin(jnp.where(weight > 0, weight * volume * value, 0))[None]

    def terms_fn(response: Model, scales: Array, seen: Views = view) -> Array:
        return pin(mu * jet_transfers(response, seen, partons, flavours, scales))

    return terms_fn, jnp.where(weight > 0, 1 / (weight * np.repeat(_SIZES, _SIZES)), 0)


def _round(shared: Shared, row: tuple[Views, Array, Array | None], number: Array) -> Sums:
    view, first, other_energies = row
    kjes = shared.kjes
    terms_fn, heft = _terms(shared, view, number)
    terms = terms_fn(shared.model, kjes)
    total = terms.sum(axis=1)
    unit = jnp.where(first > 0, first, total)
    shares = pin(terms / jnp.where(unit > 0, unit, 1)[:, None])
    low, high = np.clip(len(kjes) // 2 + np.array([-1, 1]), 0, len(kjes) - 1)
    slopes = pin((shares[high] - shares[low]) / jnp.maximum(kjes[high] - kjes[low], 1e-6))
    # Neighbours share a stratum, so their difference measures the noise of the resampling.
    variance = ((shares[:, ::2] - shares[:, 1::2]) ** 2).sum(axis=1)
    slope_variance = ((slopes[::2] - slopes[1::2]) ** 2).sum()
    # It misses the luck of a proposal so heavy that it is drawn several times. That adds the
    # square of its part of the total: its copies' shares, times its heft beyond one draw.
    heavy = jnp.maximum(heft - 1 / max(_SIZES), 0) * shares[low].sum()
    variance += (shares * heavy[None]).sum(axis=1)
    slope_variance += (heavy * slopes**2 / jnp.maximum(shares[low] + shares[high], 1e-30) * 2).sum()

    def varied_total(changes: Mapping[str, Array]) -> Array:
        return terms_fn(shared.model.at(changes), shared.varied_kjes).sum(axis=1)

    def remeasured_total(energies: Array) -> Array:
        seen = view._replace(jet_energy=energies)
        return terms_fn(shared.model, shared.varied_kjes, seen).sum(axis=1)

    if other_energies is not None:
        varied = jax.vmap(remeasured_total)(other_energies)
    else:
        varied = jax.vmap(varied_total)(shared.settings) if shared.settings else total[:0]
    return Sums(total, varied, variance, slope_variance)


def background_integrals(
    lanes: int,
    shared: Shared,
    rows: tuple[Views, Array, Array | None],
    start: Array,
    stop: Array,
    sums: Sums,
) -> Sums:
    """Add each view's rounds from ``start`` to ``stop``.

    ``rows`` holds the views; their first rounds' totals, or zeros before those; and in place of
    varied settings any other jet energies, as (views, 1 + variations, 4).
    """
    added: Sums = add_blocks(partial(_round, shared), lanes, rows, start, stop, sums)
    return added
