"""A learned detector against the one that it started from, on events that neither has seen.

The figure of merit is the mean gain in ln P at the true m_t and k. Both densities are normalised,
so it estimates how much nearer the learned one is to the simulation, in Kullback-Leibler distance.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from jaxme.detector.events import Events
from jaxme.inference.constraints import check_constraints
from jaxme.inference.effective import effective_size
from jaxme.inference.fit import fit_batches
from jaxme.inference.probes import log_probabilities_at
from jaxme.inference.space import make_space
from jaxme.processes.weights import Weights
from jaxme.settings import Config

LEAST_HELD_OUT = 100
NOT_JUDGED = f"the detector was not judged, since that takes {LEAST_HELD_OUT} events held out"
#: N events leave the uncalibrated mass uncertain by this many GeV over the root of N.
_NOISE_OF_MASS = 22.0
_ENOUGH_EVENTS = 2000
#: One event that a model all but rules out counts for no more than this in ln P.
_LARGEST_GAIN = 10.0
#: In units of the error
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Closure:
    """An uncalibrated fit to the events that were held out."""

    mt: float
    mt_error: float
    kjes: float
    kjes_error: float
    error_times_root_n: float
    at_edge: bool

    def __str__(self) -> str:
        scale = f"k = {self.kjes:.3f} +- {self.kjes_error:.3f}, " * bool(self.kjes_error)
        return (
            f"m_t = {self.mt:.1f} +- {self.mt_error:.1f} GeV, {scale}"
            f"error x sqrt(N) = {self.error_times_root_n:.1f}"
        ) + ", at the grid's edge" * self.at_edge


@dataclass(frozen=True)
class Verdict:
    events: int
    true_mt: float
    gain: float
    gain_error: float
    start: Closure
    learned: Closure

    def __str__(self) -> str:
        return (
            f"on {self.events} events held out, of true m_t = {self.true_mt:g} GeV and k = 1:\n"
            f"  configured  {self.start}\n"
            f"  learned     {self.learned}\n"
            f"  gain in ln P for each event: {self.gain:+.3f} +- {self.gain_error:.3f}"
        )

    def as_dict(self) -> dict[str, Any]:
        return asdict(self) | {"kept": "start" if self.is_worse else "learned"}

    @property
    def is_worse(self) -> bool:
        return self.gain < -_SIGNIFICANT * self.gain_error

    def warnings(self) -> Iterator[str]:
        if self.is_worse:
            yield (
                "the learned detector describes the events held out worse than the configured one, "
                f"by {-self.gain:.2f} +- {self.gain_error:.2f} in ln P, so the configured one is "
                "kept. The sample is too small to improve on it, or its truth is wrong"
            )
            return
        fit = self.learned
        misses = (fit.mt - self.true_mt, fit.mt_error), (fit.kjes - 1, fit.kjes_error)
        if fit.at_edge or any(abs(miss) > _SIGNIFICANT * error > 0 for miss, error in misses):
            yield (
                f"the learned detector does not close: the events held out give {fit}. Is their "
                f"mass {self.true_mt:g}, and is that detector.showers.training_mt? If so, calibrate"
            )


def size_warnings(events: float) -> Iterator[str]:
    """For a detector that was learned from so many effective events."""
    if events < _ENOUGH_EVENTS:
        yield (
            f"the sample is too small: {events:.0f} effective events leave the uncalibrated mass "
            f"uncertain by about {_NOISE_OF_MASS / math.sqrt(events):.1f} GeV. Give "
            f"{_ENOUGH_EVENTS} or more, or calibrate"
        )


def for_judging(config: Config) -> Config:
    """The events are all top pairs."""
    return replace(config, background=replace(config.background, enabled=False))


def without_scores(events: Events) -> Events:
    """A density with tag scores and one without could not be compared."""
    return replace(events, jet_tag_score=None)


def _closure(weights: Weights) -> Closure:
    fixed = {} if weights.config.selection.measures_scale else {"kjes": 1.0}
    fixed |= {each.name: each.nominal for each in weights.parameters}
    fit = fit_batches(
        lambda: [weights], check_constraints(weights.config, weights.parameters, fixed, {})
    )
    per_event = fit.mt_error * math.sqrt(effective_size(weights.weight))
    return Closure(fit.mt, fit.mt_error, fit.kjes, fit.kjes_error, per_event, fit.at_edge)


def _logs_at_truth(weights: Weights, mt: float) -> np.ndarray:
    """An event that no fit could use has -inf."""
    space = make_space(weights.mt, weights.kjes, weights.parameters)
    truth = np.array([[mt, 1.0, *(each.nominal for each in weights.parameters)]])
    usable, found = log_probabilities_at(weights, space, np.clip(truth, *space.ranges.T))
    logs = np.full(len(weights), -np.inf)
    logs[usable] = found[0, :, 0]
    return logs


def judge(start: Weights, learned: Weights) -> Verdict:
    """Both are of the same events, whose mass is the one that they record, or else training_mt."""
    mt = start.config.detector.showers.training_mt
    if start.true_mt is not None and np.isfinite(start.true_mt).all():
        mt = float(np.median(start.true_mt))
    with np.errstate(invalid="ignore"):
        gains = np.nan_to_num(_logs_at_truth(learned, mt) - _logs_at_truth(start, mt))
    gains, shares = gains.clip(-_LARGEST_GAIN, _LARGEST_GAIN), start.weight / start.weight.sum()
    gain = float(shares @ gains)
    error = float(np.linalg.norm(shares * (gains - gain)))
    return Verdict(len(start), mt, gain, error, _closure(start), _closure(learned))
