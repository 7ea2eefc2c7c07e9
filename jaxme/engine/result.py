"""What every method returns for a batch of events."""

from typing import NamedTuple

import numpy as np

from jaxme.engine.problem import Slots

OK = "ok"
POINT_LIMIT = "point limit reached"
NO_DENSITY = "zero density"
NOT_FINITE = "not finite"


class Integrals(NamedTuple):
    """Each event's integral on the grid."""

    log_density: np.ndarray  # (events, first axis, second axis)
    error: np.ndarray  # relative, at each event's most probable grid point
    status: np.ndarray
    points: np.ndarray  # integrand evaluations spent on each event
    #: (events, variations, first axis, second axis): ln of the varied integral over this one
    log_variations: np.ndarray | None = None
    #: (slots, first axis, second axis): the terms of the sum, not as logarithms
    by_slot: np.ndarray | None = None
    slots: Slots | None = None  # those of ``by_slot`` and ``moments``
    #: (slots, moments): those of the problem, up to a constant of each event
    moments: np.ndarray | None = None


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
    error: np.ndarray,
    converged: np.ndarray,
    points: np.ndarray,
) -> Integrals:
    """Sum each event's slots, and give it a status."""
    with np.errstate(divide="ignore"):
        log_density = np.log(sum_rows(grids, owner, len(error)))
    return with_status(log_density, error, converged, points)._replace(by_slot=grids)


def with_status(
    log_density: np.ndarray, error: np.ndarray, converged: np.ndarray, points: np.ndarray
) -> Integrals:
    """Say of each event whether its integral can be used."""
    status = np.where(converged, OK, POINT_LIMIT).astype(object)
    status[(log_density == -np.inf).any(axis=(1, 2))] = NO_DENSITY
    status[~(log_density < np.inf).all(axis=(1, 2))] = NOT_FINITE
    return Integrals(log_density, error, status, points)
