"""What a fit to a mixture of simulated samples gives on average, and how each event moves that.

Every simulated event enters once, with its expected number in the data as its weight, into the ln L
that the data are fitted with. The fit x = (m_t, k, parameters) is its maximum. An event moves that
by w C s, where s are the event's slopes, and C^-1 is minus the second derivatives of ln L with the
priors. No pseudo-experiment is drawn, so equal samples give equal results.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import softmax

from jaxme.analysis.features import features_of
from jaxme.analysis.patch import Patch
from jaxme.analysis.pools import GROUPS, Selected
from jaxme.engine.compiled import compiled
from jaxme.errors import InputError
from jaxme.inference import fractions
from jaxme.inference.fractions import Batch
from jaxme.inference.local import Local, around
from jaxme.inference.sample import padded
from jaxme.settings.parameters import JET_MASS_SCALE

#: The signal fraction that the features assume
_ASSUMED_FRACTION = 0.7
_NEWTON_STEPS = 8
_LEAST_BATCH = 4096


class Portion(NamedTuple):
    """The events of one sample that a fit can use."""

    weight: np.ndarray
    channel: np.ndarray
    group: np.ndarray
    logs: np.ndarray  # ln P as (events, processes, nodes)
    controls: np.ndarray  # (events, features)
    row: np.ndarray  # each one's place among the selected events

    def times(self, factor: float) -> "Portion":
        return self._replace(weight=self.weight * factor)

    def take(self, chosen: np.ndarray) -> "Portion":
        return Portion._make(array[chosen] for array in self)


#: By the samples' names
Mixture = Mapping[str, Portion]


def make_portion(patch: Patch, selected: Selected, logs: np.ndarray) -> Portion:
    """From the ``log_probabilities`` of the selected events."""
    rows = np.flatnonzero(np.isfinite(logs).all(axis=(0, 2)))
    events, logs = selected.events[rows], logs[:, rows]
    others = len(logs) - 1
    assumed = np.array([_ASSUMED_FRACTION, *[(1 - _ASSUMED_FRACTION) / max(others, 1)] * others])
    centre = around(patch.space, np.zeros((1, logs.shape[2])), patch.centre[None])
    shares = softmax(np.log(assumed)[:, None] + logs @ centre.weights[0], axis=0)
    scores = np.einsum("pe,ped->ed", shares, logs @ centre.slopes[0, :, :2])
    controls = features_of(events, shares[0], scores)
    group = selected.group[rows]
    return Portion(events.weight, events.channel, group, logs.swapaxes(0, 1), controls, rows)


def joined(portions: Sequence[Portion]) -> Portion:
    return Portion._make(map(np.concatenate, zip(*portions, strict=True)))


@compiled
def _maximised(batch: Batch, start: jax.Array) -> tuple[jax.Array, jax.Array]:
    best = fractions.maximise_fractions(batch, start).fractions
    return best, fractions.event_logs(best, batch)


def _with_best_fractions(events: Portion, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """The fractions as (channels, processes, nodes), and with those each event's ln P."""
    count, processes, nodes = events.logs.shape
    terms = fractions.make_terms(list(events.logs.swapaxes(0, 1)))
    size = max(_LEAST_BATCH, 2 ** int(np.ceil(np.log2(count))))
    with jax.enable_x64(True):
        batch = padded(terms, events.weight, np.eye(channels)[:, events.channel], size)
        start = fractions.first_fractions(channels, processes, nodes)
        best, logs = jax.device_get(_maximised(batch, start))
    return best, logs[:count]


class Peak(NamedTuple):
    """Of the channels' ln L together."""

    x: np.ndarray
    covariance: np.ndarray  # C. What is fixed has zeros.
    information: np.ndarray  # of the events alone, also for what is fixed
    local: Local  # each channel, at the point of the patch that is nearest to what it sees


def _around_in_valley(patch: Patch, values: np.ndarray, points: np.ndarray) -> Local:
    """With the curvature in ln(jet_mass_scale), which is H - g / s in units of s.

    The shower parameters' valley is narrow, and straight only in that logarithm. Beside its floor
    the plain curvature shows a saddle. At the peak the two are the same.
    """
    local = around(patch.space, values, points)
    if JET_MASS_SCALE not in patch.space.names:
        return local
    i, information = patch.space.names.index(JET_MASS_SCALE), local.information.copy()
    information[:, i, i] -= (values * local.slopes[:, :, i]).sum(axis=1) / points[:, i]
    return local._replace(information=information)


def _peak(patch: Patch, values: np.ndarray, steps: int) -> Peak:
    """Newton's method. A channel sees b + A x. About a point p, with slopes g and curvature -H,

    (sum of A^T H A + priors) x = sum of A^T (g + H (p - b)) + priors x their means.

    Each p stays on the patch, so beyond it a channel's ln L goes on as a parabola.
    """
    (shifts, slopes), bounds = patch.maps, patch.bounds
    free, precision = bounds.low < bounds.high, np.diag(bounds.width**-2.0)
    held = np.where(free, 0, bounds.low)
    near = np.tile(patch.centre, (len(values), 1))
    for _ in range(steps):
        local = _around_in_valley(patch, values, near)
        information = np.einsum("cai,cab,cbj->ij", slopes, local.information, slopes)
        stiffness = (information + precision)[np.ix_(free, free)]
        if not np.linalg.eigvalsh(stiffness).min() > 0:
            raise InputError(
                "the simulated events give the likelihood no peak. Are there too few, or does a "
                "parameter need a prior?"
            )
        covariance = np.zeros_like(information)
        covariance[np.ix_(free, free)] = np.linalg.inv(stiffness)
        pulls = np.einsum("cn,cna->ca", values, local.slopes)
        pulls += np.einsum("cab,cb->ca", local.information, near - shifts - slopes @ held)
        x = held + covariance @ (np.einsum("cai,ca->i", slopes, pulls) + precision @ bounds.mean)
        near = patch.inside(patch.maps.seen(x))
    return Peak(x, covariance, information, local)


class Expected(NamedTuple):
    """Vectors are y = (the fit x, the means of the features)."""

    value: np.ndarray
    noise: np.ndarray  # (groups, y): how each group of simulated events moves it
    covariance: np.ndarray  # of y, in data of the mixture's size, and from the priors
    fraction: float  # the fitted signal fraction
    within_patch: bool
    #: (y, x): how y moves with the true values, if the densities are right
    slopes: np.ndarray


def expect(patch: Patch, mixture: Mixture, fitted: bool = True) -> Expected:
    """Without ``fitted`` the fit takes one step from the patch's centre. That gives its noise."""
    portions = list(mixture.values())
    events = joined(portions)
    total, channels = events.weight.sum(), len(patch.maps.shifts)
    if not total > 0:
        raise InputError("no simulated event is left")
    best, logs = _with_best_fractions(events, channels)
    weights = np.eye(channels)[:, events.channel] * events.weight
    peak = _peak(patch, weights @ logs, _NEWTON_STEPS if fitted else 1)

    by_channel = logs @ (peak.local.slopes @ patch.maps.slopes)
    scores = by_channel[events.channel, np.arange(len(logs))]
    means = events.weight @ events.controls / total
    controls = (events.controls - means) / total
    influence = np.column_stack([scores @ peak.covariance, controls])
    moves = events.weight[:, None] * influence
    noise = np.zeros((GROUPS, influence.shape[1]))
    ends = np.cumsum([len(each.weight) for each in portions])[:-1]
    for portion, own in zip(portions, np.split(moves, ends), strict=True):
        # A sample's yield is given, so only the differences among its events are noise.
        if portion.weight.sum():
            centred = own - np.outer(portion.weight, own.sum(axis=0)) / portion.weight.sum()
            np.add.at(noise, portion.group, centred)

    covariance, size = moves.T @ influence, len(peak.x)
    covariance[:size, :size] += peak.covariance / patch.bounds.width**2 @ peak.covariance
    present = weights.any(axis=1)
    return Expected(
        value=np.append(peak.x, means),
        noise=noise,
        covariance=covariance,
        fraction=float(weights.sum(axis=1) @ (best[:, 0] * peak.local.weights).sum(axis=1) / total),
        within_patch=patch.reaches(patch.maps.seen(peak.x)[present]),
        slopes=np.vstack([peak.covariance @ peak.information, moves[:, size:].T @ scores]),
    )
