"""Simulated events as the model of showers reads them, given their truth."""

from typing import NamedTuple

import jax
import numpy as np

from jaxme.detector.events import LIGHT, NO_ROLE, Events
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.layout import JetLayout, jet_layout
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.training import axis_correction
from jaxme.settings import Config


class Truth(NamedTuple):
    """Arrays of (events, jets), or of events."""

    source: np.ndarray  # the role of each jet's quark
    displaced: np.ndarray
    layout: JetLayout
    lost_light: np.ndarray  # how many
    lost_b: np.ndarray
    #: Whether the jets of no quark are what the model calls radiation. They are not if two quarks
    #: are lost, nor if one is and the table does not tell displaced jets from radiation.
    readable: np.ndarray


def read_truth(events: Events, config: Config) -> Truth:
    """Without ``jetN_source``, or with displaced jets switched off, roles alone are used."""
    assert events.jet_role is not None
    loose = events.jet_source is not None and config.detector.showers.displaced
    source = events.jet_role
    if events.jet_source is not None and loose:
        source = np.where(source == NO_ROLE, events.jet_source, source)
    of_quark = source != NO_ROLE
    radius = radiation.near_radius(config.selection)
    layout = jet_layout(events.jet_pt, radiation.jet_distances(events), of_quark, radius)
    lost_light = np.maximum(2 - (source == LIGHT).sum(axis=1), 0)
    lost_b = np.maximum(2 - (source > LIGHT).sum(axis=1), 0)
    told_apart = loose or not config.detector.showers.displaced
    readable = lost_light + lost_b <= told_apart
    displaced = of_quark & (events.jet_role == NO_ROLE)
    return Truth(source, displaced, layout, lost_light, lost_b, readable)


class QuarkJets(NamedTuple):
    """One entry per jet of a quark."""

    measured: np.ndarray
    parton: np.ndarray
    threshold: np.ndarray  # the energy at the pT cut
    surroundings: Surroundings
    displaced: np.ndarray
    has_mass: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray) -> "QuarkJets":
        return jax.tree.map(lambda array: array[rows], self)


def quark_jets(events: Events, config: Config, truth: Truth, is_b: bool) -> QuarkJets:
    """Those of one flavour. Light quarks' energies have the ``axis_correction``."""
    assert events.jet_parton_energy is not None
    showers = config.detector.showers
    flavour = truth.source > LIGHT if is_b else truth.source == LIGHT
    pick = flavour & (events.jet_parton_energy > 0)
    event = pick.nonzero()[0]
    stretch = np.cosh(events.jet_eta[pick])
    surroundings = Surroundings(
        abs_eta=np.abs(events.jet_eta[pick]),
        log_mass=masses.log_masses(events, showers)[pick],
        companion=truth.layout.companion[pick],
        incomplete=(showers.lost & (truth.lost_light + truth.lost_b > 0))[event].astype(float),
        tagged=events.jet_btag[pick].astype(float),
    )
    return QuarkJets(
        measured=events.jet_pt[pick] * stretch,
        parton=events.jet_parton_energy[pick] * (1 if is_b else axis_correction(events, config)),
        threshold=config.selection.jet_pt * stretch,
        surroundings=surroundings,
        displaced=truth.displaced[pick],
        has_mass=masses.known_masses(events, showers)[pick],
        weight=events.weight[event],
    )
