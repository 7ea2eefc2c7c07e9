"""sigma_obs(m_t, k): the integral of the signal density over every event that the cuts pass."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.model import Model
from jaxme.density.queue import accumulate, run_blocks
from jaxme.density.signal.interpolation import choose_axes
from jaxme.density.signal.parton_level import TO_PICOBARN, prepare
from jaxme.density.signal.production import DIMENSION, IS_B, draw_partons, measure_partons
from jaxme.detector.acceptance import passes_kinematics
from jaxme.detector.events import CHANNELS
from jaxme.detector.tagging import tag_efficiency
from jaxme.qmc.fusion import pin
from jaxme.qmc.owen import mix, owen_points

_REPLICAS, _BLOCK = 8, 1024
_SPACINGS = (0.075, 0.0525)  # sigma_obs is far smoother in the mass than an event's density


def _block(shared: Any, item: tuple[tuple[Array, Array], Array]) -> tuple[Array, Array]:
    """The sum of weights, and of those that pass for each (channel, scale)."""
    (model, hypotheses), ((key, mass_index), block) = shared, item
    u = owen_points(key, block, DIMENSION, _BLOCK, hypotheses.mt.dtype)
    partons, pair, weight = pin(draw_partons(model, hypotheses, mass_index, u))
    channel, kjes = jnp.arange(2)[:, None, None], hypotheses.kjes[:, None]
    event, cuts = pin(measure_partons(model, partons, pair, channel, u)), model.config.selection
    tagged = tag_efficiency(cuts, model.detector.tags, IS_B, [kjes * pt for pt in event.pt[1:]])
    passed = passes_kinematics(cuts, event, channel, kjes)
    return weight.sum(), pin(jnp.where(passed, weight * event.weight * tagged, 0)).sum(axis=-1)


def cross_sections(
    model: Model, masses: np.ndarray, scales: np.ndarray, points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Total (replicas, masses) and observed (replicas, masses, channels, scales), in pb.

    Both are for one lepton flavour with either charge, and one quark pair from the W. The points
    are the same at every mass and scale, so the dependence on them is far better known than the
    level. They do not depend on the seed, so that runs with different seeds can be merged.
    """
    replica, mass_index = np.divmod(np.arange(_REPLICAS * len(masses), dtype=np.int32), len(masses))
    blocks = np.full(len(replica), points // (_REPLICAS * _BLOCK))
    sums = np.zeros(len(replica)), np.zeros((len(replica), len(CHANNELS), len(scales)))
    with jax.enable_x64(False):
        shared, rows = prepare(model, masses, scales, np.float32), (mix(replica), mass_index)
        for row, parts in run_blocks(_block, shared, rows, 0 * blocks, blocks, np.float32):
            for total, part in zip(sums, parts, strict=True):
                accumulate(total, row, part)
    factor = 2 * TO_PICOBARN * _REPLICAS / points
    total, observed = (factor * a.reshape(_REPLICAS, len(masses), *a.shape[1:]) for a in sums)
    return total, observed


def signal_normalisation(model: Model, points: int = 2**21) -> tuple[np.ndarray, float]:
    """sigma_obs in pb with shape (channels, masses, scales), and its largest relative error."""
    mass, scale = choose_axes(model.config.grid, 0, _SPACINGS)
    _, replicas = cross_sections(model, mass.nodes, scale.nodes, points)
    mean = replicas.mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = replicas.std(axis=0, ddof=1) / mean / np.sqrt(_REPLICAS)
        logs = np.einsum("mi,icj,kj->cmk", mass.spread, np.log(mean), scale.spread)
    return np.exp(logs), float(error.max())
