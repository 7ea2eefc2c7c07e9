"""Weighted W + 4 partons that are likely to be selected, for sigma_obs and for the generator."""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import count
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.model import Model
from jaxme.detector.responses import response_of
from jaxme.detector.tagging import tag_efficiency
from jaxme.detector.transfer import jet_survival
from jaxme.engine.compiled import compiled
from jaxme.errors import InputError
from jaxme.physics.vectors import transverse
from jaxme.physics.wjets.circuit import take_rows
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.qmc.maps import apply_map, make_map
from jaxme.qmc.owen import mix, owen_points
from jaxme.reactions.w_jets.partons import (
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
from jaxme.reactions.w_jets.phase_space import DIMENSION, MAPPED, production_point

MIN_DELTA_R = 0.1
_PROPOSALS = 2**16
_SIZES = (2048, 1792, 256)  # matrix elements with one, two and three quark lines
_BINS, _CELLS = 64, 96
_PT_CELLS, _ETA_CELLS, _LOG_PT_SPAN = 128, 16, 5.0


class Block(NamedTuple):
    """Points whose weights sum to an estimate of the cross section, in pb."""

    weight: Any
    partons: FinalState
    is_b: Any  # (jet, point)
    u: Any  # further uniform numbers, for the detector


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
    """A guess of the chance to be selected at ``kjes``. It is 0 only if that chance is."""
    cuts, lepton = model.config.selection, particle(partons.leptons, slice(1))
    least = 1.99 * (1 - math.cos(cuts.delta_r))
    possible = reduce(jnp.minimum, jet_separations(partons)) > least
    lepton_pt, pt = transverse(lepton)[0], transverse(partons.jets)
    seen = reduce(jnp.minimum, separation(lepton, partons.jets)) > least
    seen &= abs(lepton.z[0]) < lepton_pt * math.sinh(max(cuts.electron_eta, cuts.muon_eta))
    chance = (_chance_above(model, cuts.jet_pt / kjes, pt, abs_eta) + 1e-4).prod(0)
    chance *= _chance_above(model, cuts.leading_jet_pt / kjes, pt[3], abs_eta[3]) + 0.1
    # With showers the W is given a recoil later, which can carry its lepton into the acceptance.
    chance *= jnp.where(seen, 1, 0.15 if response_of(model.config).whole_event else 0)
    return jnp.where(possible, chance * jnp.where(lepton_pt > 0.8 * cuts.lepton_pt, 1, 0.1), 0)


def _propose(model: Model, beams: Array, maps: Array, kjes: Array, key: Any) -> tuple:
    """Points with their weight but for ``exact``, their odds, and their mapped variables."""
    u = owen_points(key, 0, DIMENSION, _PROPOSALS, kjes.dtype)
    partons, volume = production_point(model, maps, u)
    abs_eta = jnp.log((partons.jets.e + abs(partons.jets.z)) / transverse(partons.jets))
    odds = volume * rough(model, beams, partons) * _promise(model, partons, abs_eta, kjes)
    x, _ = jax.vmap(apply_map)(maps, u[:MAPPED])
    return (partons, volume), jnp.where(odds > 0, odds, 0), x


def _weigh(spare: int, model: Model, beams: Array, key: Any, points: Any, odds: Array) -> Block:
    cuts, (light, b), dtype = model.config.selection, model.detector.tags, odds.dtype
    index, weight = resample(odds, _SIZES, owen_points(key, 0, len(_SIZES), 1, dtype)[:, 0])
    partons, volume = jax.tree.map(lambda leaf: leaf[..., index], points)

    # b quarks are drawn more often, by as much as the cuts on tags favour them.
    none, two = (tag_efficiency(cuts, [r, r, light, light], [np.inf] * 4) for r in (light, b))
    favour = jnp.clip(jnp.sqrt((two + 1e-9) / (none + 1e-9)), 1, 100)
    jet_weights = jnp.tile(jnp.array([1, favour]), (4, 1))
    u = owen_points(mix(key, 1), 0, SAMPLED_DIMENSION + spare, sum(_SIZES), dtype)
    value, flavours = exact(model, beams, partons, jet_weights, _SIZES, u)
    is_b = b_jets(flavours)
    weight = jnp.where(weight > 0, weight * volume * value / favour ** is_b.sum(0), 0)
    return Block(weight * (to_picobarn(model) / _PROPOSALS), partons, is_b, u[SAMPLED_DIMENSION:])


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


def simulate(model: Model, largest_kjes: float, seed: int, spare: int) -> Iterator[Block]:
    """Independent blocks without end, each with so many ``spare`` uniform numbers for a point.

    ``model`` is a kernel's, and JAX must be in its precision at every step.
    """
    if model.config.selection.delta_r < MIN_DELTA_R:
        raise InputError(
            f"selection.delta_r = {model.config.selection.delta_r:g} is too small for the "
            f"background, whose cross section diverges for parallel jets. Use at least "
            f"{MIN_DELTA_R:g}, or set background.enabled = false"
        )
    kjes, beams = np.array(largest_kjes, model.pdf.values.dtype), tabulate_beams(model)
    maps = train_maps(model, beams, kjes)
    for number in count():
        points, odds, _ = compiled(_propose)(model, beams, maps, kjes, mix(seed, number, 0))
        yield compiled(_weigh, "spare")(spare, model, beams, mix(seed, number, 1), points, odds)
