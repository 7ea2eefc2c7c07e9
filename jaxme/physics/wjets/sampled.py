"""An unbiased one-term estimate of the W + 4 partons sum over flavours, crossings and helicities.

A placement says which parton plays which leg of ``amplitudes``. There are 30 with one quark line
and 360 each with two and three, but few matter at any point. So each point draws one, with odds
that follow the leg weights and the poles of the amplitude, and then draws its flavours and its
gluons' helicities. The odds change the variance alone.
"""

from functools import cache
from itertools import permutations

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.physics.wjets.amplitudes import DOUBLETS, QUARKS, flavour_choices, pattern_index, squares
from jaxme.physics.wjets.circuit import take_rows
from jaxme.physics.wjets.wavefunctions import circuit_inputs, polarisations
from jaxme.qmc.fusion import pin

SAMPLED_DIMENSION = 6
GLUON_INDEX = 5
_SOFT_SCALE2 = 80.0**2
# Where the factors of two quarks, of two gluons and of the W's line start in ``_factors``.
_QUARKS, _GLUONS, _LINE, _NOTHING = 0, 36, 72, 108


@cache
def _placements() -> tuple[np.ndarray, np.ndarray]:
    """The parton at each leg, and the rows of ``_factors`` for legs (2, 3) and (4, 5).

    Both start with the axes (lines - 1, choice of the W's line, choice of the rest). With one line
    there is one choice of the rest, and the others are padding whose factor is zero.
    """
    orders, rows = [], []
    for lines in (1, 2, 3):
        unordered = (slice(2, 2 * lines, 2), slice(2 * lines, None))
        found = [
            o for o in permutations(range(6)) if all(o[s] == (*sorted(o[s]),) for s in unordered)
        ]
        order = np.broadcast_to(np.reshape(found, (30, -1, 6)), (30, 12, 6))
        row = (
            6 * order[..., 2::2]
            + order[..., 3::2]
            + np.where([lines > 1, lines > 2], _QUARKS, _GLUONS)
        )
        row[:, len(found) // 30 :] = _NOTHING
        orders.append(order)
        rows.append(row)
    return np.array(orders, np.int32), np.array(rows, np.int32)


@cache
def _flavours() -> tuple[np.ndarray, np.ndarray]:
    """Flavour indices [lines - 1, couple of legs, option, leg], and each triple's pattern.

    Options are padded to five with the index 11, whose weight is zero.
    """
    options, pattern = np.full((3, 3, 5, 2), 11, np.int32), np.zeros((3, 2, 5, 5), np.int32)
    for lines in (1, 2, 3):
        options[lines - 1, 0, :2] = GLUON_INDEX + np.multiply(DOUBLETS, (1, -1))
        options[lines - 1, 1:lines] = GLUON_INDEX + np.outer(QUARKS, (1, -1))
        options[lines - 1, lines:, 0] = GLUON_INDEX
        for choice, row in zip(flavour_choices(lines), pattern_index(lines), strict=True):
            others = [QUARKS.index(flavour) for flavour in choice[2::2]] + [0] * (3 - lines)
            pattern[lines - 1, DOUBLETS.index(choice[:2]), *others] = row
    return options, pattern


def _pick(options: Array, index: Array) -> Array:
    """options[index[..., point], point]."""
    flat = options.reshape(-1)
    return take_rows(flat, index * options.shape[1] + jnp.arange(options.shape[1], dtype=jnp.int32))


def _draw(odds: Array, u: Array) -> tuple[Array, Array]:
    """An index into odds[option, point], and one over its probability (0 if all odds are 0)."""
    running = jnp.matmul(np.tri(len(odds), dtype=odds.dtype), odds, precision="highest")
    index = (running[:-1] < (u * running[-1])[None]).sum(0, dtype=jnp.int32)
    chosen = _pick(odds, index)
    return index, jnp.where(chosen > 0, running[-1] / chosen, 0)


def _factors(momenta: Array, weights: Array) -> Array:
    """Rough factors [row, point] for every ordered couple of partons, in each of three roles.

    The powers were fitted for the least variance on Tevatron events.
    """
    metric = (1, -1, -1, -1)
    dots = sum(g * momenta[:, None, i] * momenta[None, :, i] for i, g in enumerate(metric))
    dots = dots / (2 * momenta[0, 0] * momenta[1, 0])[None, None]
    lepton, neutrino, between = dots[:6, 6], dots[:6, 7], jnp.abs(dots[:6, :6]) + 1e-7
    pt2, incoming = momenta[:6, 1] ** 2 + momenta[:6, 2] ** 2, np.arange(6) < 2
    # A quark lacks a gluon's soft pole.
    hard = jnp.where(incoming[:, None], 1, pt2 / (pt2[2:].sum(0, keepdims=True) + _SOFT_SCALE2))
    end = jnp.where(incoming[:, None], 0.4, hard * jnp.sqrt(hard))
    emission = 1 / (jnp.abs(lepton + neutrino + dots[6:7, 7]) + 1e-4)
    spin = lepton[:, None] ** 2 + neutrino[None] ** 2 + 1e-12
    line = (emission[:, None] + emission[None]) * end[:, None] * end[None]
    line /= jnp.sqrt(between * jnp.sqrt(spin * spin.swapaxes(0, 1)))
    pair = hard[:, None] * hard[None] / between
    pair *= np.where(np.outer(incoming, incoming), 0.2, 1).astype(pair.dtype)[..., None]

    def flavours(quark: int, antiquark: int) -> Array:
        return weights[:, None, GLUON_INDEX + quark] * weights[None, :, GLUON_INDEX - antiquark]

    line *= sum(flavours(*doublet) for doublet in DOUBLETS)
    pair *= sum(flavours(quark, quark) for quark in QUARKS)
    rows = [factor.reshape(36, -1) for factor in (pair, flavours(0, 0), line)]
    return jnp.concatenate([*rows, jnp.zeros_like(pt2[:1])])


def _draw_placement(factors: Array, kind: np.ndarray, u: Array) -> tuple[Array, Array]:
    """The parton at each leg [leg, point], and one over its probability."""
    orders, rows = _placements()
    marginals = []
    for lines in np.unique(kind):
        table = factors[:, _span(kind, lines)]
        couples = [row for row in rows[lines].transpose(1, 2, 0) if row[0, 0] != _NOTHING]
        rests = sum(take_rows(table, a) * take_rows(table, b) for a, b in couples)
        marginals.append(
            rests * take_rows(table, _LINE + orders[0, :, 0, :2] @ np.array([6, 1], np.int32))
        )
    line, line_weight = _draw(jnp.concatenate(marginals, axis=1), u[0])
    line = 30 * kind + line
    a, b = take_rows(jnp.asarray(rows.reshape(90, 12, 2)), line).transpose(2, 1, 0)
    rest, rest_weight = _draw(_pick(factors, a) * _pick(factors, b), u[1])
    return take_rows(
        jnp.asarray(orders.reshape(-1, 6)), 12 * line + rest
    ).T, line_weight * rest_weight


def _span(kind: np.ndarray, value: int) -> slice:
    return slice(*np.searchsorted(kind, [value, value + 1]))


def _draw_flavours(weights: Array, order: Array, kind: np.ndarray, u: Array) -> tuple[Array, ...]:
    """Each leg's flavour, the flavours' pattern, and one over its probability."""
    options, pattern = _flavours()
    options = options[kind].transpose(3, 2, 1, 0)  # (leg of a couple, option, couple, point)
    table = jnp.pad(weights, ((0, 0), (0, 1), (0, 0))).reshape(6 * 12, -1)
    a, b = (_pick(table, 12 * order[None, i::2] + options[i]).reshape(5, -1) for i in (0, 1))
    choice, inverse = _draw(a * b, u.ravel())
    weight = inverse.reshape(3, -1).prod(0)
    chosen = [_pick(jnp.asarray(side.reshape(5, -1)), choice).reshape(3, -1) for side in options]
    rows = jnp.asarray(pattern).at[kind, *choice.reshape(3, -1)].get(mode="clip")
    return jnp.stack(chosen, axis=1).reshape(6, -1), rows, weight


def _draw_helicities(legs: Array, gluon: np.ndarray, u: Array) -> tuple[Array, Array]:
    """Helicities of the last four legs, and one over the probability of those of the gluons.

    Hard gluons tend to keep the helicity of a lone incoming gluon.
    """
    pt = jnp.where(gluon, jnp.sqrt(legs[:, 1] ** 2 + legs[:, 2] ** 2), 0)
    incoming = gluon & (legs[:, 0] < 0)
    lean = jnp.where(incoming, -0.45, 0.28 * pt / (pt.max(0, keepdims=True) + 1e-6))
    chance = 0.5 + jnp.where(incoming.sum(0, keepdims=True) == 1, lean, 0)
    # One number picks among the 16 cases, which keeps the Sobol points' stratification.
    cases = (np.arange(16)[None] >> np.arange(4)[:, None]) % 2 == 1
    odds = jnp.where(cases[..., None], chance[:, None], 1 - chance[:, None]).prod(0)
    case, inverse = _draw(odds + odds[::-1], u)
    positive = (case[None] >> np.arange(4, dtype=np.int32)[:, None]) % 2 == 1
    return positive, inverse * (0.5 ** (~gluon).sum(0)).astype(u.dtype)


def _legs(momenta: Array, order: Array) -> Array:
    rows = 4 * order[:, None] + np.arange(4, dtype=np.int32)[None, :, None]
    return _pick(momenta.reshape(32, -1), rows)


def _means(values: Array, size: int) -> Array:
    """Of each run of so many points."""
    return pin(sum(values[..., i::size] for i in range(size)) / size)  # type: ignore[return-value]


def _draw_term(momenta: Array, weights: Array, kind: np.ndarray, u: Array) -> tuple[Array, ...]:
    """Its placement, flavours, their pattern and its helicities, and one over its probability."""
    order, weight = _draw_placement(_factors(momenta, weights), kind, u)
    by_leg, pattern, flavour_weight = _draw_flavours(weights, order, kind, u[3:6])
    gluon = np.arange(4)[:, None] >= 2 * kind
    positive, helicity_weight = _draw_helicities(_legs(momenta, order)[2:], gluon, u[2])
    return pin((order, by_leg, pattern, positive, weight * flavour_weight * helicity_weight))


def sampled_square(
    momenta: Array, weights: Array, sizes: tuple[int, ...], u: Array, sharing: int = 1
) -> tuple[Array, Array]:
    """Estimate the sum of (product of weights) x ``squares`` over the terms of W+ production.

    The first ``sizes[0]`` points sum the terms with one quark line, the next with two and the last
    with three. ``momenta`` (8, 4, point) are all outgoing: two beams, four partons, the charged
    lepton and the neutrino. ``weights`` (6, 11, point) follow ``pdf.FLAVOURS``, for outgoing
    flavours. Partons are told apart by their momenta, so no factor for identical ones applies.
    Returns the estimate, and the flavour index that each parton was given.

    So many neighbours, as ``sharing`` says, take one term with one column of ``u``. If they are
    alike, most of its luck cancels in their difference.
    """
    kind = np.repeat(np.arange(3, dtype=np.int32), sizes)
    drawn = _draw_term(_means(momenta, sharing), _means(weights, sharing), kind[::sharing], u)
    order, by_leg, pattern, positive, weight = (jnp.repeat(a, sharing, axis=-1) for a in drawn)
    legs = _legs(momenta, order)
    weight *= _pick(weights.reshape(6 * 11, -1), 11 * order + by_leg).prod(0)
    inputs = circuit_inputs(jnp.concatenate([legs, momenta[6:]]), polarisations(legs[2:], positive))
    terms = [
        _pick(squares(inputs[:, _span(kind, i)], 6, int(i) + 1), pattern[_span(kind, i)])
        for i in np.unique(kind)
    ]
    labels = np.arange(6)[:, None]
    flavours = sum(
        jnp.where(order[leg : leg + 1] == labels, by_leg[leg : leg + 1], 0) for leg in range(6)
    )
    return jnp.where(weight > 0, weight * jnp.concatenate(terms), 0), jnp.asarray(flavours)
