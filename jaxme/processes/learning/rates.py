"""Learn the numbers that hold before the selection, which a simulated sample has already passed.

They are the rates of radiation and of lost and displaced quarks, the events' balance, and how low a
displaced jet lies. The model's own selected events are reweighted until they match the sample in
all that ``detector.showers.classes`` counts.
"""

from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from jaxme.detector.events import NO_ROLE, Events
from jaxme.detector.maximise import rounded
from jaxme.detector.model import Model
from jaxme.detector.showers.classes import take_census
from jaxme.detector.showers.draw import most_extras
from jaxme.detector.showers.missing import balance_weight
from jaxme.processes.forward.trials import weighted_trials
from jaxme.processes.forward.unweighting import as_events, join_trials
from jaxme.processes.reaction import Reaction
from jaxme.settings import Config
from jaxme.settings.showers import Showers

_BATCHES = 20
#: The width of a prior about the configured values, in their logarithms, for classes that are rare.
_PRIOR_WIDTH = 2.0
#: About the spread of ln(mass) in events with a displaced jet.
_MASS_SPREAD = 0.3
#: A rare class moves the cost per event by very little.
_TOLERANCES = {"ftol": 1e-12, "gtol": 1e-5}


class Free(NamedTuple):
    """What is varied. Pairs are for light quarks and for b quarks."""

    log_floors: np.ndarray
    log_gains: np.ndarray
    shifts: np.ndarray  # of a displaced jet's mean ln pT, in units of its width
    near_logit: np.ndarray
    log_scales: np.ndarray
    log_rates: np.ndarray


_BOUNDS = Free._make([(-7, 0), (-3, 3), (-1.5, 1.5), (-6, 6), (2.5, 7), (-12, 4)])


def _configured(showers: Showers, extras: int) -> Free:
    quarks = showers.light, showers.b
    return Free(
        log_floors=np.log([quark.lost for quark in quarks]),
        log_gains=np.log([quark.displaced_gain for quark in quarks]),
        shifts=np.zeros(2),
        near_logit=logit([showers.radiation.near_share]),
        log_scales=np.log(showers.missing.balance_scales),
        log_rates=np.log(showers.radiation.rates[:extras]),
    )


def _with(showers: Showers, free: Free) -> Showers:
    quarks = {}
    for i, name in enumerate(("light", "b")):
        quark = getattr(showers, name)
        mean, slope, width = quark.displaced_energy
        lost, gain = rounded(np.exp([free.log_floors[i], free.log_gains[i]]))
        energy = rounded([mean + free.shifts[i] * width, slope, width])
        quarks[name] = replace(quark, lost=lost, displaced_gain=gain, displaced_energy=energy)
    rates = (*rounded(np.exp(free.log_rates)), *showers.radiation.rates[len(free.log_rates) :])
    (near_share,) = rounded(expit(free.near_logit))
    return replace(
        showers,
        light=quarks["light"],
        b=quarks["b"],
        radiation=replace(showers.radiation, rates=rates, near_share=near_share),
        missing=replace(showers.missing, balance_scales=rounded(np.exp(free.log_scales))),
    )


class Levers(NamedTuple):
    """What the weights of the model's events depend on."""

    kind: np.ndarray  # nothing, a light quark or a b lost
    failing: np.ndarray  # the lost quark's chance to fail the cuts, or 1
    extras: np.ndarray
    near: np.ndarray
    balance_squared: np.ndarray
    displaced: np.ndarray  # (light or b, events): how many
    pulls: np.ndarray  # the same: the sum of their normal deviates

    def weights(self, free: Free) -> np.ndarray:
        """Each event's factors that depend on ``free``."""
        lost = np.array([0, *np.exp(free.log_floors)])[self.kind] + self.failing
        share = expit(free.near_logit)
        radiation = np.exp([0, *free.log_rates])[self.extras] * share**self.near
        radiation *= (1 - share) ** (self.extras - self.near)
        scale = np.exp(free.log_scales)[(self.extras > 0) * 1 + (self.kind > 0)]
        # Shifting a unit Gaussian by s multiplies it by exp(s z - s^2 / 2).
        displaced = (
            free.log_gains - free.shifts**2 / 2
        ) @ self.displaced + free.shifts @ self.pulls
        return lost * radiation * balance_weight(self.balance_squared, scale) * np.exp(displaced)


def model_events(reaction: Reaction, model: Model, seed: int = 0) -> tuple[Events, Levers]:
    """Weighted, selected events at the simulation's top mass."""
    batches = weighted_trials(reaction, model, model.config.detector.showers.training_mt, 1.0, seed)
    weight, _, columns = join_trials(islice(batches, _BATCHES))
    events = replace(as_events(model.config, columns), weight=weight.astype(float))
    columns = {name: values.astype(float) for name, values in columns.items()}
    is_b = np.array(reaction.chain.is_b)
    present, extras = np.split(columns["jet_present"], [len(is_b)], axis=1)
    by_flavour, displaced = np.array([~is_b, is_b], float), columns["jet_role"] == NO_ROLE
    return events, Levers(
        kind=(np.array([1, 2]) @ by_flavour @ (1 - present.T)).astype(int),
        failing=1 / (1 + columns["odds_to_pass"][:, 0]),
        extras=extras.sum(axis=1).astype(int),
        near=columns["near"][:, 0],
        balance_squared=columns["balance_squared"][:, 0],
        displaced=by_flavour @ displaced.T,
        pulls=by_flavour @ (displaced * columns["deviate"]).T,
    )


def fit_rates(events: Events, reaction: Reaction, model: Model) -> Config:
    """The model's configuration with the numbers of these selected events.

    It minimises the multinomial -ln L of the classes, plus chi^2 / 2 of the displaced jets' number
    and of their shifts of the masses.
    """
    config = model.config
    showers = config.detector.showers
    first = _configured(showers, most_extras(reaction.response(model)))
    start, ends = np.concatenate(first), np.cumsum([len(part) for part in first])
    own_events, drawn = model_events(reaction, model)
    unit = own_events.weight / drawn.weights(first)
    own, seen = take_census(own_events, config), take_census(events, config)
    weight = events.weight / events.weight.mean()
    counts, shifts = seen.counts(weight), seen.mass_shifts(weight)
    displaced = len(events) * seen.mean_displaced(weight)

    def cost(x: np.ndarray) -> float:
        trial = unit * drawn.weights(Free(*np.split(x, ends[:-1])))
        expected = own.counts(trial) / trial.sum()
        chi2 = (len(events) * own.mean_displaced(trial) - displaced) ** 2 / (displaced + 1)
        chi2 += (
            seen.groups[:, 1].sum(axis=1) * ((own.mass_shifts(trial) - shifts) / _MASS_SPREAD) ** 2
        )
        prior = (((x - start) / _PRIOR_WIDTH) ** 2).sum()
        return float((chi2.sum() + prior) / 2 - counts @ np.log(expected + 1e-9)) / len(events)

    bounds = [bound for bound, part in zip(_BOUNDS, first, strict=True) for _ in part]
    best = minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=_TOLERANCES).x
    showers = _with(showers, Free(*np.split(best, ends[:-1])))
    return replace(config, detector=replace(config.detector, showers=showers))
