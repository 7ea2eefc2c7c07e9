"""Which jet belongs to which quark of the top decays."""

from typing import NamedTuple

import numpy as np

from jaxme.detector.raw import Objects, distance

#: A quark this near gives a jet its role, if no other is.
ROLE_RADIUS = 0.3
#: A quark that radiated hard may be this far from its jet.
SOURCE_RADIUS = 1.0
NO_QUARK = -1


class Match(NamedTuple):
    """As (events, jets)."""

    quark: np.ndarray  # its slot, or NO_QUARK
    has_role: np.ndarray


def gaps_between(first: Objects, second: Objects) -> np.ndarray:
    """Delta R as (events, the first's slots, the second's). It is infinite if one is absent."""
    gaps = distance(
        first.eta[..., None], first.phi[..., None], second.eta[:, None], second.phi[:, None]
    )
    is_known = first.present[..., None] & second.present[:, None] & np.isfinite(gaps)
    return np.where(is_known, gaps, np.inf)


def match_jets(jets: Objects, quarks: Objects) -> Match:
    """No quark gets two jets. The nearest pairs go first, and within ROLE_RADIUS the hardest."""
    gaps = gaps_between(jets, quarks)
    keys = np.broadcast_arrays(-jets.pt[..., None], -quarks.pt[:, None], gaps.clip(ROLE_RADIUS))
    order = np.lexsort([key.reshape(len(gaps), -1) for key in keys], axis=1)
    rank = np.argsort(order, axis=1).reshape(gaps.shape)

    found, rows = np.full(jets.pt.shape, NO_QUARK), np.arange(len(gaps))
    has_role, is_open = np.zeros(jets.pt.shape, bool), gaps < SOURCE_RADIUS
    is_alone = (gaps < ROLE_RADIUS) & ((gaps < ROLE_RADIUS).sum(axis=2, keepdims=True) == 1)
    for _ in range(gaps.shape[2]):
        best = np.where(is_open, rank, rank.size).reshape(len(gaps), -1).argmin(axis=1)
        jet, quark = np.divmod(best, gaps.shape[2])
        row, jet, quark = (each[is_open[rows, jet, quark]] for each in (rows, jet, quark))
        found[row, jet], has_role[row, jet] = quark, is_alone[row, jet, quark]
        is_open[row, jet, :] = is_open[row, :, quark] = False
    return Match(found, has_role)
