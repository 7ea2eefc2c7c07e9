"""sigma_obs(m_t, k): the integral of a density over every event that the cuts pass.

The points are the same at every mass, scale and parameter, so the dependence on them is far better
known than the level. They do not depend on the seed, so that runs with any seeds can be merged.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import jax
import numpy as np
from jax import Array
from numpy.polynomial import Chebyshev

from jaxme.detector.model import Model
from jaxme.engine.interpolation import choose_axes
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.processes.forward.trials import dimension, simulate
from jaxme.processes.production import Rows, Sigma, for_each, on_device, settings_of
from jaxme.processes.reaction import Reaction
from jaxme.progress import stage
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points

_POINTS = 2**21
_REPLICAS, _BLOCK = 8, 1024
_SPACINGS = (0.075, 0.0525)  # sigma_obs is far smoother in the mass than an event's density
_MIN_HALF_SPAN = 0.1  # in ln k; a narrower fit would not fix the slope


def _flavours(reaction: Reaction) -> np.ndarray:
    """(leptons, combinations)."""
    return np.array(list(product((0, 1), repeat=len(reaction.chain.legs("lepton"))))).T


@dataclass(frozen=True)
class _BlockSums:
    """As (rows, flavours, scales). The first lepton is positive, or its charges take turns."""

    reaction: Reaction

    def __call__(self, shared: Any, item: Any) -> Array:
        (model, tables, settings), ((key, mass_index), block) = shared, item
        u = owen_points(key, block, dimension(self.reaction, model), _BLOCK, tables.mt.dtype)
        charge = 1.0 - 2 * (block % 2).astype(u.dtype) if self.reaction.feels_charge(model) else 1.0
        choice = mass_index, charge, _flavours(self.reaction)[:, :, None, None]

        def sums_fn(changes: Mapping[str, Array]) -> Array:
            event = simulate(self.reaction, model.at(changes), tables, choice, u, summed=True)
            return pin(event.weight).sum(axis=-1)

        return for_each(settings, sums_fn)


def _replicas(reaction: Reaction, model: Model, nodes: Any, rows: Rows, points: int) -> np.ndarray:
    """In pb, as (replicas, masses, rows, channels, scales)."""
    masses, scales = nodes
    settings = {name: each.astype(np.float32) for name, each in settings_of(model, rows).items()}
    replica, mass_index = np.divmod(np.arange(_REPLICAS * len(masses), dtype=np.int32), len(masses))
    blocks, muons = np.full(len(replica), points // _REPLICAS // _BLOCK), _flavours(reaction).sum(0)
    sums = np.zeros((len(replica), len(rows), len(muons), len(scales)))
    with jax.enable_x64(False), stage(f"sigma_obs of {reaction.name}", int(blocks.sum())) as step:
        shared = *on_device(model, reaction.tabulate, masses, scales, np.float32), settings
        work = (mix(replica), mass_index), 0 * blocks, blocks, np.float32
        for owners, parts in run_blocks(_BlockSums(reaction), shared, *work):
            accumulate(sums, owners, parts)
            step(len(owners))
    sums = (np.unique(muons)[:, None] == muons) @ sums * reaction.to_picobarn / (blocks[0] * _BLOCK)
    return sums.reshape(_REPLICAS, len(masses), *sums.shape[1:])


def reaction_sigma(reaction: Reaction, model: Model, grid: Any, rows: Rows, effort: float) -> Sigma:
    """Where both charges have one luminosity, the negative one only turns the sign of delta_mt."""
    by_charge = [list(rows)] * (1 + reaction.feels_charge(model))
    if reaction.chain.has_both_charges and not reaction.feels_charge(model):
        splits = [float(row.get("delta_mt", model.value("delta_mt"))) for row in rows]
        pairs = zip(rows, splits, strict=True)
        by_charge.append([{**row, "delta_mt": -split} if split else row for row, split in pairs])
    needed = by_charge[0] + [row for row in by_charge[-1] if row not in rows]

    # Showered events and other trees have more uneven weights. Over four quarks cost too much.
    is_small_tree = not reaction.chain.is_top_pair and len(reaction.chain.quarks) <= 4
    is_uneven = reaction.response(model).whole_event or is_small_tree
    points = round(effort * _POINTS * (4 if is_uneven else 1))
    mass, scale = choose_axes(grid, _SPACINGS)
    found = _replicas(reaction, model, (mass.nodes, scale.nodes), needed, points)
    found = np.sum([found[:, :, list(map(needed.index, each))] for each in by_charge], axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = found.std(axis=0, ddof=1) / found.mean(axis=0) / np.sqrt(_REPLICAS)
        logs = np.einsum("mi,ircj,kj->rcmk", mass.spread, np.log(found.mean(axis=0)), scale.spread)
    return Sigma(np.exp(logs), float(error.max()))


def sampled_sigma(
    name: str,
    model: Model,
    blocks_fn: Callable[[np.ndarray], Iterator[np.ndarray]],
    blocks: int,
    nodes: int,
) -> Sigma:
    """Of a process without a mass axis, from a polynomial in ln k that is fitted to ln sigma.

    ``blocks_fn`` takes so many ``nodes`` in k, and gives estimates as (rows, channels, nodes).
    """
    log_k = np.log(model.config.grid.kjes_values)
    half = max(np.ptp(log_k) / 2, _MIN_HALF_SPAN)
    places = (log_k[0] + log_k[-1]) / 2 + half * np.linspace(-1, 1, nodes)
    degree = min(2 + round(6 * half), nodes // 2)
    estimates = []
    with stage(f"sigma_obs of {name}", blocks) as advance_fn:
        for estimate in islice(blocks_fn(np.exp(places)), blocks):
            estimates.append(estimate)
            advance_fn(1)
    mean, scatter = np.mean(estimates, axis=0), np.std(estimates, axis=0, ddof=1)
    sigma, error = np.zeros((*mean.shape[:2], 1, len(log_k))), 0.0
    for index in zip(*np.nonzero((mean > 0).all(axis=2)), strict=True):
        sigma[index] = np.exp(Chebyshev.fit(places, np.log(mean[index]), degree)(log_k))
        error = max(error, float((scatter[index] / mean[index]).max()) / blocks**0.5)
    return Sigma(sigma, error)
