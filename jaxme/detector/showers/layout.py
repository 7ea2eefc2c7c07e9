"""Given which jets are the quarks', what the others are."""

from typing import Any, NamedTuple

import numpy as np

from jaxme.detector.showers.quarks import companion_of


class JetLayout(NamedTuple):
    """Arrays of (rows, jets). A row is one way to read an event."""

    near: np.ndarray
    far: np.ndarray
    gap: np.ndarray  # Delta R to the nearest jet of a quark
    companion: np.ndarray  # of a quark's jet


def jet_layout(pt: Any, distances: Any, of_quark: Any, radius: float, xp: Any = np) -> JetLayout:
    """``distances`` is (rows, jets, jets). An absent jet has a pT of 0 or NaN."""
    count = pt.shape[1]
    gap, nearest = xp.full_like(pt, np.inf), xp.zeros(pt.shape, np.int32)
    for jet in range(count):
        closer = of_quark[:, jet, None] & (distances[:, jet] < gap)
        gap, nearest = xp.where(closer, distances[:, jet], gap), xp.where(closer, jet, nearest)
    radiation = (pt > 0) & ~of_quark
    near = radiation & (gap < radius)
    carried, numbers = xp.where(near, pt, 0), np.arange(count)[None]
    near_pt = sum(carried[:, i, None] * (nearest[:, i, None] == numbers) for i in range(count))
    return JetLayout(near, radiation & ~near, gap, companion_of(near_pt, xp))
