"""One channel's response: a plane through the means of pseudo-experiments at known true values."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.inference.ensemble import Ensemble, restricted

#: The response is expanded about this (m_t, k), and the parameters' nominal values.
PIVOT = (172.5, 1.0)
Truth = tuple[float, ...]


class Response(NamedTuple):
    """fitted = pivot + offset + slopes @ (true - pivot), with vectors as (m_t, k, parameters)."""

    offset: np.ndarray
    slopes: np.ndarray
    covariance: np.ndarray  # over the offset and slopes of m_t, then those of k, and so on
    pull_width: np.ndarray  # once the response is undone
    spread: np.ndarray  # of the calibrated pseudo-experiments: the expected statistical error
    signal_fraction: float  # the mean fitted one
    # One row for each calibration point, before calibration:
    truth: np.ndarray
    fitted: np.ndarray
    fitted_error: np.ndarray
    point_pull_width: np.ndarray
    point_pull_width_error: np.ndarray
    pivot: Truth = PIVOT
    #: Of the points about the plane. None in a file of format version 1.
    chi2: float | None = None
    degrees_of_freedom: int | None = None


def calibrated_ensemble(response: Response, ensemble: Ensemble) -> Ensemble:
    """The pseudo-experiments with the response undone, and the pull widths in their errors."""
    inverse = np.linalg.inv(response.slopes)
    scaled = response.pull_width[:, None] * inverse
    estimates = response.pivot + (ensemble.estimates - response.pivot - response.offset) @ inverse.T
    return replace(
        ensemble, estimates=estimates, covariances=scaled @ ensemble.covariances @ scaled.T
    )


def at_fraction(responses: Sequence[Response], fitted: float) -> Response:
    """Linear in the fitted signal fraction between these, and beyond them the nearest one."""
    rising = sorted(responses, key=lambda each: each.signal_fraction)
    known = [each.signal_fraction for each in rising]
    shares = [np.interp(fitted, known, unit) for unit in np.eye(len(rising))]
    mixed: dict[str, Any] = {
        name: np.tensordot(shares, [getattr(each, name) for each in rising], 1)
        for name in ("offset", "slopes", "covariance", "pull_width", "spread")
    }
    return responses[0]._replace(**mixed, signal_fraction=float(np.dot(shares, known)))


def quadratic_terms(steps: np.ndarray) -> np.ndarray:
    """(1, x, x^2) for each row x. A square that so few values cannot determine is left at zero."""
    is_curved = [len(np.unique(column)) > 2 for column in steps.T]
    return np.column_stack([np.ones(len(steps)), steps, steps**2 * is_curved])


def means_covariance(runs: Sequence[Ensemble]) -> np.ndarray:
    """The covariance of all the ensembles' means, as (points x dimensions) squared.

    Each mean has an error from its finite pool, and one from its finite number of experiments. The
    first is shared as far as the pools share events: the correlation is the sum, over events of the
    same key, of the products of their influences. Unrelated events that happen to have the same key
    add up to nothing.
    """
    from scipy.linalg import block_diag  # slow to import, and a fit never needs them
    from scipy.sparse import csr_array

    keys, place = np.unique(np.concatenate([r._influences.keys for r in runs]), return_inverse=True)
    # Each spread has its own noise. Between points that share their events, that would look like a
    # way to cancel the pool's error. So the fits' own errors are scaled by one factor for all.
    stated = np.array([np.sqrt((run.errors**2).mean(axis=0)) for run in runs])
    factor = np.mean([run.estimates.std(axis=0, ddof=1) for run in runs] / stated, axis=0)
    moves = []
    start = 0
    for run, spread in zip(runs, factor * stated, strict=True):
        count = len(run._influences.keys)
        cells = place[start : start + count], np.arange(count)
        by_key = csr_array((np.ones(count), cells), (len(keys), count)) @ run._influences.moves
        error = spread * np.sqrt(run.pool_share)
        moves.append(by_key * error / np.linalg.norm(by_key, axis=0))
        start += count
    shared = np.hstack(moves)
    own = [np.cov(run.estimates.T) / len(run.estimates) for run in runs]
    return shared.T @ shared + block_diag(*own)


def fit_response(
    ensembles: Mapping[Truth, Ensemble], pivot: Truth = PIVOT, held: bool = False
) -> Response:
    """Fit the plane to ensembles keyed by their true values, by generalised least squares.

    With y the means, V their covariance and A the design, the coefficients are
    (A^T V^-1 A)^-1 A^T V^-1 y. A parameter that no point varies is taken to have a slope of 1.
    If k was ``held`` in the fits, its own row is that of an exact measurement.
    """
    truth = np.array(list(ensembles))
    runs = list(ensembles.values())
    size = len(pivot)
    fitted = np.array([run.mean for run in runs])
    lever = np.column_stack([np.ones(len(truth)), truth - pivot])
    free = (np.arange(size) != 1) | (not held)
    measured = np.outer(free, np.append(True, np.ptp(truth, axis=0) > 0)).ravel()
    design = np.einsum("pj,ab->pabj", lever, np.eye(size)[free]).reshape(-1, len(measured))
    design = design[:, measured]
    # In units of their errors, V has no large or small numbers.
    error = np.array([run.mean_error for run in runs])
    names = np.array(runs[0].names)[free].tolist()
    correlation = means_covariance([restricted(run, names) for run in runs])
    correlation /= np.outer(error[:, free], error[:, free])
    whiten = np.linalg.inv(np.linalg.cholesky(correlation)) / error[:, free].ravel()
    solver = np.linalg.pinv(whiten @ design)
    deviations = whiten @ (fitted - truth)[:, free].ravel()
    coefficients = np.zeros(len(measured))
    coefficients[measured] = solver @ deviations
    covariance = np.zeros((len(measured), len(measured)))
    covariance[np.ix_(measured, measured)] = solver @ solver.T
    residuals = deviations - whiten @ design @ coefficients[measured]
    planes = coefficients.reshape(size, 1 + size)
    response = Response(
        offset=planes[:, 0],
        slopes=np.eye(size) + planes[:, 1:],
        covariance=covariance,
        pull_width=np.ones(size),
        spread=np.zeros(size),
        signal_fraction=float(np.mean([run.signal_fraction for run in runs])),
        truth=truth,
        fitted=fitted,
        fitted_error=error,
        point_pull_width=np.where(free, [run.pull_width for run in runs], 1),
        point_pull_width_error=np.where(free, [run.pull_width_error for run in runs], 0),
        pivot=pivot,
        chi2=float(residuals @ residuals),
        degrees_of_freedom=int(len(design) - measured.sum()),
    )
    undone = [calibrated_ensemble(response, run) for run in runs]
    widths = [(run.pull_width, run.estimates.std(axis=0, ddof=1)) for run in undone]
    # Each mass counts once, however many rescaled copies of it there are.
    copies = (truth[:, :1] == truth[:, 0]).sum(axis=1)
    pull_width, spread = np.average(widths, axis=0, weights=1 / copies)
    return response._replace(pull_width=np.where(free, pull_width, 1), spread=spread)
