"""Cross sections of top pairs before and after the selection, from Sobol points."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxme.engine.interpolation import choose_axes
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import TO_PICOBARN, prepare
from jaxme.progress import stage
from jaxme.qmc.owen import mix, owen_points

_REPLICAS = 8
_BLOCK = 1024
_SPACINGS = (0.075, 0.0525)  # sigma_obs is far smoother in the mass than an event's density
#: Gives the sum of the weights, and of those that pass for each (channel, scale)
SumsFn = Callable[..., tuple[Array, Array]]


def block_sums(sums_fn: SumsFn, dimension: int, shared: Any, item: Any) -> tuple[Array, Array]:
    """The sums for a positive lepton, with a first axis over ``settings`` if there are any."""
    model, hypotheses, settings = shared
    (key, mass_index), block = item
    u = owen_points(key, block, dimension, _BLOCK, hypotheses.mt.dtype)
    if not settings:
        return sums_fn(model, hypotheses, mass_index, 1.0, u)
    return jax.vmap(lambda each: sums_fn(model.at(each), hypotheses, mass_index, 1.0, u))(settings)


def cross_sections(
    block_fn: SumsFn,
    model: Model,
    masses: np.ndarray,
    scales: np.ndarray,
    points: int,
    settings: Mapping[str, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Total (replicas, masses) and observed (replicas, masses, channels, scales), in pb.

    ``block_fn`` calls ``block_sums``. ``settings`` adds an axis of parameter values after the
    masses. The points are the same at every mass, scale and setting, so the dependence on them is
    far better known than the level. They do not depend on the seed, so that runs with different
    seeds can be merged.
    """
    arrays = {name: values.astype(np.float32) for name, values in (settings or {}).items()}
    varied = next((values.shape for values in arrays.values()), ())
    replica, mass_index = np.divmod(np.arange(_REPLICAS * len(masses), dtype=np.int32), len(masses))
    blocks = np.full(len(replica), points // (_REPLICAS * _BLOCK))
    total = np.zeros((len(replica), *varied))
    observed = np.zeros((*total.shape, len(model.config.selection.all_channels), len(scales)))
    with jax.enable_x64(False), stage("sigma_obs of top pairs", int(blocks.sum())) as advance:
        shared = (*prepare(model, masses, scales, np.float32), arrays)
        rows = mix(replica), mass_index
        for row, parts in run_blocks(block_fn, shared, rows, 0 * blocks, blocks, np.float32):
            accumulate(total, row, parts[0])
            accumulate(observed, row, parts[1])
            advance(len(row))
    factor = TO_PICOBARN * _REPLICAS / points
    shape = (_REPLICAS, len(masses))
    total = total.reshape(*shape, *varied)
    return factor * total, factor * observed.reshape(*shape, *observed.shape[1:])


def sigma_obs(
    block_fn: SumsFn,
    model: Model,
    masses: np.ndarray,
    scales: np.ndarray,
    points: int,
    settings: Mapping[str, np.ndarray] | None = None,
) -> tuple[np.ndarray, float]:
    """In pb as ([settings], channels, masses, scales), and its largest relative error."""
    mass, scale = choose_axes((tuple(masses), tuple(scales)), _SPACINGS)
    _, replicas = cross_sections(block_fn, model, mass.nodes, scale.nodes, points, settings)
    mean = replicas.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = replicas.std(axis=0, ddof=1) / mean / np.sqrt(_REPLICAS)
        logs = np.einsum("mi,i...cj,kj->...cmk", mass.spread, np.log(mean), scale.spread)
    return np.exp(logs), float(error.max())
