"""What every method returns for a batch of events."""

from typing import NamedTuple

import numpy as np

OK = "ok"
POINT_LIMIT = "point limit reached"
NO_DENSITY = "zero density"
NOT_FINITE = "not finite"


class SignalDensity(NamedTuple):
    """ln dsigma/(dE dOmega)^5 in pb/GeV^5, tag probabilities included, not divided by sigma_obs."""

    log_density: np.ndarray  # (events, masses, scales)
    error: np.ndarray  # relative, at each event's most probable grid point
    status: np.ndarray
    points: np.ndarray  # integrand evaluations spent on each event
    #: (events, 12, masses, scales) on request, in the order of ``slots.ASSIGNMENTS``
    log_assignments: np.ndarray | None = None


def sum_rows(values: np.ndarray, owner: np.ndarray, size: int) -> np.ndarray:
    """Add the rows of each owner. ``owner`` must not fall, and each sum is its own, bit for bit."""
    totals = np.zeros((size, *values.shape[1:]))
    rank = np.arange(len(owner)) - np.searchsorted(owner, owner)
    for place in range(rank.max(initial=-1) + 1):
        totals[owner[rank == place]] += values[rank == place]
    return totals


def assemble(
    grids: np.ndarray,
    owner: np.ndarray,
    assignment: np.ndarray | None,
    error: np.ndarray,
    converged: np.ndarray,
    points: np.ndarray,
) -> SignalDensity:
    """Sum each event's slots, given in picobarns, and give it a status."""
    total = sum_rows(grids, owner, len(error))
    status = np.where(converged, OK, POINT_LIMIT).astype(object)
    status[~(total > 0).all(axis=(1, 2))] = NO_DENSITY
    status[~np.isfinite(total).all(axis=(1, 2))] = NOT_FINITE
    with np.errstate(divide="ignore"):
        parts = None
        if assignment is not None:
            parts = np.zeros((len(error), 12, *grids.shape[1:]))
            np.add.at(parts, (owner, assignment), grids)
            parts = np.log(parts)
        return SignalDensity(np.log(total), error, status, points, parts)
