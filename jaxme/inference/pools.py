"""Checks of the simulated samples that a calibration is made from."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from jaxme.detector.repeats import are_same
from jaxme.errors import InputError
from jaxme.inference.effective import check_spread
from jaxme.inference.response import Truth
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.weights import Weights, unlike
from jaxme.settings.parameters import SHOWER_PARAMETERS, Parameter


def check_pools(
    signal: Mapping[Truth, Weights], background: Mapping[float, Weights], free: Sequence[Parameter]
) -> None:
    """Refuse pools that cannot calibrate, or that are not what they are said to be."""
    truth = np.array(list(signal), float)
    varied = np.ptp(truth, axis=0) > 0
    first = next(iter(signal.values()))
    needed = varied[: 2 if first.config.selection.measures_scale else 1]
    if not needed.all() or np.linalg.matrix_rank(truth - truth[0]) < varied.sum():
        raise InputError(
            "a calibration needs signal samples at two or more masses and two or more values of "
            f"k, and each value varied apart from the others; these have {sorted(signal)}"
        )
    for point, weights in signal.items():
        if keys := unlike(first, weights):
            raise InputError(
                f"the weights for (m_t, k) = {point} differ from the first in {', '.join(keys)}"
            )
        ranges: list[Any] = [
            weights.mt[[0, -1]],
            weights.kjes[[0, -1]],
            *((p.low, p.high) for p in free),
        ]
        if not all(low < value < high for value, (low, high) in zip(point, ranges, strict=True)):
            raise InputError(f"the true (m_t, k) = {point} is not inside the grid of its weights")
        if background and point[1] not in background:
            raise InputError(
                f"there are no background weights for k = {point[1]}, only for {sorted(background)}"
            )
        _check_pool(f"the weights for (m_t, k) = {point}", weights, *point[:2])
    for kjes, weights in background.items():
        _check_pool(f"the background weights for k = {kjes}", weights, None, kjes)
    prints = {p: pool.fingerprint for p, pool in signal.items() if pool.fingerprint is not None}
    for one, other in combinations(prints, 2):
        if are_same((prints[one], prints[other]), (signal[one].weight, signal[other].weight)):
            raise InputError(f"the weights for (m_t, k) = {one} and {other} hold the same events")


def check_true_mass(what: str, true_mt: np.ndarray | None, mt: float) -> None:
    """A sample that records its top mass must have the one that it is given."""
    known = np.zeros(0) if true_mt is None else true_mt[np.isfinite(true_mt)]
    if (np.abs(known - mt) > 0.01).any():
        span = " to ".join(dict.fromkeys(f"{end:g}" for end in (known.min(), known.max())))
        raise InputError(f"true_mt is {span} in {what}, and not the {mt:g} that is given")


def _check_pool(what: str, weights: Weights, mt: float | None, kjes: float) -> None:
    if mt is not None:
        check_true_mass(what, weights.true_mt, mt)
    scale = weights.provenance.get("scale_jets", 1.0)
    if scale != 1 and abs(scale - kjes) > 1e-6:
        raise InputError(f"{what} were made with scale_jets = {scale:g}, so that is their true k")
    for channel in np.unique(weights.channel):
        own = weights.channel == channel
        check_spread(what, weights.weight[own], weights.event[own])


def pool_warnings(
    signal: Mapping[Truth, Weights], background: Mapping[float, Weights], free: Sequence[Parameter]
) -> Iterator[str]:
    pools = {f"the weights for (m_t, k) = {truth}": pool for truth, pool in signal.items()}
    pools |= {f"the background weights for k = {k}": pool for k, pool in background.items()}
    for name, pool in pools.items():
        yield from (f"{name}: {text}" for text in repeat_warnings([pool]))
    if len({truth[1] for truth in signal}) == 1:
        yield "no sample varies kjes, so a fit must fix it at the samples' value"
    for place, parameter in enumerate(free, 2):
        is_varied = len({truth[place] for truth in signal}) > 1
        if not is_varied and parameter.name not in SHOWER_PARAMETERS:
            yield f"no sample varies {parameter.name}, so only its offset is calibrated"
