"""Simulated events as the model of showers reads them, given their truth."""

from typing import NamedTuple

import jax
import numpy as np

from jaxme.detector.events import B_HAD, LIGHT, NO_ROLE, Events, lepton_columns
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.layout import JetLayout, jet_layout
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.training import axis_correction
from jaxme.settings import Config

#: The relative range about the top's mass that a jet's resolution blurs into one peak.
_TOP_WINDOW = 0.15
#: True energies on the jets' axes give top masses about 2 GeV low, with quartiles 5 GeV apart.
_MEDIAN_RANGE, _WIDEST_QUARTILES = (-3.5, 0.5), 8.0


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
    lost_light = np.maximum(config.selection.light_quarks - (source == LIGHT).sum(axis=1), 0)
    lost_b = np.maximum(2 - (source > LIGHT).sum(axis=1), 0)
    told_apart = loose or not config.detector.showers.displaced
    readable = lost_light + lost_b <= told_apart
    displaced = of_quark & (events.jet_role == NO_ROLE)
    return Truth(source, displaced, layout, lost_light, lost_b, readable)


class QuarkJets(NamedTuple):
    """One entry per jet of a quark."""

    place: tuple[np.ndarray, ...]  # its event and its number there
    measured: np.ndarray
    parton: np.ndarray
    threshold: np.ndarray  # the energy at the pT cut
    surroundings: Surroundings
    displaced: np.ndarray
    has_mass: np.ndarray
    told: np.ndarray  # whether its ``effective_energies`` would be known if it were displaced
    weight: np.ndarray

    def take(self, rows: np.ndarray) -> "QuarkJets":
        return jax.tree.map(lambda array: array[rows], self)


def balance_of(events: Events) -> np.ndarray:
    """px + i py of the missing momentum, the leptons and all jets together."""
    jets = np.nansum(events.jet_pt * np.exp(1j * events.jet_phi), axis=1)
    leptons = lepton_columns(events, "pt") * np.exp(1j * lepton_columns(events, "phi"))
    return jets + events.met_pt * np.exp(1j * events.met_phi) + leptons.sum(axis=1)


def mass_of(events: Events, pt: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Of massless particles of this pT along the chosen jets. It is at least 1 GeV."""
    pt = np.where(chosen, pt, 0)
    eta, phi = np.nan_to_num(events.jet_eta), np.nan_to_num(events.jet_phi)
    plus, minus, plane = ((pt * np.exp(x)).sum(axis=1) for x in (eta, -eta, 1j * phi))
    return np.sqrt(np.maximum(plus * minus - np.abs(plane) ** 2, 1))


def mass_warnings(events: Events, config: Config) -> list[str]:
    """If the hadronic tops do not look as if they all had the mass ``training_mt``."""
    assert events.jet_role is not None and events.jet_parton_energy is not None
    hadronic = (events.jet_role == LIGHT) | (events.jet_role == B_HAD)
    tops = mass_of(events, events.jet_parton_energy / np.cosh(events.jet_eta), hadronic)
    low, median, high = np.nanquantile(tops[hadronic.sum(axis=1) == 3], [0.25, 0.5, 0.75])
    stated = config.detector.showers.training_mt
    if _MEDIAN_RANGE[0] < median - stated < _MEDIAN_RANGE[1] and high - low < _WIDEST_QUARTILES:
        return []
    return [
        f"half of the simulation's top quarks lie between {low:.1f} and {high:.1f} GeV, so it may "
        f"not have the one mass detector.showers.training_mt = {stated:g}. If not, the detector "
        "will bias the uncalibrated mass"
    ]


@np.errstate(invalid="ignore", divide="ignore")
def effective_energies(events: Events, config: Config, truth: Truth) -> tuple[np.ndarray, ...]:
    """The quarks' energies as the density needs them, on their jets' axes, and ``told``.

    A shower turns the jets, so true energies on those axes miss the resonances' masses.

    - Light quarks get the ``axis_correction``. A displaced one whose partner is matched gets the
      energy that gives the W its mass.
    - The median mass of the fully matched hadronic tops stands for the true one. Their mean is
      lower, and all b quarks are raised to close that gap. A displaced hadronic b whose light jets
      are matched gets the energy that gives the median.
    - Without a hadronic top no mass can be measured, and the true energies stand.
    """
    assert events.jet_parton_energy is not None
    if not config.selection.light_quarks:
        return events.jet_parton_energy, truth.source > LIGHT
    light, hadronic_b = truth.source == LIGHT, truth.source == B_HAD
    energy = events.jet_parton_energy * np.where(light, axis_correction(events, config), 1)
    matched = (energy > 0) & ~truth.displaced
    eta, phi = events.jet_eta, events.jet_phi
    gaps = 2 * (np.cosh(eta[:, :, None] - eta[:, None]) - np.cos(phi[:, :, None] - phi[:, None]))
    gaps /= np.cosh(eta)[:, :, None] * np.cosh(eta)[:, None]
    anchors = light & matched
    # 2 (the sum of the matched light quarks) . (1, this jet's direction)
    reach = np.where(anchors[:, None], energy[:, None] * gaps, 0).sum(axis=2)
    s_w = np.where(anchors, energy * reach, 0).sum(axis=1, keepdims=True) / 2
    partners = anchors.sum(axis=1, keepdims=True) - anchors
    told = (light & (partners == 1)) | (hadronic_b & (partners == 2))

    clean = told & hadronic_b & matched
    s_top = (s_w + energy * reach)[clean]
    median = np.median(s_top)
    core = np.abs(np.log(s_top / median)) < 2 * _TOP_WINDOW
    b_share = ((energy * reach)[clean] / s_top)[core].mean()
    b_correction = np.exp(-np.log(s_top / median)[core].mean() / b_share)
    energy = energy * np.where(truth.source > LIGHT, b_correction, 1)
    solved = np.where(light, config.physics.w_mass**2, median - s_w) / reach
    return np.where(told & truth.displaced, solved, energy), told


def quark_jets(events: Events, config: Config, truth: Truth, is_b: bool) -> QuarkJets:
    """Those of one flavour."""
    energy, told = effective_energies(events, config, truth)
    showers = config.detector.showers
    flavour = truth.source > LIGHT if is_b else truth.source == LIGHT
    pick = flavour & (energy > 0)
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
        place=pick.nonzero(),
        measured=events.jet_pt[pick] * stretch,
        parton=energy[pick],
        threshold=config.selection.jet_pt * stretch,
        surroundings=surroundings,
        displaced=truth.displaced[pick],
        has_mass=masses.known_masses(events, showers)[pick],
        told=told[pick],
        weight=events.weight[event],
    )
