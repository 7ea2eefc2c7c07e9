"""Features of an event with one lepton, from a rough likelihood of its mass peaks and edges.

A b jet that is measured too high moves each of them in its own way, also through the missing
momentum. Their slopes tell that from a heavier top far better than any spectrum does. Nothing here
need be right: a poor feature only gets a small weight in a score.
"""

from itertools import permutations

import numpy as np
from scipy.special import expit, softmax

from jaxme.detector.events import Events
from jaxme.detector.observables import W_MASS, four_vector, invariant_mass

#: The leptonic b, the hadronic b and the light quarks, among the four leading jets
_ORDERS = [order for order in permutations(range(4)) if order[2] < order[3]]
#: About how much likelier a tag is on a b jet, over the same for no tag
TAG_ODDS = 35.0
#: Where the W and the top peak as jets measure them, in GeV
_W_PEAK, _TOP_PEAK = 78.0, 167.0
#: In a b jet's scale
_STEP = 0.03


def _peak(log_ratio: np.ndarray, width: float) -> np.ndarray:
    return 1 / (1 + (log_ratio / width) ** 2 / 3) ** 2


def _of_leptonic_top(lepton: np.ndarray, b: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """ln of four terms: the top's peak, the edge and the peak of m_T, and the edge of m_lb."""
    lepton_pt, missing_pt = np.hypot(lepton[1], lepton[2]), np.hypot(*missing)
    along = lepton[1] * missing[0] + lepton[2] * missing[1]
    product = W_MASS**2 / 2 + along
    root = np.sqrt(np.maximum(product**2 - (lepton_pt * missing_pt) ** 2, 0))
    top = 0.05 + 0 * root
    for sign in (1, -1):
        z = (product * lepton[3] + sign * lepton[0] * root) / lepton_pt**2
        mass = invariant_mass(lepton + b + [np.hypot(missing_pt, z), *missing, z])
        top += _peak(np.log(mass.clip(1) / _TOP_PEAK), 0.11) / 2
    across = np.sqrt(np.maximum(2 * (lepton_pt * missing_pt - along), 1))
    edges = expit((88 - across) / 6) + 0.02, expit((145 - invariant_mass(lepton + b)) / 9) + 0.02
    return np.log([top, edges[0], np.exp(-(((across - 72) / 20) ** 2)) + 0.7, edges[1]])


def _terms(
    lepton: np.ndarray, jets: list[np.ndarray], missing: np.ndarray, scales: tuple[float, float]
) -> np.ndarray:
    """ln of the hadronic W's peak, the hadronic top's, and those four, with the b jets scaled."""
    b_lep, b_had = jets[0] * scales[0], jets[1] * scales[1]
    missing = missing - (b_lep - jets[0] + b_had - jets[1])[1:3]
    w = np.log(invariant_mass(jets[2] + jets[3]).clip(1) / _W_PEAK)
    top = np.log(invariant_mass(jets[2] + jets[3] + b_had).clip(1) / _TOP_PEAK)
    # What a W near its peak is off by, the top is too.
    hadronic = _peak(w, 0.12) + 0.05, _peak(top - 0.75 * w * _peak(w, 0.3), 0.07) + 0.03
    return np.vstack([np.log(hadronic), _of_leptonic_top(lepton, b_lep, missing)])


def peak_features(events: Events) -> np.ndarray:
    """(features, events): means over the assignments, by that likelihood."""
    lepton = four_vector(events.lepton_pt, events.lepton_eta, events.lepton_phi, 0)
    parts = events.jet_pt, events.jet_eta, events.jet_phi, np.nan_to_num(events.jet_mass)
    leading = [four_vector(*(part[:, jet] for part in parts)) for jet in range(4)]
    missing = events.met_pt * np.array([np.cos(events.met_phi), np.sin(events.met_phi)])

    logs, features = [], []
    for order in _ORDERS:
        jets = [leading[jet] for jet in order]
        terms = _terms(lepton, jets, missing, (1, 1))
        by_leptonic = _terms(lepton, jets, missing, (1 + _STEP, 1)) - terms
        by_hadronic = _terms(lepton, jets, missing, (1, 1 + _STEP)) - terms
        slopes = np.vstack([by_leptonic[2:], by_hadronic[1:5]]) / _STEP
        hardness = np.log(events.jet_pt[:, order] / 50).T
        w_pt = np.hypot(*(jets[2] + jets[3])[1:3])
        spectra = [*hardness[:2], hardness[2:].sum(axis=0), np.log1p(w_pt / 50)]
        spectra.append(np.tanh(invariant_mass(lepton + jets[0]) / 60 - 1.6))
        logs.append(terms.sum(axis=0) + np.log(TAG_ODDS) * events.jet_btag[:, order[:2]].sum(1))
        features.append(np.vstack([np.tanh(slopes / 12), terms[:3], spectra]))
    return np.einsum("ae,afe->fe", softmax(logs, axis=0), features)
