"""What a variation's score is made of: the control quantities, and many more like them.

Each is bounded or a logarithm. Each also adds to a score's noise, so there are no more than help.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxme.analysis.peaks import TAG_ODDS, peak_features
from jaxme.detector.events import Events, least_jets, lepton_columns
from jaxme.detector.observables import W_MASS, control_quantities
from jaxme.detector.showers.radiation import jet_distances
from jaxme.detector.showers.training import balance_of

#: The first so many are the control quantities, and the last so many read the jets' masses.
CONTROLS = {1: 14, 2: 13}
OF_MASSES = 8
#: Of ln m_jj about the W's peak, which lies this far below its mass
_W_WIDTH, _W_RESPONSE = 0.14, 0.93
#: Radiation in a quark's place leaves no peak. This is its height beside the peak's.
_NO_PEAK = 0.1


class Roles(NamedTuple):
    """A simple guess, as (events, jets)."""

    b: np.ndarray  # the chance to be a b's
    light: np.ndarray


def _roles(events: Events) -> Roles:
    """Two of the leading jets are the b quarks', by their tags and by any W mass of the others."""
    count = min(least_jets(events) + 2 * (events.lepton2_pt is not None), events.jet_pt.shape[1])
    pairs = list(combinations(range(count), 2))
    present = np.isfinite(events.jet_pt)
    odds = np.where(events.jet_btag, TAG_ODDS, 1) * present
    is_b, weights = np.zeros((len(pairs), present.shape[1])), []
    for row, pair in zip(is_b, pairs, strict=True):
        row[list(pair)], weight = 1, odds[:, pair].prod(axis=1)
        if events.lepton2_pt is None:
            i, j = sorted(set(range(4)) - set(pair))
            opening = np.cosh(events.jet_eta[:, i] - events.jet_eta[:, j])
            opening -= np.cos(events.jet_phi[:, i] - events.jet_phi[:, j])
            mass = np.sqrt(2 * events.jet_pt[:, i] * events.jet_pt[:, j] * opening + 1)
            pull = np.log(mass / (_W_RESPONSE * W_MASS)) / _W_WIDTH
            weight = weight * (np.exp(-(pull**2) / 2) + _NO_PEAK)
        weights.append(weight)
    chances = np.column_stack(weights) / np.sum(weights, axis=0)[:, None]
    b = chances @ is_b
    return Roles(b, (np.arange(present.shape[1]) < count) * present - b)


def _of_momenta(events: Events, roles: Roles) -> list[np.ndarray]:
    """A jet that is measured too high unbalances the event along itself."""
    pt, phi = np.nan_to_num(events.jet_pt), np.nan_to_num(events.jet_phi)
    hardness = np.nan_to_num(np.log(events.jet_pt / 50))
    leptons = lepton_columns(events, "pt") * np.exp(1j * lepton_columns(events, "phi"))
    missing = events.met_pt * np.exp(1j * events.met_phi)
    leptonic, balance = leptons.sum(axis=1) + missing, balance_of(events)
    b, light = ((share * pt * np.exp(1j * phi)).sum(axis=1) for share in roles)
    softened = balance / (np.abs(balance) + 15)
    along = [(softened * np.conj(each)).real / (np.abs(each) + 50) for each in (b, light, missing)]
    across = np.abs(leptons[:, 0] * missing) - (leptons[:, 0] * np.conj(missing)).real

    others = np.isfinite(events.jet_pt) * 1 - roles.b - roles.light
    gaps = np.nan_to_num(jet_distances(events), nan=9) + 9 * np.eye(pt.shape[1])
    crowding = np.exp(-(gaps.min(axis=2) ** 2))
    return [
        *along,
        *(np.log1p(np.abs(each) / 30) for each in (b, light, leptonic, balance)),
        np.tanh(across / W_MASS**2),
        *((share * hardness).sum(axis=1) for share in (roles.b, roles.light)),
        *((share * hardness**2).sum(axis=1) for share in (roles.b, roles.light)),
        *((share * crowding).sum(axis=1) for share in (roles.b, roles.light, others)),
        np.log1p((others * pt).sum(axis=1).clip(0) / 30),
        np.abs(events.lepton_eta),
        events.channel > 0,
    ]


def _of_masses(events: Events, roles: Roles) -> list[np.ndarray]:
    """Each jet's ln(m / pT) about its usual value, and the square of that."""
    usual = 0.19 * (events.jet_pt / 50) ** -0.3
    heaviness = np.tanh(np.log((events.jet_mass / events.jet_pt + 0.03) / usual) / 0.6)
    heaviness = np.where(events.jet_mass > 0, heaviness, 0)
    hardness = np.nan_to_num(np.log(events.jet_pt / 50))
    others = np.isfinite(events.jet_pt) * 1 - roles.b - roles.light
    kinds = roles.b, roles.light, others, hardness
    return [(share * heaviness**power).sum(axis=1) for share in kinds for power in (1, 2)]


def features_of(events: Events, signal_probability: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """(events, features). ``scores`` are d ln L / d m_t and d ln L / dk, as (events, 2)."""
    controls = control_quantities(events, signal_probability, scores[:, 1])
    roles, pulls = _roles(events), np.tanh(scores * [6.0, 1 / 20]).T
    plain = [*controls.T, *_of_momenta(events, roles), *pulls, *pulls**2, pulls[0] * pulls[1]]
    peaks = list(peak_features(events)) if events.lepton2_pt is None else []
    return np.column_stack([*plain, *peaks, *_of_masses(events, roles)]).astype(np.float32)
