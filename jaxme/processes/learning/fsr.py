"""Learn ``detector.showers.fsr`` from a simulation's shower weights.

Varying the radiation moves the means of the features f by D = <f>_up - <f>. With a weight for less
radiation too, D is half of up less down. Heavier jets move them by H for each unit of ln(mass), and
a factor exp(c . f) moves them by S c, where S is their covariance. So

    kappa = H^T S^-1 D / (H^T S^-1 H),      c = S^-1 (D - kappa H),

with a prior on c against the weights' noise. A dependence that is configured is the mean of that
prior, and of one on kappa.
"""

from dataclasses import replace

import numpy as np

from jaxme.detector.events import Events, by_name
from jaxme.detector.maximise import rounded
from jaxme.detector.model import Model
from jaxme.detector.showers import fsr
from jaxme.errors import InputError
from jaxme.processes.learning.labels import true_readings
from jaxme.processes.reaction import Reaction
from jaxme.settings import Config
from jaxme.settings.parameters import FSR, SHIPPED

UP, DOWN = "weight_fsr_up", "weight_fsr_down"
#: The prior's width on each factor in c, in units of its feature's spread
_PRIOR = 0.005
#: The same on kappa, about a configured one and relative to it
_KAPPA_PRIOR = 0.5
#: In ln(mass), for H
_STEP = 0.02
#: The range of fsr ends here at most, however little it does to the masses.
_FARTHEST = 20.0


def _shares(name: str, weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(weights).all() or not weights.sum() > 0:
        raise InputError(
            f"{name} must be a number in every selected event, and add up to more than 0. Mend "
            "that column, or leave it out"
        )
    return weights / weights.sum()


def share_changes(events: Events) -> np.ndarray | None:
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
    if (changes := share_changes(events)) is None:
        outcome = "stays as configured" if showers.fsr else "is unknown, and cannot be fitted"
        return config, [
            f"the events have no {UP} that differs from their own weight, so the dependence on "
            f"final-state radiation {outcome}. 'jaxme simulate --shower-weights' gives that column"
        ]

    def features_of(factor: float) -> np.ndarray:
        heavier = replace(events, jet_mass=factor * events.jet_mass)
        reading, _ = true_readings(reaction, model, heavier)
        return np.column_stack(fsr.features(config, reading, showers.training_mt, np))

    features, shares = features_of(1), events.weight / events.weight.sum()
    mean, spread = shares @ features, np.maximum(features.std(axis=0), 0.1)
    standard = (features - mean) / spread
    stiffness = (shares * standard.T) @ standard
    precision = (changes @ changes) / _PRIOR**2
    stiffness += np.eye(len(mean)) * precision
    moves, end, warnings = changes @ standard, SHIPPED[FSR].high, []

    by_masses = shares @ (features_of(np.exp(_STEP)) - features_of(np.exp(-_STEP)))
    by_masses /= 2 * _STEP * spread
    if by_masses.any():
        lever = np.linalg.solve(stiffness, by_masses)
        lever /= lever @ by_masses
        kappa, error = lever @ moves, np.linalg.norm(changes * (standard @ lever))
        if kappa < -3 * error:
            kappa, moves = -kappa, -moves
            warnings.append(
                f"{UP} makes jets lighter, so it was taken for less radiation, fsr = -1"
            )
        if showers.fsr:
            before = fsr.HEAVIER_AT_END / showers.fsr[0]
            kappa = before + (kappa - before) / (1 + (error / (_KAPPA_PRIOR * before)) ** 2)
        end = float(f"{fsr.HEAVIER_AT_END / max(kappa, fsr.HEAVIER_AT_END / _FARTHEST):.2g}")
        moves -= fsr.HEAVIER_AT_END / end * by_masses
    if showers.fsr:
        moves += precision * spread * showers.fsr[2:]
    factors = np.linalg.solve(stiffness, moves) / spread
    showers = replace(showers, fsr=rounded([end, -mean @ factors, *factors]))
    return replace(config, detector=replace(config.detector, showers=showers)), warnings
