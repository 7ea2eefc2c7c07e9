"""Weighted, smeared W + 4 partons events, for the normalisation and for the generator."""

import math
from collections.abc import Iterator, Mapping
from functools import reduce
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxme.detector.acceptance import Smeared, passes_kinematics
from jaxme.detector.events import CHANNELS
from jaxme.detector.recoil import draw_vector
from jaxme.detector.tagging import tag_efficiency
from jaxme.detector.transfer import jet_shape, jet_survival
from jaxme.engine.compiled import compiled
from jaxme.errors import InputError
from jaxme.physics.vectors import transverse
from jaxme.physics.wjets.circuit import take_rows
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.processes.model import Model
from jaxme.processes.smearing import SMEARING_DIMENSION, smear
from jaxme.processes.w_jets import showers
from jaxme.processes.w_jets.partons import (
    FinalState,
    b_jets,
    exact,
    jet_separations,
    particle,
    resample,
    rough,
    separation,
    tabulate_beams,
    to_picobarn,
)
from jaxme.processes.w_jets.phase_space import DIMENSION, MAPPED, production_point
from jaxme.processes.w_jets.proposal import absorb
from jaxme.qmc.maps import apply_map, make_map
from jaxme.qmc.owen import mix, owen_points

SCALES = 21
MIN_DELTA_R = 0.1
_PROPOSALS = 2**16
_SIZES = (2048, 1792, 256)  # matrix elements with one, two and three quark lines
_BINS, _CELLS = 64, 96
_PT_CELLS, _ETA_CELLS, _LOG_PT_SPAN = 128, 16, 5.0


class Block(NamedTuple):
    """Events whose weights sum to an estimate of the selected cross section."""

    weight: Any  # (channel, k, event), with the chance of passing the cuts on tags
    measured: Smeared  # at k = 1, each array (channel, event)
    is_b: Any  # (jet, event)
    positive: Any  # (event,)
    softer: showers.Softer | None  # only with ``detector.showers``


def _chance_above(model: Model, cut: Any, pt: Array, abs_eta: Array) -> Array:
    """Roughly, the chance that a parton of either flavour is measured with pT above ``cut``."""
    floor, reach = model.config.background.parton_pt_min, model.config.selection.jet_eta
    pt_step, eta_step = _LOG_PT_SPAN / _PT_CELLS, reach / _ETA_CELLS
    pts = floor * np.exp(pt_step * np.arange(1, _PT_CELLS + 1, dtype=pt.dtype))[None, None]
    etas = eta_step * np.arange(0.5, _ETA_CELLS, dtype=pt.dtype)[None, :, None]
    rows = model.jet_row(np.arange(2)[:, None, None], etas)
    table = jet_survival(rows, cut * np.cosh(etas), pts * np.cosh(etas)).max(0)
    i = jnp.clip(abs_eta / eta_step, 0, _ETA_CELLS - 1).astype(jnp.int32)
    j = jnp.clip(jnp.log(pt / floor) / pt_step, 0, _PT_CELLS - 1).astype(jnp.int32)
    return take_rows(table.ravel(), i * _PT_CELLS + j)


def _promise(model: Model, partons: FinalState, abs_eta: Array, kjes: Array) -> Array:
    """A guess of the chance to be selected at the largest k. It is 0 only if that chance is."""
    cuts, lepton = model.config.selection, particle(partons.leptons, slice(1))
    least = 1.99 * (1 - math.cos(cuts.delta_r))
    possible = reduce(jnp.minimum, jet_separations(partons)) > least
    lepton_pt, pt = transverse(lepton)[0], transverse(partons.jets)
    seen = reduce(jnp.minimum, separation(lepton, partons.jets)) > least
    seen &= abs(lepton.z[0]) < lepton_pt * math.sinh(max(cuts.electron_eta, cuts.muon_eta))
    chance = (_chance_above(model, cuts.jet_pt / kjes.max(), pt, abs_eta) + 1e-4).prod(0)
    chance *= _chance_above(model, cuts.leading_jet_pt / kjes.max(), pt[3], abs_eta[3]) + 0.1
    # With showers the W is given a recoil later, which can carry its lepton into the acceptance.
    chance *= jnp.where(seen, 1, 0.15 if model.config.detector.showers.enabled else 0)
    return jnp.where(possible, chance * jnp.where(lepton_pt > 0.8 * cuts.lepton_pt, 1, 0.1), 0)


def _propose(model: Model, beams: Array, maps: Array, kjes: Array, key: Any) -> tuple:
    """Points with their weight but for ``exact``, their odds, and their mapped variables."""
    u = owen_points(key, 0, DIMENSION, _PROPOSALS, kjes.dtype)
    partons, volume = production_point(model, maps, u)
    abs_eta = jnp.log((partons.jets.e + abs(partons.jets.z)) / transverse(partons.jets))
    odds = volume * rough(model, beams, partons) * _promise(model, partons, abs_eta, kjes)
    x, _ = jax.vmap(apply_map)(maps, u[:MAPPED])
    return (partons, abs_eta, volume), jnp.where(odds > 0, odds, 0), x


def above_threshold(row: Array, threshold: Any, parton: Any, u: Array) -> tuple[Array, Array]:
    """Move ``u`` into the interval where ``draw_jet`` exceeds a threshold, and give its length."""
    mean, width, tail_mean, tail_width, share = jet_shape(row, parton)
    tail = share * ndtr((tail_mean - threshold) / tail_width)
    length = tail + (1 - share) * ndtr((mean - threshold) / width)
    return jnp.clip(share - tail + length * u, 1e-7, 1 - 1e-7), length


def _measure(
    model: Model, partons: FinalState, abs_eta: Array, is_b: Array, kjes: Array, u: Array
) -> tuple[Smeared, showers.Softer | None]:
    """Smear for both channels at once, with no jet so soft that it fails at every k."""
    detector = model.config.detector
    threshold = model.config.selection.jet_pt / kjes.max() * jnp.cosh(abs_eta)
    threshold = threshold / model.flavour_scale(is_b)
    moved, chance = above_threshold(model.jet_row(is_b, abs_eta), threshold, partons.jets.e, u[:4])
    u_smearing = jnp.concatenate([moved, u[4:SMEARING_DIMENSION]])
    u_rest = u[SMEARING_DIMENSION:]
    pair = (jnp.zeros_like(u[0]),) * 2
    if detector.met.constrain:
        pair = draw_vector(model.detector.pair_pt, u_rest[0], u_rest[1])

    def smeared(state: FinalState) -> Smeared:
        particles = (particle(state.leptons, 0), *(particle(state.jets, i) for i in range(4)))
        each = jax.vmap(lambda c: smear(model, particles, tuple(is_b), c, pair, u_smearing))
        return each(jnp.arange(2))

    event, weight, softer = smeared(partons), chance.prod(0), None
    if detector.showers.enabled:
        fourth_pt = kjes.max() * reduce(jnp.minimum, event.pt[1:])[0]
        softer, softer_weight, recoil = showers.draw_softer(model, fourth_pt, u_rest)
        event = smeared(absorb(partons, jnp.stack(recoil)[:, None]))
        event = event._replace(pair=(jnp.tile(recoil[0], (2, 1)), jnp.tile(recoil[1], (2, 1))))
        weight *= softer_weight
    return event._replace(weight=event.weight * weight[None]), softer


def _weigh(
    model: Model,
    beams: Array,
    kjes: Array,
    settings: Mapping[str, Array],
    key: Any,
    points: tuple,
    odds: Array,
) -> Block:
    cuts, tags, dtype = model.config.selection, model.detector.tags, kjes.dtype
    index, weight = resample(odds, _SIZES, owen_points(key, 0, len(_SIZES), 1, dtype)[:, 0])
    partons, abs_eta, volume = jax.tree.map(lambda leaf: leaf[..., index], points)
    # b quarks are drawn more often, by as much as the cuts on tags favour them.
    none, two = (tag_efficiency(cuts, tags, np.arange(4) < n, np.full(4, np.inf)) for n in (0, 2))
    favour = jnp.clip(jnp.sqrt((two + 1e-9) / (none + 1e-9)), 1, 100)
    jet_weights = jnp.tile(jnp.array([1, favour]), (4, 1))
    further = showers.dimension(model.config) if model.config.detector.showers.enabled else 2
    size = SAMPLED_DIMENSION + SMEARING_DIMENSION + further
    u = owen_points(mix(key, 1), 0, size, sum(_SIZES), dtype)
    value, flavours = exact(model, beams, partons, jet_weights, _SIZES, u)
    is_b = b_jets(flavours)
    weight = jnp.where(weight > 0, weight * volume * value / favour ** is_b.sum(0), 0)
    wanted = np.isin(CHANNELS, cuts.leptons)[:, None, None]

    def select(channel: Array, event: Smeared, softer: showers.Softer | None) -> Array:
        if softer is None:
            passed, others = passes_kinematics(cuts, event, channel, kjes[:, None]), (0, 0)
        else:
            passed = showers.passes_showered(model.config, event, softer, channel, kjes[:, None])
            others = showers.tags_of(softer, model.config)
        jet_pt = [pt * kjes[:, None] for pt in event.pt[1:]]
        tagged = tag_efficiency(cuts, tags, is_b, jet_pt, others)
        return jnp.where(passed, weight * event.weight * tagged, 0)

    def observe(changes: Mapping[str, Array]) -> tuple[Array, Smeared, showers.Softer | None]:
        found = _measure(model.at(changes), partons, abs_eta, is_b, kjes, u[SAMPLED_DIMENSION:])
        selected = jax.vmap(select, (0, 0, None))(jnp.arange(2), *found)
        return jnp.where(wanted, selected, 0), *found

    selected, events, softer = jax.vmap(observe)(settings) if settings else observe({})
    return Block(selected, events, is_b, partons.positive, softer)


def train_maps(model: Model, beams: Array, kjes: np.ndarray) -> np.ndarray:
    """Importance maps, adapted to the rough cross section of events that might be selected."""
    from scipy.ndimage import gaussian_filter1d  # slow to import, and a fit never needs it

    edges, mass = np.linspace(0, 1, _CELLS + 1), np.full((MAPPED, _CELLS), 1 / _CELLS)
    # The first rounds see few selected points, and a low power keeps one from ruling them.
    for number, power in enumerate((0.25, 0.25, 0.5, 0.5, 0.75, 1, 1, 1)):
        maps = make_map(edges, mass, _BINS).astype(kjes.dtype)
        _, odds, x = compiled(_propose)(model, beams, maps, kjes, mix(number, 0x3A9))
        odds = np.asarray(odds, float)
        if odds.any():
            found = [
                np.histogram(row, _CELLS, (0, 1), weights=odds**power)[0] for row in np.asarray(x)
            ]
            found = gaussian_filter1d(np.array(found), 1.0, axis=1) ** 0.9
            mass = 0.3 * mass + 0.69 * found / found.sum(axis=1, keepdims=True) + 0.01 / _CELLS
    if not odds.any():
        raise InputError(
            "no W + jets event passes this selection, so the background cannot be normalised. "
            "Loosen the cuts or set background.enabled = false"
        )
    return make_map(edges, mass, _BINS).astype(kjes.dtype)


def simulate(
    model: Model, kjes: np.ndarray, seed: int, settings: Mapping[str, np.ndarray] | None = None
) -> Iterator[Block]:
    """Independent blocks without end, in NumPy, with weights in pb at ``SCALES`` values of k.

    ``settings`` gives the weights and measurements a first axis, over these parameter values.
    """
    if model.config.selection.delta_r < MIN_DELTA_R:
        raise InputError(
            f"selection.delta_r = {model.config.selection.delta_r:g} is too small for the "
            f"background, whose cross section diverges for parallel jets. Use at least "
            f"{MIN_DELTA_R:g}, or set background.enabled = false"
        )
    dtype, unit = model.config.integration.dtype, to_picobarn(model) / _PROPOSALS
    kjes = np.broadcast_to(kjes, SCALES).astype(dtype)
    settings = {name: values.astype(dtype) for name, values in (settings or {}).items()}
    with jax.enable_x64(dtype == "float64"):
        model = jax.device_put(model.for_kernel(dtype))
        beams = tabulate_beams(model)
        maps = train_maps(model, beams, kjes)
    for number in count():
        with jax.enable_x64(dtype == "float64"):
            points, odds, _ = compiled(_propose)(model, beams, maps, kjes, mix(seed, number, 0))
            block = jax.device_get(
                compiled(_weigh)(model, beams, kjes, settings, mix(seed, number, 1), points, odds)
            )
        yield block._replace(weight=block.weight.astype(float) * unit)
