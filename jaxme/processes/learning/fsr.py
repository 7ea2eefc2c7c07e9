"""Learn ``detector.showers.fsr`` from a simulation's shower weights.

Varying the radiation moves the mean of any feature f by D = <f>_up - <f>. A factor exp(c . f) moves
it by S c, where S is the features' covariance. So c = S^-1 D, with a prior against the weights'
noise. With a weight for less radiation too, D is half of up less down.
"""

from dataclasses import replace

import numpy as np

from jaxme.detector.events import Events, by_name
from jaxme.detector.maximise import rounded
from jaxme.detector.model import Model
from jaxme.detector.showers import fsr
from jaxme.detector.showers.reading import MASS_FEATURES
from jaxme.errors import InputError
from jaxme.processes.learning.labels import true_readings
from jaxme.processes.reaction import Reaction
from jaxme.settings import Config

UP, DOWN = "weight_fsr_up", "weight_fsr_down"
#: The prior's width on a factor in c, in units of its feature's spread: for a jet's mass, which
#: radiation moves most, and for any other feature
_MASS_PRIOR, _PRIOR = 0.1, 0.005


def _shares(name: str, weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(weights).all() or not weights.sum() > 0:
        raise InputError(
            f"{name} must be a number in every selected event, and add up to more than 0. Mend "
            "that column, or leave it out"
        )
    return weights / weights.sum()


def _changes(events: Events) -> np.ndarray | None:
    """Of each event's share of the sample, for one unit of fsr. None if the weights tell none."""
    varied = by_name(events.varied_weights)
    if UP not in varied:
        return None
    up = _shares(UP, varied[UP])
    if DOWN in varied:
        changes = (up - _shares(DOWN, varied[DOWN])) / 2
    else:
        changes = up - _shares("the event weight", events.weight)
    return changes if np.abs(changes).sum() > 1e-6 else None


def fit_fsr(events: Events, reaction: Reaction, model: Model) -> tuple[Config, list[str]]:
    """The model's configuration with the dependence on fsr of these events, and any warning."""
    config, showers = model.config, model.config.detector.showers
    if (changes := _changes(events)) is None:
        outcome = "stays as configured" if showers.fsr else "is unknown, and cannot be fitted"
        return config, [
            f"the events have no {UP} that differs from their own weight, so the dependence on "
            f"final-state radiation {outcome}. 'jaxme simulate --shower-weights' gives that column"
        ]
    reading, _ = true_readings(reaction, model, events)
    features = np.column_stack(fsr.features(config, reading, showers.training_mt, np))
    shares = events.weight / events.weight.sum()
    mean, spread = shares @ features, np.maximum(features.std(axis=0), 0.1)
    standard = (features - mean) / spread

    widths = np.full(len(mean), _PRIOR)
    widths[MASS_FEATURES[config.selection.lepton_count]] = _MASS_PRIOR
    covariance = (shares * standard.T) @ standard
    stiffness = covariance + np.diag(changes @ changes / widths**2)
    factors = np.linalg.solve(stiffness, changes @ standard) / spread
    showers = replace(showers, fsr=rounded([-mean @ factors, *factors]))
    return replace(config, detector=replace(config.detector, showers=showers)), []
