"""The parts of the detector's fit that only events with two leptons need."""

import math
from dataclasses import replace

import numpy as np

from jaxme.detector.events import LIGHT, NO_ROLE, Events
from jaxme.detector.maximise import rounded
from jaxme.detector.tagging import tag_efficiency
from jaxme.detector.training import MIN_ENTRIES
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.detector import Radiation, Tags
from jaxme.settings.selection import Selection


def _complete(events: Events) -> np.ndarray:
    """The events in which both b quarks have a jet."""
    assert events.jet_role is not None
    return (events.jet_role > LIGHT).sum(axis=1) == 2


def radiated(events: Events) -> np.ndarray:
    """The jets that are surely radiation, as (events, jets)."""
    others = np.isfinite(events.jet_pt) & (events.jet_role == NO_ROLE)
    return others & _complete(events)[:, None]


def as_if_untagged(events: Events, cuts: Selection, tags: Tags) -> Events:
    """Two-jet events, each weighted by one over its chance to pass the cuts on tags."""
    assert events.jet_role is not None
    is_b, pt = (events.jet_role[:, :2] > LIGHT).T, events.jet_pt[:, :2].T
    chance = np.asarray(tag_efficiency(cuts, list(np.where(is_b, tags.b, tags.light)), list(pt)))
    return replace(events, weight=events.weight / np.maximum(chance, 0.05))


def fit_radiation(events: Events, config: Config) -> Radiation:
    """By maximum likelihood, from the events in which both b quarks have a jet.

    The power is 1 + 1 / <ln (pT / cut)>. The rate is that of the Poisson distribution, cut at the
    most jets, whose mean is the sample's, over the room that Delta R leaves beside four objects.
    """
    from scipy.optimize import brentq  # slow to import

    cuts, pick = config.selection, radiated(events)
    if pick.sum() < MIN_ENTRIES:
        raise InputError(
            f"only {pick.sum()} jets are there beside two matched b jets; at least {MIN_ENTRIES} "
            "are needed. Give more simulation, or set selection.max_jets = 2"
        )
    weight = events.weight[pick.nonzero()[0]]
    power = 1 + 1 / np.average(np.log(events.jet_pt[pick] / cuts.jet_pt), weights=weight)
    mean = weight.sum() / events.weight[_complete(events)].sum()
    counts = np.arange(cuts.max_jets - 1)

    def excess(rate: float) -> float:
        return float(
            np.average(counts, weights=[rate**n / math.factorial(n) for n in counts]) - mean
        )

    room = max(1 - cuts.delta_r**2 / cuts.jet_eta, 0.1)
    return Radiation(*rounded([brentq(excess, 1e-6, 100) / room, power]))
