"""What is counted in a sample with truth, to compare the model's events with simulated ones."""

from typing import NamedTuple

import numpy as np

from jaxme.detector.events import B_HAD, LIGHT, Events
from jaxme.detector.showers.training import Truth, balance_of, mass_of, read_truth
from jaxme.settings import Config
from jaxme.settings.selection import MAX_SUMMED_JETS

_BALANCE_EDGES = (8, 14, 22, 35, 60)
#: A class is (jets, nothing or a light quark or a b lost, whether there is a near jet, balance).
_SHAPE = (MAX_SUMMED_JETS - 1, 3, 2, len(_BALANCE_EDGES) + 1)
CLASSES = int(np.prod(_SHAPE))


class Census(NamedTuple):
    """Each event is shared among a few classes: ``place`` and ``share`` are (entries, events)."""

    place: np.ndarray
    share: np.ndarray
    displaced: np.ndarray  # (light or b, events): how many
    #: (light or b, events): ln of the measured W's mass, and of the hadronic top's
    log_masses: np.ndarray
    #: (light or b, matched or displaced, events): the events whose masses are compared
    groups: np.ndarray

    def counts(self, weight: np.ndarray) -> np.ndarray:
        return np.bincount(self.place.ravel(), (self.share * weight).ravel(), CLASSES)

    def mean_displaced(self, weight: np.ndarray) -> np.ndarray:
        return self.displaced @ weight / weight.sum()

    def mass_shifts(self, weight: np.ndarray) -> np.ndarray:
        """How far a displaced light jet lowers ln m_W, and a displaced b lowers ln m_top."""
        means = (self.groups * self.log_masses[:, None]) @ weight / (self.groups @ weight + 1e-30)
        return means[:, 1] - means[:, 0]


def _mass_groups(truth: Truth) -> np.ndarray:
    light, b = truth.source == LIGHT, truth.source == B_HAD
    whole_w = light.sum(axis=1) == 2
    moved_light, moved_b = ((kind & truth.displaced).any(axis=1) for kind in (light, b))
    whole_top = whole_w & ~moved_light & b.any(axis=1)
    by_w = [whole_w & ~moved_light, whole_w & moved_light]
    return np.array([by_w, [whole_top & ~moved_b, whole_top & moved_b]], float)


def take_census(events: Events, config: Config) -> Census:
    """An event that has lost several quarks, as the model's cannot, is shared between their kinds.

    It also has more radiation than the model would give it, of which the surplus is left out.
    """
    truth = read_truth(events, config)
    near, far = truth.layout.near, truth.layout.far
    missing = truth.lost_light + truth.lost_b
    lost = missing * config.detector.showers.lost
    kinds = [
        lost == 0,
        *(n * (lost > 0) / np.maximum(lost, 1) for n in (truth.lost_light, truth.lost_b)),
    ]
    others = (near | far).sum(axis=1)
    kept = np.maximum(others - missing + (lost > 0), 0)
    none_near = (1 - near.sum(axis=1) / np.maximum(others, 1)) ** kept
    none_near = np.where(kept == others, ~near.any(axis=1), none_near)
    jets = np.isfinite(events.jet_pt).sum(axis=1) - config.selection.least_jets
    balance = np.digitize(np.abs(balance_of(events)), _BALANCE_EDGES)
    index, share = [], []
    for kind, of_kind in enumerate(kinds):
        for has_near, chance in enumerate((none_near, 1 - none_near)):
            index.append(np.ravel_multi_index((jets, kind, has_near, balance), _SHAPE))
            share.append(of_kind * chance)
    light = truth.source == LIGHT
    hadronic = light | (truth.source == B_HAD)
    return Census(
        place=np.array(index),
        share=np.array(share),
        displaced=np.array([(truth.displaced & kind).sum(axis=1) for kind in (light, ~light)]),
        log_masses=np.log([mass_of(events, events.jet_pt, jets) for jets in (light, hadronic)]),
        groups=_mass_groups(truth),
    )
