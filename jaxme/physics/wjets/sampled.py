"""An unbiased one-term estimate of the sum over flavours, crossings and gluon helicities.

A placement says which parton plays which leg of ``amplitudes``. Six partons have 30 placements
with one quark line and 360 each with two and three, but few matter at any point. So each point
draws one, with odds that follow the leg weights and the poles of the amplitude, and then draws its
flavours and helicities. The odds change the variance alone.
"""

from functools import cache
from itertools import permutations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.wjets.amplitudes import (
    DOUBLETS,
    QUARKS,
    flavour_choices,
    pattern_index,
    squares,
)
from jaxme.physics.wjets.wavefunctions import polarisations

SAMPLED_DIMENSION = 4
GLUON_INDEX = 5
_SOFT_SCALE2 = 80.0**2


@cache
def placements(partons: int, lines: int) -> np.ndarray:
    """The parton at each leg, with shape (choice of the W's line, choice of the rest, leg)."""
    quarks, gluons = slice(2, 2 * lines, 2), slice(2 * lines, None)
    orders = [
        order
        for order in permutations(range(partons))
        if all(list(order[part]) == sorted(order[part]) for part in (quarks, gluons))
    ]
    return np.array(orders, np.int32).reshape(partons * (partons - 1), -1, partons)


def flavour_indices(partons: int, lines: int) -> np.ndarray:
    """``flavour_choices`` for all legs, as indices along the flavour axis of the weights."""
    signed = np.array(flavour_choices(lines), np.int32) * np.tile(np.int32([1, -1]), lines)
    return GLUON_INDEX + np.pad(signed, ((0, 0), (0, partons - 2 * lines)))


def _draw(odds: Array, u: Array) -> tuple[Array, Array]:
    """An index along the first axis, and one over its probability (0 if all odds are 0)."""
    if len(odds) == 1:
        return jnp.zeros(u.shape, jnp.int32), jnp.ones_like(u)
    running = jnp.matmul(np.tri(len(odds), dtype=odds.dtype), odds, precision="highest")
    index = (running[:-1] < (u * running[-1])[None]).sum(0, dtype=jnp.int32)
    chosen = _pick(odds, index)
    return index, jnp.where(chosen > 0, running[-1] / chosen, 0)


def _pick(options: Array, index: Array) -> Array:
    """options[index[point], ..., point]."""
    index = index.reshape((1,) * (options.ndim - 1) + (-1,))
    return jnp.take_along_axis(options, index, 0, mode="promise_in_bounds")[0]


def _odds(momenta: Array, weights: Array, lines: int) -> Array:
    """Rough sizes of the placements' terms: [choice of the W's line, of the rest, point]."""
    partons = len(weights)
    metric = (1, -1, -1, -1)
    dots = sum(g * momenta[:, None, i] * momenta[None, :, i] for i, g in enumerate(metric))
    s = jnp.abs(dots / dots[:1, 1:2]) + 1e-7
    lepton, neutrino, between = s[:partons, -2], s[:partons, -1], s[:partons, :partons]
    pt2 = momenta[:partons, 1] ** 2 + momenta[:partons, 2] ** 2
    incoming = np.arange(partons) < 2
    # A quark lacks a gluon's soft pole.
    hard = jnp.where(incoming[:, None], 1, pt2 / (pt2.sum(0, keepdims=True) + _SOFT_SCALE2))
    end = jnp.where(incoming[:, None], 0.4, hard * jnp.sqrt(hard))
    emission = dots[:partons, -2] + dots[:partons, -1] + dots[-1:, -2]
    emission = 1 / (jnp.abs(emission / dots[:1, 1]) + 1e-4)
    spin = lepton[:, None] ** 2 + neutrino[None] ** 2
    line = (emission[:, None] + emission[None]) * end[:, None] * end[None]
    line /= jnp.sqrt(between * jnp.sqrt(spin * spin.swapaxes(0, 1)))
    pair = hard[:, None] * hard[None] / between
    pair *= np.where(np.outer(incoming, incoming), 0.2, 1).astype(pair.dtype)[..., None]

    def flavours(quark: int, antiquark: int) -> Array:
        return weights[:, None, GLUON_INDEX + quark] * weights[None, :, GLUON_INDEX - antiquark]

    line *= sum(flavours(*doublet) for doublet in DOUBLETS)
    pair *= sum(flavours(quark, quark) for quark in QUARKS)
    legs = np.moveaxis(placements(partons, lines), -1, 0)
    odds = line[legs[0], legs[1]]
    for i in range(1, lines):
        odds *= pair[legs[2 * i], legs[2 * i + 1]]
    for leg in legs[2 * lines :]:
        odds *= weights[:, GLUON_INDEX][leg]
    return odds


def _helicities(gluons: Array, u: Array) -> tuple[Array, Array]:
    """Helicities and one over their probability. A hard gluon tends to keep an incoming one's."""
    if not len(gluons):
        return jnp.zeros((0, len(u)), bool), jnp.ones_like(u)
    pt = jnp.sqrt(gluons[:, 1] ** 2 + gluons[:, 2] ** 2)
    lean = jnp.where(gluons[:1, 0] < 0, 0.28, 0) * pt / (pt.max(0, keepdims=True) + 1e-6)
    first, inverse = u < 0.5, jnp.full_like(u, 2)
    positive, u = [first], 2 * u - ~first
    for chance in 0.5 + lean[1:]:
        flip = u < chance
        width = jnp.where(flip, chance, 1 - chance)
        u, inverse = jnp.where(flip, u, u - chance) / width, inverse / width
        positive.append(first ^ flip)
    return jnp.stack(positive), inverse


def sampled_square(momenta: Array, weights: Array, lines: int, u: Array) -> tuple[Array, Array]:
    """Estimate the sum of (product of weights) x ``squares`` over all W+ terms with these lines.

    ``momenta`` (leg, 4, point) are all outgoing: two beams, the other partons, the charged lepton
    and the neutrino. ``weights`` (parton, 11, point) follow ``pdf.FLAVOURS``, for outgoing
    flavours. Partons are told apart by their momenta, so no factor for identical ones applies.
    Returns the estimate, and the flavour index that each parton was given.
    """
    partons = len(weights)
    odds = _odds(momenta, weights, lines)
    line, line_weight = _draw(odds.sum(1), u[0])
    rest, rest_weight = _draw(_pick(odds, line), u[1])
    order = jnp.asarray(placements(partons, lines))[line, rest].T

    def place(values: Array) -> Array:
        placed = jnp.broadcast_to(values[:1], values.shape)
        for parton in range(1, partons):
            placed = jnp.where(order[:, None] == parton, values[parton][None], placed)
        return placed

    legs, choices = place(momenta[:partons]), flavour_indices(partons, lines)
    placed = place(weights)
    products = placed[0][choices[:, 0]]
    for leg in range(1, partons):
        products *= placed[leg][choices[:, leg]]
    choice, choice_weight = _draw(products, u[3])
    positive, helicity_weight = _helicities(legs[2 * lines :], u[2])
    terms = squares(
        jnp.concatenate([legs, momenta[partons:]]), polarisations(legs[2 * lines :], positive)
    )
    weight = line_weight * rest_weight * choice_weight * _pick(products, choice) * helicity_weight
    term = _pick(terms, jnp.asarray(pattern_index(lines), jnp.int32)[choice])
    by_leg, labels = jnp.asarray(choices)[choice].T, np.arange(partons)[:, None]
    flavours = sum(jnp.where(order[leg] == labels, by_leg[leg], 0) for leg in range(partons))
    return jnp.where(weight > 0, weight * term, 0), jnp.asarray(flavours)
