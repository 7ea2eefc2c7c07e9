"""How an integral changes with further settings, from a part of the points that gave it.

A ratio from common points is far better known than either integral, so a fraction of the points
will do. The integral itself stays the same, bit for bit, whatever is varied.
"""

import jax
import numpy as np

from jaxme.engine.interpolation import on_grid
from jaxme.engine.kernel import VariedBlock
from jaxme.engine.problem import Variations
from jaxme.engine.queue import accumulate, run_blocks
from jaxme.engine.result import sum_rows
from jaxme.engine.tally import Tally
from jaxme.qmc.chebyshev import Axis
from jaxme.qmc.owen import mix

#: A slot with less than this share of its event takes part only by lot, and then counts for the
#: others too. Simply leaving such slots out would bias every event's slope the same way.
_CERTAIN_SHARE = 0.02
_LOTTERY = 0x107


def log_ratios(tally: Tally, axes: tuple[Axis, Axis], variations: Variations) -> np.ndarray:
    """ln (varied integral / nominal one), as (events, variations, first axis, second axis)."""
    chance = np.minimum(np.nan_to_num(tally.reach()) / _CERTAIN_SHARE, 1)
    rows = np.flatnonzero(mix(tally.slots.key, _LOTTERY) < chance * 2.0**32)
    blocks = np.maximum(tally.blocks[rows] // variations.thinning, 1)
    settings = {name: values.astype(tally.dtype) for name, values in variations.settings.items()}
    count = len(next(iter(settings.values())))
    sums = np.zeros((len(rows), count, *tally.sums.shape[1:3]))
    shared = tally.shared, jax.device_put(settings)
    block_fn = VariedBlock(tally.integrand)
    for row, found in run_blocks(
        block_fn, shared, tally.task(rows), 0 * blocks, blocks, tally.dtype
    ):
        accumulate(sums, row, found)
    values = sums * (tally.slots.factor[rows] / (chance[rows] * blocks))[:, None, None, None]
    owner = tally.slots.owner[rows]
    totals = [
        sum_rows(on_grid(axes, values[:, i], owner, tally.events), owner, tally.events)
        for i in range(count)
    ]
    known = sum_rows(values[:, 0], owner, tally.events).min(axis=(1, 2)) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.log(np.stack(totals[1:], axis=1) / totals[0][:, None])
    return np.where(known[:, None, None, None], ratios, 0)
