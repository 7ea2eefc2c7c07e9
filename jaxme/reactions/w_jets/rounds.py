"""One round of the W + jets integral, for every k from one set of matrix elements.

A round draws many final states, weighs them with a rough matrix element, and resamples a few of
them for the exact one. The result is an unbiased estimate whatever the rough one's quality. A pilot
round stops at the rough one, and only says how many rounds a view deserves.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.model import Model
from jaxme.engine.queue import add_blocks, side_by_side
from jaxme.physics.wjets.sampled import GLUON_INDEX, SAMPLED_DIMENSION
from jaxme.processes.views import Views
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points
from jaxme.reactions.w_jets.integrand import jet_transfers, tag_weights
from jaxme.reactions.w_jets.partons import exact, resample, rough
from jaxme.reactions.w_jets.proposal import PROPOSAL_DIMENSION, propose
from jaxme.tuning import current_tuning

PROPOSALS = 512
_SIZES = (64, 64, 8)  # matrix elements with one, two and three quark lines
#: For a pilot: ``exact`` over ``rough``, and the share of it in which one pair of jets is b quarks
_EXACT_OVER_ROUGH, _B_PAIR = 2e-14, 0.008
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
    """Over a view's rounds. The variance is in units of its pilot's total, squared."""

    total: Any  # (k,)
    varied: Any  # (1 + variations, nodes of k), or empty
    variance: Any  # (k,)


def _stand_in(view: Views, tags: Array, sizes: Array) -> tuple[Array, Array]:
    """What a pilot takes for ``exact``, from the ``rough`` sizes. All jets are gluons to it."""
    odds = tags[:, 1] / (tags[:, 0] + 1e-6)
    pairs = (odds.sum() ** 2 - (odds**2).sum()) / 2
    factor = _EXACT_OVER_ROUGH / len(_SIZES) * (tags[:, 0] + 1e-6).prod() * (1 + _B_PAIR * pairs)
    return factor * sizes, jnp.full((6, len(sizes)), GLUON_INDEX, jnp.int32)


def _in_pairs() -> np.ndarray:
    """Within each number of quark lines: the first point beside the last, and so on inwards."""
    starts = np.cumsum(_SIZES) - _SIZES
    inwards = [np.column_stack([np.arange(n // 2), n - 1 - np.arange(n // 2)]) for n in _SIZES]
    return np.concatenate(
        [start + each.ravel() for start, each in zip(starts, inwards, strict=True)]
    )


def _terms(
    shared: Shared, is_pilot: Array, view: Views, number: Array
) -> tuple[Callable[..., Array], Array]:
    """The terms [k, point] whose sum is proportional to the density, for any jet response and k.

    Also each point's share of the rough integral over all the proposals.
    """
    (model, beams, kjes), key = shared[:3], mix(view.key, _SALT, is_pilot)
    u = owen_points(key, number, PROPOSAL_DIMENSION, PROPOSALS, kjes.dtype)
    partons, volume, guess = propose(model, view, kjes[np.array([0, len(kjes) // 2, -1])], u)
    sizes = pin(rough(model, beams, partons))
    odds = pin(volume * sum(guess) * sizes)
    odds = jnp.where(odds > 0, odds, 0)
    # Sorted by their slope in k, so that resampling stratifies it, and a pair has opposite ones.
    # A pair should have one of the neutrino's two solutions, so one of those goes to both ends.
    slope = (guess[-1] - guess[0]) / sum(guess)
    slope -= (odds * slope).sum() / (odds.sum() + 1e-37)
    slope += jnp.sign(slope) * 100 * (u[0] > 0.5)
    order = jnp.argsort(slope)
    offsets = owen_points(mix(key, number, 1), 0, len(_SIZES), 1, kjes.dtype)[:, 0]
    index, weight = (each[_in_pairs()] for each in pin(resample(odds[order], _SIZES, offsets)))
    chosen = pin(order[index])
    partons, volume, sizes = pin(jax.tree.map(lambda a: a[..., chosen], (partons, volume, sizes)))
    tags = tag_weights(model, view)

    def exact_fn() -> tuple[Array, Array]:
        # Each number of quark lines has a sequence of its own, which later rounds continue.
        # A pair shares its term, whose luck then cancels in the slope.
        draws = [
            owen_points(mix(key, 2, i), number, SAMPLED_DIMENSION, size // 2, kjes.dtype)
            for i, size in enumerate(_SIZES)
        ]
        value, flavours = exact(model, beams, partons, tags, _SIZES, pin(jnp.hstack(draws)), 2)
        return value, flavours.astype(jnp.int32)

    value, flavours = pin(jax.lax.cond(is_pilot, lambda: _stand_in(view, tags, sizes), exact_fn))
    mu = pin(jnp.where(weight > 0, weight * volume * value, 0))[None]

    def terms_fn(response: Model, scales: Array, seen: Views = view) -> Array:
        return pin(mu * jet_transfers(response, seen, partons, flavours, scales))

    return terms_fn, jnp.where(weight > 0, 1 / (weight * np.repeat(_SIZES, _SIZES)), 0)


def _round(
    shared: Shared, is_pilot: Array, row: tuple[Views, Array, Array | None], number: Array
) -> Sums:
    view, first, other_energies = row
    kjes = shared.kjes
    terms_fn, heft = _terms(shared, is_pilot, view, number)
    terms = terms_fn(shared.model, kjes)
    total = terms.sum(axis=1)
    unit = jnp.where(first > 0, first, total)
    shares = pin(terms / jnp.where(unit > 0, unit, 1)[:, None])
    # Neighbouring pairs share a stratum, so their difference measures the noise of the resampling.
    pairs = pin(shares[:, ::2] + shares[:, 1::2])
    variance = ((pairs[:, ::2] - pairs[:, 1::2]) ** 2).sum(axis=1)
    # It misses the luck of a proposal so heavy that it is drawn several times. That adds the
    # square of its part of the total: its copies' shares, times its heft beyond one draw.
    heavy = jnp.maximum(heft - 1 / max(_SIZES), 0) * shares[len(kjes) // 2].sum()
    variance += (shares * heavy[None]).sum(axis=1)

    def varied_total(changes: Mapping[str, Array]) -> Array:
        return terms_fn(shared.model.at(changes), shared.varied_kjes).sum(axis=1)

    def remeasured_total(energies: Array) -> Array:
        seen = view._replace(jet_energy=energies)
        return terms_fn(shared.model, shared.varied_kjes, seen).sum(axis=1)

    if other_energies is not None:
        varied = jax.vmap(remeasured_total)(other_energies)
    else:
        varied = jax.vmap(varied_total)(shared.settings) if shared.settings else total[:0]
    return Sums(total, varied, variance)


def background_integrals(
    shared: Shared, rows: tuple[Views, Array, Array | None], rounds: Array, is_pilot: Array
) -> Sums:
    """So many rounds of each view.

    ``rows`` holds the views; their pilots' totals, or zeros before those; and in place of varied
    settings any other jet energies, as (views, 1 + variations, 4).
    """
    round_fn = side_by_side(partial(_round, shared, is_pilot))
    settings = [*shared.settings.values()] if rows[2] is None else [rows[2][0]]
    varied = (len(settings[0]), len(shared.varied_kjes)) if settings else (0,)
    shapes = shared.kjes.shape, varied, shared.kjes.shape
    sums = Sums._make(jnp.zeros((len(rounds), *shape), shared.kjes.dtype) for shape in shapes)
    added: Sums = add_blocks(round_fn, current_tuning().lanes, rows, 0 * rounds, rounds, sums)
    return added
