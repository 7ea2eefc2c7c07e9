"""Plain quantities of each event, for comparing data with simulation. None assumes a top mass."""

from itertools import permutations
from typing import NamedTuple

import numpy as np

from jaxme.detector.events import Events, least_jets, lepton_columns
from jaxme.settings import Config

W_MASS = 80.4
#: In GeV: how well two jets give the W's mass, and the two tops' masses agree
_W_WIDTH, _TOP_WIDTH = 12.0, 30.0
#: What a tagged jet adds to chi^2 if it is taken for a light quark's
_TAG_PENALTY = 6.0


class Masses(NamedTuple):
    """In GeV."""

    w: np.ndarray  # of the two light jets
    top: np.ndarray  # of those and their b jet
    lepton_b: np.ndarray  # of the lepton and the other b jet


def four_vector(
    pt: np.ndarray, eta: np.ndarray, phi: np.ndarray, mass: np.ndarray | float
) -> np.ndarray:
    energy = np.hypot(pt * np.cosh(eta), mass)
    return np.array([energy, pt * np.cos(phi), pt * np.sin(phi), pt * np.sinh(eta)])


def invariant_mass(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(vector[0] ** 2 - (vector[1:] ** 2).sum(axis=0), 0))


def _neutrinos(events: Events, lepton: np.ndarray) -> list[np.ndarray]:
    """The two that give the W its mass, or twice the one that comes nearest."""
    x, y = events.met_pt * np.cos(events.met_phi), events.met_pt * np.sin(events.met_phi)
    a = W_MASS**2 / 2 + lepton[1] * x + lepton[2] * y
    root = np.sqrt(np.maximum(a**2 - (events.lepton_pt * events.met_pt) ** 2, 0))
    both = ((a * lepton[3] + sign * lepton[0] * root) / events.lepton_pt**2 for sign in (1, -1))
    return [np.array([np.hypot(events.met_pt, z), x, y, z]) for z in both]


def reconstructed_masses(events: Events) -> Masses:
    """In the assignment of the four leading jets that has the least

    chi^2 = ((m_jj - M_W) / 12)^2 + ((m_jjb - m_lvb) / 30)^2 + 6 (tags on the two light jets).
    """
    lepton = four_vector(
        events.lepton_pt, events.lepton_eta, events.lepton_phi, 0 * events.lepton_pt
    )
    neutrinos = _neutrinos(events, lepton)
    parts = events.jet_pt, events.jet_eta, events.jet_phi, np.nan_to_num(events.jet_mass)
    jets = [four_vector(*(part[:, jet] for part in parts)) for jet in range(4)]
    least = np.full(len(events), np.inf)
    best = np.zeros((len(Masses._fields), len(events)))
    for b_lep, b_had, first, second in (
        each for each in permutations(range(4)) if each[2] < each[3]
    ):
        w = jets[first] + jets[second]
        found = Masses(
            invariant_mass(w), invariant_mass(w + jets[b_had]), invariant_mass(lepton + jets[b_lep])
        )
        gaps = [
            np.abs(found.top - invariant_mass(lepton + jets[b_lep] + each)) for each in neutrinos
        ]
        chi2 = ((found.w - W_MASS) / _W_WIDTH) ** 2 + (np.minimum(*gaps) / _TOP_WIDTH) ** 2
        chi2 += _TAG_PENALTY * events.jet_btag[:, [first, second]].sum(axis=1)
        best = np.where(chi2 < least, found, best)
        least = np.minimum(chi2, least)
    return Masses(*best)


def pair_masses(events: Events) -> tuple[np.ndarray, np.ndarray]:
    """Of dilepton events: the leptons' mass, and the larger mass of a lepton and its b jet.

    The b jets are the two leading ones, tagged ones first. They are paired so that this is least.
    """
    pt, eta, phi = (lepton_columns(events, part) for part in ("pt", "eta", "phi"))
    leptons = [four_vector(pt[:, i], eta[:, i], phi[:, i], 0 * pt[:, i]) for i in range(2)]
    rows, chosen = np.arange(len(events)), np.argsort(~events.jet_btag, axis=1, kind="stable")
    parts = events.jet_pt, events.jet_eta, events.jet_phi, np.nan_to_num(events.jet_mass)
    jets = [four_vector(*(part[rows, chosen[:, i]] for part in parts)) for i in range(2)]
    larger = [
        np.maximum(invariant_mass(leptons[0] + first), invariant_mass(leptons[1] + second))
        for first, second in (jets, jets[::-1])
    ]
    return invariant_mass(leptons[0] + leptons[1]), np.minimum(*larger)


def _mass_quantities(events: Events) -> list[np.ndarray]:
    if events.lepton2_pt is not None:
        leptons, lepton_b = pair_masses(events)
        bounded = [np.tanh((leptons - 100) / 60), np.tanh((lepton_b - 120) / 40)]
        return [*bounded, np.log(events.lepton2_pt / 35)]
    masses = reconstructed_masses(events)
    return [
        np.tanh((masses.w - W_MASS) / 25),
        np.exp(-0.5 * ((masses.w - W_MASS) / _W_WIDTH) ** 2),
        np.tanh((masses.top - 170) / 50),
        np.tanh((masses.lepton_b - 100) / 60),
    ]


def jet_count(events: Events) -> np.ndarray:
    return np.isfinite(events.jet_pt).sum(axis=1)


def tag_count(events: Events) -> np.ndarray:
    return events.jet_btag.sum(axis=1)


def _mean_over(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return np.where(chosen, values, 0).sum(axis=1) / np.maximum(chosen.sum(axis=1), 1)


def control_quantities(
    events: Events, signal_probability: np.ndarray, scale_score: np.ndarray
) -> np.ndarray:
    """(events, quantities): those whose means constrain nuisances and judge the fit.

    ``scale_score`` is d ln L / dk. Everything is bounded or a logarithm, so no one event rules.
    """
    present = np.isfinite(events.jet_pt)
    log_pt = np.log(events.jet_pt / 50)
    abs_eta = _mean_over(np.abs(events.jet_eta), present)
    score = np.tanh(scale_score / 15)
    quantities = [
        *_mass_quantities(events),
        _mean_over(log_pt, events.jet_btag),
        _mean_over(log_pt, present & ~events.jet_btag),
        np.log(events.lepton_pt / 50),
        np.log((events.met_pt + 10) / 60),
        abs_eta,
        jet_count(events) - least_jets(events),
        tag_count(events),
        signal_probability,
        score * (abs_eta - 0.9),
        score * _mean_over(log_pt, present),
    ]
    return np.column_stack(quantities)


JET_MASSES = ("the jets' masses", "the trend of the jets' masses with pT")


def summary_names(config: Config) -> tuple[str, ...]:
    """What the columns of ``summary`` measure, as a message calls them."""
    one = "the W's mass", "the height of the W's peak", "the top's mass"
    two = "the two leptons' mass", "the mass of lepton and b", "the second lepton's pT"
    return (
        *(two if config.selection.lepton_count == 2 else (*one, two[1])),
        *("the lepton's pT", "the lepton's |eta|", "the missing momentum"),
        *("the jets' pT", "the jets' |eta|", "the number of jets", "the number of tags"),
        *("the leading jet's pT", "the last required jet's pT", "the tagged jets' pT"),
        *JET_MASSES,
    )


def summary(events: Events) -> np.ndarray:
    """(events, quantities). Weight files and calibrations store these, so they must not change."""
    present = np.isfinite(events.jet_pt)
    hardness = np.tanh(np.log(events.jet_pt / 50))
    heaviness = np.tanh(3 * np.nan_to_num(events.jet_mass / events.jet_pt))
    quantities = [
        *_mass_quantities(events),
        np.tanh(np.log(events.lepton_pt / 50)),
        np.abs(events.lepton_eta),
        np.tanh(np.log((events.met_pt + 10) / 60)),
        _mean_over(hardness, present),
        _mean_over(np.abs(events.jet_eta), present),
        jet_count(events),
        tag_count(events),
        np.tanh(np.log(events.jet_pt[:, 0] / 100)),
        hardness[:, least_jets(events) - 1],
        _mean_over(hardness, events.jet_btag),
        _mean_over(heaviness, present),
        _mean_over((heaviness - 0.45) * hardness, present),
    ]
    return np.column_stack(quantities).astype(np.float32)
