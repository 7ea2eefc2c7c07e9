"""Which events of their pools the pseudo-experiments get."""

import math
from typing import Any

import numpy as np


def draw_experiments(
    weights: list[np.ndarray],
    shares: list[float],
    size: int,
    count: int,
    fluctuate: bool,
    seed: Any,
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of the joined pool and their weights in the fit, both (experiments, places).

    Events are drawn with replacement in proportion to |weight| and enter with its sign.
    """
    rng = np.random.default_rng(seed)
    rows = []
    signs = []
    offset = 0
    # Negative weights cancel part of a draw, so a pool that has them is drawn from more often.
    means = np.array(
        [share * np.abs(w).sum() / w.sum() for w, share in zip(weights, shares, strict=True)]
    )
    ends = np.round(np.cumsum(means) * size / means.sum()).astype(int)
    for weight, number in zip(weights, np.diff(ends, prepend=0), strict=True):
        places = number + math.ceil(8 * math.sqrt(number) + 8) if fluctuate else number
        filled = rng.poisson(number, (count, 1)) if fluctuate else places
        picked = rng.choice(len(weight), (count, places), p=np.abs(weight) / np.abs(weight).sum())
        rows.append(offset + picked)
        signs.append(np.sign(weight)[picked] * (np.arange(places) < filled))
        offset += len(weight)
    sign = np.hstack(signs)
    scale = sign.sum(axis=1, keepdims=True) / np.maximum((sign**2).sum(axis=1, keepdims=True), 1)
    return np.hstack(rows).astype(np.int32), (sign * np.abs(scale)).astype(np.float32)
