"""Weighted, smeared W + 4 partons events, for the normalisation and for the generator."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.background.partons import (
    Partons,
    b_jets,
    exact_by_lines,
    resample,
    rough,
    tabulate_beams,
    to_picobarn,
)
from jaxme.density.background.phase_space import DIMENSION, MAPPED, production_point
from jaxme.density.model import Model
from jaxme.density.smearing import SMEARING_DIMENSION, smear
from jaxme.detector.acceptance import Smeared, passes_kinematics
from jaxme.detector.events import CHANNELS
from jaxme.detector.recoil import draw_vector
from jaxme.detector.tagging import tag_efficiency
from jaxme.errors import InputError
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.qmc.maps import adapt, apply_map
from jaxme.qmc.owen import mix, owen_points

SCALES = 21
MIN_DELTA_R = 0.1
_PROPOSALS = 2**16
_SIZES = (2048, 1792, 256)  # matrix elements with one, two and three quark lines
_BINS = 48
_ADAPTED = np.r_[:MAPPED, DIMENSION : DIMENSION + 4]  # the last four smear the jets


class Block(NamedTuple):
    """Events whose weights sum to an estimate of the selected cross section."""

    weight: Any  # (channel, k, event), with the chance of passing the cuts on tags
    measured: Smeared  # at k = 1, each array (channel, event)
    is_b: Any  # (jet, event)
    positive: Any  # (event,)


def _measure(model: Model, partons: Partons, is_b: Any, channel: int, u: Array) -> Smeared:
    pair = (jnp.zeros_like(u[0]),) * 2
    if model.config.detector.met.constrain:
        pair = draw_vector(model.detector.pair_pt, u[-2], u[-1])
    particles = (partons.lepton, *partons.jets)
    return smear(model, particles, tuple(is_b), jnp.asarray(channel), pair, u)


@jax.jit
def _propose(model: Model, beams: Array, maps: Array, kjes: Array, key: Any) -> tuple:
    """Points, their weight but for ``exact``, and odds that vanish only if no case could pass."""
    u = owen_points(key, 0, DIMENSION + SMEARING_DIMENSION + 2, _PROPOSALS, kjes.dtype)
    partons, volume = production_point(model, maps, u)
    noise = list(u[DIMENSION:])
    for i in range(4):
        moved, slope = apply_map(maps[MAPPED + i], noise[i])
        noise[i], volume = jnp.clip(moved, 1e-7, 1 - 1e-7), volume * slope
    smearing = jnp.stack(noise)
    light, b = (_measure(model, partons, (case == 1,) * 4, case, smearing) for case in (0, 1))
    best = light._replace(pt=tuple(map(jnp.maximum, light.pt, b.pt)))
    cuts = model.config.selection
    loosest = replace(cuts, met=0.0, electron_eta=max(cuts.electron_eta, cuts.muon_eta))
    odds = volume * rough(model, beams, partons)
    odds = jnp.where(passes_kinematics(loosest, best, 0, kjes.max()) & (odds > 0), odds, 0)
    return (partons, smearing, volume), odds, u[_ADAPTED]


@jax.jit
def _weigh(model: Model, beams: Array, kjes: Array, key: Any, points: tuple, odds: Array) -> Block:
    cuts, tags, dtype = model.config.selection, model.detector.tags, kjes.dtype
    index, weight = resample(odds, _SIZES, owen_points(key, 0, len(_SIZES), 1, dtype)[:, 0])
    partons, smearing, volume = jax.tree.map(lambda leaf: leaf[..., index], points)
    # b quarks are drawn more often, by as much as the cuts on tags favour them.
    none, two = (tag_efficiency(cuts, tags, np.arange(4) < n, np.full(4, np.inf)) for n in (0, 2))
    favour = jnp.clip(jnp.sqrt((two + 1e-9) / (none + 1e-9)), 1, 100)
    jet_weights = jnp.tile(jnp.array([1, favour]), (4, 1))
    u = owen_points(mix(key, 1), 0, SAMPLED_DIMENSION, sum(_SIZES), dtype)
    value, flavours = exact_by_lines(model, beams, partons, jet_weights, _SIZES, u)
    is_b = b_jets(flavours)
    weight = jnp.where(weight > 0, weight * volume * value / favour ** is_b.sum(0), 0)
    events = [_measure(model, partons, is_b, channel, smearing) for channel in (0, 1)]
    weights = []
    for channel, event in enumerate(events):
        passed = passes_kinematics(cuts, event, channel, kjes[:, None])
        tagged = tag_efficiency(cuts, tags, is_b, [pt * kjes[:, None] for pt in event.pt[1:]])
        passed &= CHANNELS[channel] in cuts.leptons
        weights.append(jnp.where(passed, weight * event.weight * tagged, 0))
    measured = jax.tree.map(lambda *leaves: jnp.stack(leaves), *events)
    return Block(jnp.stack(weights), measured, is_b, partons.positive)


def train_maps(model: Model, beams: Array, kjes: np.ndarray) -> np.ndarray:
    """Importance maps, adapted to the rough cross section of events that might be selected."""
    maps = np.tile(np.linspace(0, 1, _BINS + 1), (len(_ADAPTED), 1))
    # The first rounds see few selected points, and a low power keeps one from ruling them.
    for number, power in enumerate((0.25, 0.25, 0.5, 0.5, 1, 1, 1, 1.5, 1.5, 1.5)):
        _, odds, u = _propose(model, beams, maps.astype(kjes.dtype), kjes, mix(number, 0x3A9))
        odds = np.asarray(odds, float)
        if odds.any():
            heights, bins = (odds / odds.max()) ** power, (np.asarray(u) * _BINS).astype(int)
            sums = np.array([np.bincount(row, heights, _BINS + 1)[:_BINS] for row in bins])
            maps = adapt(maps, sums ** (2 / max(power, 1)), passes=2, keep=0.15)
    if not odds.any():
        raise InputError(
            "no W + jets event passes this selection, so the background cannot be normalised. "
            "Loosen the cuts or set background.enabled = false"
        )
    return maps.astype(kjes.dtype)


def simulate(model: Model, kjes: np.ndarray, seed: int) -> Iterator[Block]:
    """Independent blocks without end, in NumPy, with weights in pb at ``SCALES`` values of k."""
    if model.config.selection.delta_r < MIN_DELTA_R:
        raise InputError(
            f"selection.delta_r = {model.config.selection.delta_r:g} is too small for the "
            f"background, whose cross section diverges for parallel jets. Use at least "
            f"{MIN_DELTA_R:g}, or set background.enabled = false"
        )
    dtype, unit = model.config.integration.dtype, to_picobarn(model) / _PROPOSALS
    kjes = np.broadcast_to(kjes, SCALES).astype(dtype)
    with jax.enable_x64(dtype == "float64"):
        model = jax.device_put(model.for_kernel(dtype))
        beams = tabulate_beams(model)
        maps = train_maps(model, beams, kjes)
    for number in count():
        with jax.enable_x64(dtype == "float64"):
            points, odds, _ = _propose(model, beams, maps, kjes, mix(seed, number, 0))
            block = jax.device_get(_weigh(model, beams, kjes, mix(seed, number, 1), points, odds))
        yield block._replace(weight=block.weight.astype(float) * unit)
