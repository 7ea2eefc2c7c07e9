"""Given which jets are the quarks', what the others are."""

from typing import NamedTuple

import numpy as np

from jaxme.detector.showers.quarks import companion_of


class JetLayout(NamedTuple):
    """Arrays of (rows, jets). A row is one way to read an event."""

    near: np.ndarray
    far: np.ndarray
    gap: np.ndarray  # Delta R to the nearest jet of a quark
    companion: np.ndarray  # of a quark's jet


def jet_layout(
    pt: np.ndarray, distances: np.ndarray, of_quark: np.ndarray, radius: float
) -> JetLayout:
    """``distances`` is (rows, jets, jets). An absent jet has a pT of NaN."""
    gaps = np.where(of_quark[:, None], np.nan_to_num(distances, nan=np.inf), np.inf)
    gap = gaps.min(axis=2)
    radiation = np.isfinite(pt) & ~of_quark
    near = radiation & (gap < radius)
    belongs = near[:, :, None] & (gaps.argmin(axis=2)[:, :, None] == np.arange(pt.shape[1]))
    near_pt = np.where(belongs, pt[:, :, None], 0).sum(axis=1)
    return JetLayout(near, radiation & ~near, gap, companion_of(near_pt, np))
