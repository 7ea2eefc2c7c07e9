"""A rough guess of each assignment's density, on the host, for the lottery of ``engine.lottery``.

Its logarithm is linear in a few terms of the measured momenta. The factors were fitted to the
integrals of Tevatron and LHC events. A poor guess costs time and adds noise, but no bias.
"""

import numpy as np

from jaxme.detector.showers import masses
from jaxme.engine.problem import Slots
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers.proposals import pair_masses
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.model import Model

_FACTORS = {
    "factor": 1.03,
    "jet masses": 0.91,
    "lost b_lep": 4.23,
    "lost b_had": 3.43,
    "lost light": 2.96,
    "b pT": -0.24,
    "b pT squared": -0.73,
    "light pT": -0.12,
    "light pT squared": -0.86,
    "forward": -0.04,
    "companion": 0.62,
    "W": -0.29,
    "heavy W": -2.57,
    "top": -0.89,
    "heavy top": -2.9,
    "top over W": -1.75,
    "heavy light and b": -2.76,
    "heavy lepton and b": -4.79,
    "light lepton and b": 0.3,
    "imbalance": -0.49,
    "imbalance, lost": 0.49,
}
#: The guess is flattened by this power, since one that is too low costs far more than the reverse.
_CAUTION = 0.6


def _miss(value: np.ndarray, expected: float, width: float) -> np.ndarray:
    """A penalty with a power-law tail, for a squared mass and a relative width."""
    return np.log1p((np.log(value / expected + 1e-9) / width) ** 2)


def _jet_masses(model: Model, slot: ShowerSlot, pt: np.ndarray) -> np.ndarray:
    total = np.zeros(len(pt))
    for role, is_b in enumerate(IS_B):
        quark = model.config.detector.showers.quark(is_b)
        around = slot.surroundings
        log_pt = np.log((pt[:, role] + 5) / masses.PIVOT_PT)
        centre = masses.quark_centre(
            quark, log_pt, around.companion[:, role], around.incomplete[:, role]
        )
        density = masses.logistic_density(around.log_mass[:, role], centre, quark.mass[-1], np)
        total += np.where(slot.has_mass[:, role], np.log(density + 1e-30), 0)
    return total


def terms(model: Model, slots: Slots) -> dict[str, np.ndarray]:
    """What the guess is made of. Jets are measured about 8% below their quarks."""
    slot: ShowerSlot = slots.data
    grid = model.config.grid
    top, w = np.mean(grid.mt_values) ** 2, model.config.physics.w_mass**2
    response = (0.92 * np.mean(grid.kjes_values)) ** 2
    lost, found = slot.lost, ~slot.lost
    whole_top = found[:, B_HAD] & found[:, SECOND]
    w_had, top_had, lepton_b = pair_masses(slot)
    chord = slot.jet_direction[:, FIRST] - slot.jet_direction[:, B_HAD]
    light_b = slot.jet_energy[:, FIRST] * slot.jet_energy[:, B_HAD] * (chord**2).sum(axis=1)
    pt = slot.jet_energy / np.cosh(slot.surroundings.abs_eta)
    log_pt = found * np.log(pt / masses.PIVOT_PT)
    imbalance = np.log1p((slot.balance**2).sum(axis=1) / 30**2)
    edge = 0.7 * (top - w)
    return {
        "factor": np.log(slots.factor),
        "jet masses": _jet_masses(model, slot, pt),
        "lost b_lep": lost[:, B_LEP],
        "lost b_had": lost[:, B_HAD],
        "lost light": lost[:, SECOND],
        "b pT": log_pt[:, :FIRST].sum(axis=1),
        "b pT squared": (log_pt[:, :FIRST] ** 2).sum(axis=1),
        "light pT": log_pt[:, FIRST:].sum(axis=1),
        "light pT squared": (log_pt[:, FIRST:] ** 2).sum(axis=1),
        "forward": (found * np.log(np.cosh(slot.surroundings.abs_eta))).sum(axis=1),
        "companion": slot.surroundings.companion.sum(axis=1),
        "W": found[:, SECOND] * _miss(w_had, response * w, 0.45),
        "heavy W": found[:, SECOND] * np.log(np.maximum(w_had / w, 1)),
        "top": whole_top * _miss(top_had, response * top, 0.45),
        "heavy top": whole_top * np.log(np.maximum(top_had / top, 1)),
        "top over W": whole_top * _miss(top_had / (w_had + 1), top / w, 0.45),
        "heavy light and b": lost[:, SECOND] * np.log(np.maximum(light_b / edge, 1)),
        "heavy lepton and b": found[:, B_LEP] * np.log(np.maximum(lepton_b / edge, 1)),
        "light lepton and b": found[:, B_LEP] * np.log(np.clip(lepton_b / edge, 0.01, 1)),
        "imbalance": found.all(axis=1) * imbalance,
        "imbalance, lost": lost.any(axis=1) * imbalance,
    }


def rough_densities(model: Model, slots: Slots) -> np.ndarray:
    """Up to a constant for each event."""
    logs = sum(_FACTORS[name] * term for name, term in terms(model, slots).items())
    highest = np.full(slots.owner.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, slots.owner, logs)
    return np.exp(np.maximum(_CAUTION * (logs - highest[slots.owner]), -30))
