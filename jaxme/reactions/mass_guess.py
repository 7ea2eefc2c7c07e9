"""Which assignments of any reaction take part, by the lottery of ``engine.lottery``.

Six quarks have 180 assignments, or 1,260 if one may be lost. Each is guessed on the host to add

    its factor x a falling spectrum for each quark's jet x a peak for each resonance's mass.

A poor guess costs time and adds noise, but no bias.
"""

from itertools import combinations
from typing import Any

import numpy as np

from jaxme.blocks.choice import pieces_of
from jaxme.chains.virtualities import shape_of
from jaxme.detector.assignment import Assignment
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.engine.lottery import draw_slots, flattened
from jaxme.engine.problem import Slots
from jaxme.processes.declared import Declared

#: The power by which the guess is ``flattened``
_CAUTION = 0.45
#: Jets are measured about this far below their quarks.
_RESPONSE = 0.92
#: In ln m: a peak's width, and the height of what lies under it
_WIDTH, _FLOOR = 0.16, 0.03
#: A quark's jet has about this pT in GeV, and is lost with about these odds.
_USUAL_PT, _LOST_ODDS = 60.0, 0.15


def _squared_mass(energies: list[Any], directions: list[Any]) -> Any:
    pairs = combinations(zip(energies, directions, strict=True), 2)
    return sum(a * b * ((n - m) ** 2).sum(axis=1) for (a, n), (b, m) in pairs) + 1.0


def _peak(ratio: np.ndarray) -> np.ndarray:
    """How much likelier this m^2 / M^2 is for the right jets than for any others."""
    return _FLOOR + 3 / (1 + (np.log(ratio) / (2 * _WIDTH)) ** 2 / 3) ** 2


def log_guess(process: Declared, model: Model, data: Assignment) -> np.ndarray:
    chain, grid = process.reaction.chain, model.config.grid
    mt, pieces = float(np.mean(grid.mt_values)), pieces_of(chain)
    energies = data.jet_energy / (_RESPONSE * np.mean(grid.kjes_values))
    sine = np.hypot(data.jet_direction[..., 0], data.jet_direction[..., 1])
    spectrum = 1 / (4 * np.pi * _USUAL_PT * sine) / (1 + energies * sine / (2 * _USUAL_PT)) ** 3
    logs = np.log(np.where(data.lost, _LOST_ODDS, spectrum)).sum(axis=1)

    def pole(path: str) -> float:
        return float(shape_of(model, chain, path, mt, 0.0)[0]) ** 2

    for path in chain.resonances:
        if len(legs := chain.legs("light", "b", under=path)) == len(chain.legs(under=path)):
            own = [chain.quarks.index(leg) for leg in legs]
            square = _squared_mass(
                [energies[:, i] for i in own], [data.jet_direction[:, i] for i in own]
            )
            logs += np.where(data.lost[:, own].any(axis=1), 0, np.log(_peak(square / pole(path))))
    for top in pieces.leptonic:
        b, lepton = chain.quarks.index(top.b), data.leptons[chain.legs("lepton").index(top.lepton)]
        square = _squared_mass(
            [energies[:, b], lepton.energy], [data.jet_direction[:, b], lepton.direction]
        )
        beyond = np.maximum(square / abs(pole(top.top) - pole(top.w)), 1)
        logs += np.where(data.lost[:, b], 0, np.log(_peak(beyond) / 2))
    return logs


def drawn_by_masses(process: Declared, model: Model, events: Events, certain_share: float) -> Slots:
    """Those that take part, with their factors raised for those that do not."""
    slots = process.slots(model, events)
    logs = np.log(slots.factor) + log_guess(process, model, slots.data)
    return draw_slots(slots, flattened(logs, slots.owner, _CAUTION), certain_share)
