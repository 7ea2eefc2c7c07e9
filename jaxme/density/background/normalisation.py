"""sigma_obs(k) of the background: the integral of its density over the selection."""

from itertools import islice

import numpy as np
from numpy.polynomial import Chebyshev

from jaxme.density.background.simulation import SCALES, simulate
from jaxme.density.model import Model
from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError

_MIN_HALF_SPAN = 0.1  # in ln k; a narrower fit would not fix the slope


def background_normalisation(model: Model, *, blocks: int = 400) -> tuple[np.ndarray, float]:
    """sigma_obs [channel, k] in pb for both charges together, and its largest relative error.

    A channel that the selection leaves out has zero. The same events serve every k, and a
    polynomial in ln k is fitted to ln sigma. The result does not depend on ``integration.seed``.
    Each block holds 4,096 matrix elements.
    """
    log_k = np.log(model.config.grid.kjes_values)
    half = max(np.ptp(log_k) / 2, _MIN_HALF_SPAN)
    nodes = (log_k[0] + log_k[-1]) / 2 + half * np.linspace(-1, 1, SCALES)
    stream = islice(simulate(model, np.exp(nodes), seed=0x5167), blocks)
    sums = np.array([block.weight.sum(axis=-1) for block in stream])
    sigma, error = np.zeros((len(CHANNELS), len(log_k))), 0.0
    for channel in map(CHANNELS.index, model.config.selection.leptons):
        mean = sums[:, channel].mean(axis=0)
        if not (mean > 0).all():
            raise InputError(
                f"no W + jets event with {CHANNELS[channel]}s passes the selection at some k. "
                "Loosen the cuts, narrow grid.kjes or set background.enabled = false"
            )
        sigma[channel] = np.exp(Chebyshev.fit(nodes, np.log(mean), 2 + round(6 * half))(log_k))
        error = max(error, (sums[:, channel].std(axis=0, ddof=1) / mean).max() / blocks**0.5)
    return sigma, float(error)
