"""Each event's part in a large fit, from its likelihood near the truth.

With s an event's slopes of ln L and H their mean curvature, the event moves the fit by -s / H. So
that quantity's mean is the bias, and its spread the error times root N. Any further parameters
stay at their nominal values.
"""

import numpy as np
from scipy.optimize import minimize_scalar


def _fraction(signal, background):
    ratio = np.exp(np.clip(background - signal, -60, 60))
    return minimize_scalar(lambda f: -np.log(f + (1 - f) * ratio).sum(), bounds=(0, 1)).x


def influences(weights, mt, kjes):
    """Each event's -s / H in (m_t, k), and the covariance that the curvature alone would give."""
    signal, background = weights.log_probabilities()
    i, j = np.abs(weights.mt - mt).argmin(), np.abs(weights.kjes - kjes).argmin()
    log_l = signal[:, i - 1 : i + 2, j - 1 : j + 2]
    if background is not None:
        background = background[:, None, j - 1 : j + 2]
        share = _fraction(log_l[:, 1, 1], background[:, 0, 1])
        log_l = np.logaddexp(log_l + np.log(share), background + np.log(1 - share))
    log_l = log_l.transpose(1, 2, 0)
    steps = np.array([np.diff(weights.mt)[0], np.diff(weights.kjes)[0]])
    score = np.array([log_l[2, 1] - log_l[0, 1], log_l[1, 2] - log_l[1, 0]]) / 2
    mixed = (log_l[2, 2] - log_l[2, 0] - log_l[0, 2] + log_l[0, 0]) / 4
    by_mass = log_l[2, 1] - 2 * log_l[1, 1] + log_l[0, 1]
    by_scale = log_l[1, 2] - 2 * log_l[1, 1] + log_l[1, 0]
    curvature = np.array([[by_mass, mixed], [mixed, by_scale]])
    score += curvature[0] * (mt - weights.mt[i]) / steps[0]
    information = -curvature.mean(axis=2)
    if not weights.config.selection.measures_scale:  # k is held
        information *= [[1, 0], [0, 0]]
    covariance = np.linalg.pinv(information)
    return (covariance @ score).T * steps, covariance * np.outer(steps, steps)


def undoing(estimates):
    """What turns a change of (m_t, k) into a true one of m_t, from each event's by their truth."""
    truth = np.array(list(estimates))
    means = np.array([values.mean(axis=0) for values in estimates.values()])
    scaled = truth[:, 1] != 1
    # The rescaled samples share their events, so their difference gives the better slope.
    slopes = [
        np.polyfit(truth[pick, i], means[pick], 1)[0] for i, pick in enumerate((~scaled, scaled))
    ]
    return np.linalg.inv(np.column_stack(slopes))[0]


def error_with_response_undone(estimates):
    """The error on m_t times root N, from the same."""
    undo = undoing(estimates)
    variances = [(values @ undo).var() for (_, k), values in estimates.items() if k == 1]
    return np.sqrt(np.mean(variances))


def jackknife(statistic_fn, groups=20):
    """``statistic_fn(keep_fn)`` and its error. ``keep_fn`` makes a mask of event numbers."""
    values = [statistic_fn(lambda ids, g=g: ids % groups != g) for g in range(groups)]
    return np.array([np.mean(values, axis=0), np.std(values, axis=0) * np.sqrt(groups - 1)]).T
