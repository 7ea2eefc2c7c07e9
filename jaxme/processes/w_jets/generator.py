"""Unweighted, selected W + 4 partons events."""

from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxme.detector.acceptance import Smeared, missing_momentum
from jaxme.detector.events import BOTTOM, Events
from jaxme.detector.raw import wrap
from jaxme.detector.repeats import repeated
from jaxme.detector.tagging import passes_tags
from jaxme.errors import InputError
from jaxme.processes.model import Model
from jaxme.processes.w_jets import showers
from jaxme.processes.w_jets.simulation import Block, simulate

#: At most this share of the events are repeats of an event that outweighs the unit weight.
REPEATED_SHARE = 0.005
_MIN_BLOCKS = 8


class _Pool(NamedTuple):
    weight: Any
    u: Any
    channel: Any
    positive: Any
    is_b: Any
    measured: Smeared
    softer: showers.Softer | None

    def take(self, rows: np.ndarray) -> "_Pool":
        return jax.tree.map(lambda leaf: leaf[..., rows], self)


def _candidates(block: Block, rng: np.random.Generator) -> _Pool:
    """Each point in one channel, drawn by weight, so that no point is used twice."""
    weights = block.weight[:, 0]
    total, rows = weights.sum(axis=0), np.arange(weights.shape[1])
    channel = (rng.random(len(rows)) * total >= weights[0]).astype(int)
    measured = jax.tree.map(lambda leaf: leaf[channel, rows].astype(float), block.measured)
    u = rng.random(len(rows))
    return _Pool(total, u, channel, block.positive, block.is_b, measured, block.softer)


def unit_weight(weights: np.ndarray, total: float) -> float:
    """The smallest weight above which at most ``REPEATED_SHARE`` of the total is in excess."""
    falling = np.sort(weights)[::-1]
    ranks = np.arange(1, len(falling) + 1)
    return float(((np.cumsum(falling) - REPEATED_SHARE * total) / ranks).max(initial=0))


def _unweight(model: Model, count: int, kjes: float, rng: np.random.Generator) -> _Pool:
    """Keep each candidate weight / unit times on average. No weight is clipped."""
    pools, total, unit = [], 0.0, 0.0
    for number, block in enumerate(simulate(model, np.array(kjes), int(rng.integers(2**32))), 1):
        pools.append(_candidates(block, rng))
        total += pools[-1].weight.sum()
        if number % _MIN_BLOCKS:
            continue
        if not total > 0:
            raise InputError("no W + jets event passes this selection. Loosen the cuts")
        pool = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=-1), *pools)
        unit = max(unit, unit_weight(pool.weight, total))
        copies = np.ceil(pool.weight / unit - pool.u).astype(int)
        if copies.sum() >= count:
            break
        pools = [pool.take(copies > 0)]
    return pool.take(rng.permutation(np.repeat(np.arange(len(copies)), copies))[:count])


def _draw_tags(model: Model, pool: _Pool, pt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Tags [jet, event], given that they pass the selection."""
    patterns = np.array(list(product((False, True), repeat=4))).T
    rates = np.asarray(model.detector.tags)[pool.is_b.astype(int)][:, None]
    chances = np.where(patterns[..., None], rates, 1 - rates).prod(axis=0)
    passed = np.broadcast_to(patterns[..., None], (4, *chances.shape))
    others = (0, 0) if pool.softer is None else showers.tags_of(pool.softer, model.config)
    running = np.cumsum(chances * passes_tags(model.config.selection, passed, pt, others), axis=0)
    return patterns[:, (running <= rng.random(pt.shape[1]) * running[-1]).sum(axis=0)]


def _turns(pool: _Pool, seed: int) -> np.ndarray:
    """A random angle about the beam for each further copy of an event, and 0 for the first.

    The model is symmetric under it. The copy gets its own integration points, and the readers do
    not take it for a file that was named twice.
    """
    angles = np.random.default_rng([seed, 0x7A2]).uniform(-np.pi, np.pi, len(pool.u))
    return np.where(repeated(pool.u), angles, 0)


def generate_background(model: Model, count: int, kjes: float, seed: int) -> Events:
    """``count`` selected events whose jets were multiplied by ``kjes`` before the selection."""
    if count < 0 or not kjes > 0:
        raise InputError(f"cannot generate {count} events at k = {kjes}: both must be positive")
    rng = np.random.default_rng([seed, 0xB6D])
    pool = _unweight(model, count, kjes, rng)
    event = pool.measured
    pt, eta = np.array(event.pt), np.array(event.eta)
    turn = _turns(pool, seed)
    phi = wrap(np.arctan2(event.sin_phi, event.cos_phi) + turn)
    jets = [kjes * pt[1:], eta[1:], phi[1:]]
    tags = _draw_tags(model, pool, jets[0], rng)
    if (softer := pool.softer) is not None:
        more = softer.pt, softer.eta, wrap(softer.phi + turn)
        absent = np.where(softer.present, 0, np.nan)
        jets = [np.concatenate([a, b + absent]) for a, b in zip(jets, more, strict=True)]
        tags = np.concatenate([tags, softer.present & softer.tagged])
    order = np.argsort(-jets[0], axis=0)
    met_x, met_y = missing_momentum(event, kjes)

    def by_pt(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, order, axis=0).T

    jet_pt, jet_eta, jet_phi = map(by_pt, jets)
    mass, flavour = 0 * jet_pt, None
    if softer is not None:
        mass = showers.draw_masses(model.config, jet_pt, rng)
        is_b = np.concatenate([pool.is_b, np.zeros_like(softer.present)])
        flavour = by_pt(BOTTOM * is_b).astype(np.int8)
    return Events(
        event=np.arange(count),
        weight=np.ones(count),
        lepton_id=(np.where(pool.positive, -1, 1) * (11 + 2 * pool.channel)).astype(np.int32),
        lepton_pt=pt[0],
        lepton_eta=eta[0],
        lepton_phi=phi[0],
        met_pt=np.hypot(met_x, met_y),
        met_phi=wrap(np.arctan2(met_y, met_x) + turn),
        jet_pt=jet_pt,
        jet_eta=jet_eta,
        jet_phi=jet_phi,
        jet_mass=mass,
        jet_btag=by_pt(tags),
        jet_flavour=flavour,
    )
