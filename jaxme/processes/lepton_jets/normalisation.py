"""sigma_obs(m_t, k): the integral of the signal density over every event that the cuts pass."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import passes_kinematics
from jaxme.detector.events import CHANNELS
from jaxme.detector.tagging import tag_efficiency
from jaxme.engine.interpolation import choose_axes
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.processes.lepton_jets.parton_level import TO_PICOBARN, Hypotheses, prepare
from jaxme.processes.lepton_jets.production import DIMENSION, IS_B, draw_partons, measure_partons
from jaxme.processes.lepton_jets.showers import generator as showers
from jaxme.processes.lepton_jets.showers.production import dimension
from jaxme.processes.model import Model
from jaxme.progress import stage
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points

_REPLICAS = 8
_BLOCK = 1024
_POINTS = 2**21
_SPACINGS = (0.075, 0.0525)  # sigma_obs is far smoother in the mass than an event's density


def _sums(
    model: Model, hypotheses: Hypotheses, mass_index: Array, charge: float, u: Array
) -> tuple[Array, Array]:
    """The sum of weights, and of those that pass for each (channel, scale)."""
    cuts = model.config.selection
    channel = jnp.arange(2)[:, None, None]
    kjes = hypotheses.kjes[:, None]
    partons, pair, weight = pin(draw_partons(model, hypotheses, mass_index, charge, u))
    event = pin(measure_partons(model, partons, pair, channel, u))
    tagged = tag_efficiency(cuts, model.detector.tags, IS_B, [kjes * pt for pt in event.pt[1:]])
    passed = passes_kinematics(cuts, event, channel, kjes)
    return weight.sum(), pin(jnp.where(passed, weight * event.weight * tagged, 0)).sum(axis=-1)


def _block(shared: Any, item: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
    """The sums for a positive lepton, with a first axis over ``settings`` if there are any."""
    model, hypotheses, settings = shared
    (key, mass_index), block = item
    showered = model.config.detector.showers.enabled
    sums_fn = showers.sums if showered else _sums
    size = dimension(model) if showered else DIMENSION
    u = owen_points(key, block, size, _BLOCK, hypotheses.mt.dtype)
    if not settings:
        return sums_fn(model, hypotheses, mass_index, 1.0, u)
    return jax.vmap(lambda each: sums_fn(model.at(each), hypotheses, mass_index, 1.0, u))(settings)


def cross_sections(
    model: Model,
    masses: np.ndarray,
    scales: np.ndarray,
    points: int,
    settings: Mapping[str, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Total (replicas, masses) and observed (replicas, masses, channels, scales), in pb.

    Both are twice those for a positive lepton of one flavour, and one quark pair from the W.
    ``settings`` adds an axis of parameter values after the masses. The points are the same at every
    mass, scale and setting, so the dependence on them is far better known than the level. They do
    not depend on the seed, so that runs with different seeds can be merged.
    """
    arrays = {name: values.astype(np.float32) for name, values in (settings or {}).items()}
    varied = next((values.shape for values in arrays.values()), ())
    replica, mass_index = np.divmod(np.arange(_REPLICAS * len(masses), dtype=np.int32), len(masses))
    blocks = np.full(len(replica), points // (_REPLICAS * _BLOCK))
    total = np.zeros((len(replica), *varied))
    observed = np.zeros((len(replica), *varied, len(CHANNELS), len(scales)))
    with jax.enable_x64(False), stage("sigma_obs of top pairs", int(blocks.sum())) as advance:
        shared = (*prepare(model, masses, scales, np.float32), arrays)
        rows = mix(replica), mass_index
        for row, parts in run_blocks(_block, shared, rows, 0 * blocks, blocks, np.float32):
            accumulate(total, row, parts[0])
            accumulate(observed, row, parts[1])
            advance(len(row))
    factor = 2 * TO_PICOBARN * _REPLICAS / points
    shape = (_REPLICAS, len(masses))
    return factor * total.reshape(*shape, *varied), factor * observed.reshape(
        *shape, *observed.shape[1:]
    )


def signal_normalisation(
    model: Model,
    masses: np.ndarray,
    scales: np.ndarray,
    settings: Mapping[str, np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """sigma_obs in pb as ([settings], channels, masses, scales), and its largest relative error."""
    mass, scale = choose_axes((tuple(masses), tuple(scales)), _SPACINGS)
    # Showered events have more uneven weights, and fewer of them pass.
    points = _POINTS * (4 if model.config.detector.showers.enabled else 1)
    _, replicas = cross_sections(model, mass.nodes, scale.nodes, points, settings)
    mean = replicas.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = replicas.std(axis=0, ddof=1) / mean / np.sqrt(_REPLICAS)
        logs = np.einsum("mi,i...cj,kj->...cmk", mass.spread, np.log(mean), scale.spread)
    return np.exp(logs), float(error.max())
