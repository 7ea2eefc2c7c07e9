"""sigma_obs(k) of the background: the integral of its density over the selection."""

from collections.abc import Mapping
from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev

from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError
from jaxme.processes.model import Model
from jaxme.processes.w_jets.simulation import SCALES, simulate
from jaxme.progress import stage

BLOCKS = 400
_MIN_HALF_SPAN = 0.1  # in ln k; a narrower fit would not fix the slope


def background_normalisation(
    model: Model,
    scales: np.ndarray,
    settings: Mapping[str, np.ndarray] | None = None,
    *,
    blocks: int = BLOCKS,
) -> tuple[np.ndarray, float]:
    """sigma_obs ([settings], channel, k) in pb for both charges, and its largest relative error.

    A channel that the selection leaves out has zero. The same events serve every k and setting,
    and a polynomial in ln k is fitted to ln sigma. The result does not depend on
    ``integration.seed``. Each block holds 4,096 matrix elements.
    """
    log_k = np.log(scales)
    half = max(np.ptp(log_k) / 2, _MIN_HALF_SPAN)
    nodes = (log_k[0] + log_k[-1]) / 2 + half * np.linspace(-1, 1, SCALES)
    stream = islice(simulate(model, np.exp(nodes), 0x5167, settings), blocks)
    parts = []
    with stage("sigma_obs of W + jets", blocks) as advance:
        for block in stream:
            parts.append(block.weight.sum(axis=-1))
            advance(1)
    sums = np.array(parts)
    mean = sums.mean(axis=0)
    sigma = np.zeros((*mean.shape[:-1], len(log_k)))
    error = 0.0
    for index in np.ndindex(mean.shape[:-1]):
        if (name := CHANNELS[index[-1]]) not in model.config.selection.leptons:
            continue
        if not (mean[index] > 0).all():
            raise InputError(
                f"no W + jets event with {name}s passes the selection at some k. "
                "Loosen the cuts, narrow grid.kjes or set background.enabled = false"
            )
        sigma[index] = np.exp(Chebyshev.fit(nodes, np.log(mean[index]), 2 + round(6 * half))(log_k))
        scatter = sums[:, *index].std(axis=0, ddof=1) / mean[index]
        error = max(error, scatter.max() / blocks**0.5)
    return sigma, float(error)
