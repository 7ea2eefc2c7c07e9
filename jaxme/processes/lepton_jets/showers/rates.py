"""Learn how often there is radiation, and how often a quark is lost.

These rates hold before the selection, which a simulated sample has passed. So they are chosen to
make the model's own selected events fall into the same classes as often: by the number of jets,
what is lost, and the number of near jets. It is the maximum of a multinomial likelihood.
"""

from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from jaxme.detector.events import Events
from jaxme.detector.maximise import rounded
from jaxme.detector.showers.training import read_truth
from jaxme.processes.lepton_jets.generator import weighted_trials
from jaxme.processes.lepton_jets.showers.production import most_extras
from jaxme.processes.model import Model
from jaxme.settings import Config

_BATCHES = 24
#: A class is (jets, nothing or a light quark or a b lost, whether there is a near jet).
_CLASSES = (4, 3, 2)
#: The width of a prior about the configured values, in their logarithms, for classes that are rare.
_PRIOR_WIDTH = 2.0


def _observed(events: Events, config: Config) -> np.ndarray:
    """An event that has lost several quarks is shared between the classes of each."""
    truth = read_truth(events, config)
    jets = np.isfinite(events.jet_pt).sum(axis=1) - 4
    lost = (truth.lost_light + truth.lost_b) * config.detector.showers.lost
    shares = [lost == 0, *(n * (lost > 0) / np.maximum(lost, 1) for n in truth[3:5])]
    # Such an event has more jets of no quark than the model gives it, and one fewer is counted.
    others = (truth.layout.near | truth.layout.far).sum(axis=1)
    kept = np.maximum(others - np.maximum(truth.lost_light + truth.lost_b - (lost > 0), 0), 0)
    none_near = (1 - truth.layout.near.sum(axis=1) / np.maximum(others, 1)) ** kept
    none_near = np.where(kept == others, ~truth.layout.near.any(axis=1), none_near)
    counts = np.zeros(_CLASSES)
    weight = events.weight / events.weight.mean()
    for kind, share in enumerate(shares):
        for near, chance in enumerate((none_near, 1 - none_near)):
            np.add.at(counts[:, kind, near], jets, weight * share * chance)
    return counts


def _model_events(model: Model) -> dict[str, np.ndarray]:
    masses = model.config.grid.mt_values
    parts = list(islice(weighted_trials(model, masses[len(masses) // 2], 1.0, 0), _BATCHES))
    present, near, loss = (
        np.concatenate([part.columns[name] for part in parts])
        for name in ("present", "near", "loss")
    )
    kind = np.select([present[:, :2].min(axis=1) == 0, present[:, 2:4].min(axis=1) == 0], [2, 1], 0)
    near = near.sum(axis=1).astype(int)
    index = present.sum(axis=1).astype(int) - 4, kind, (near > 0).astype(int)
    return {
        "weight": np.concatenate([part.weight for part in parts]).astype(float),
        "class": np.ravel_multi_index(index, _CLASSES),
        "kind": kind,
        "extras": present[:, 4:].sum(axis=1).astype(int),
        "near": near,
        "failing": 1 / (1 + loss[:, 1]),  # the chance to fail the cuts, or 1 if nothing is lost
    }


def _weights(x: np.ndarray, drawn: dict[str, np.ndarray]) -> Any:
    """How each event depends on x: ln floor (light, b), logit of the near share, ln rates."""
    floor = np.array([0, *np.exp(x[:2])])[drawn["kind"]]
    near_share = expit(x[2])
    shares = near_share ** drawn["near"] * (1 - near_share) ** (drawn["extras"] - drawn["near"])
    return (floor + drawn["failing"]) * shares * np.exp([0, *x[3:]])[drawn["extras"]]


def fit_rates(events: Events, model: Model) -> Config:
    """The model's configuration with the rates of these selected events."""
    config = model.config
    showers = config.detector.showers
    if most_extras(model) == 0:
        return config
    radiation = showers.radiation
    rates = radiation.rates[: most_extras(model)]
    floors = np.log([showers.light.lost, showers.b.lost])
    start = np.array([*floors, logit(radiation.near_share), *np.log(rates)])
    counts, drawn = _observed(events, config).ravel(), _model_events(model)
    unit = drawn["weight"] / _weights(start, drawn)

    def cost(x: np.ndarray) -> float:
        expected = np.bincount(drawn["class"], unit * _weights(x, drawn), len(counts))
        logs = np.log(expected / expected.sum() + 1e-9)
        return float(0.5 * (((x - start) / _PRIOR_WIDTH) ** 2).sum() - counts @ logs) / counts.sum()

    bounds = [(np.log(1e-3), 0)] * 2 + [(-6, 6)] + [(-12, 4)] * len(rates)
    x = minimize(cost, start, method="L-BFGS-B", bounds=bounds).x
    light, b, near_share, *rates_found = rounded([*np.exp(x[:2]), expit(x[2]), *np.exp(x[3:])])
    all_rates = (*rates_found, *radiation.rates[len(rates) :])
    showers = replace(
        showers,
        light=replace(showers.light, lost=light),
        b=replace(showers.b, lost=b),
        radiation=replace(radiation, rates=all_rates, near_share=near_share),
    )
    return replace(config, detector=replace(config.detector, showers=showers))
