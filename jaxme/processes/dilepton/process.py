"""Top pairs with two leptons, as a ``Process``."""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots, Variable
from jaxme.processes.dilepton import production, proposals, reconstruction
from jaxme.processes.dilepton.integrand import terms
from jaxme.processes.dilepton.slots import Slot, TwoPartons, choose_jets
from jaxme.processes.interface import (
    GAIN,
    Rows,
    grid_of,
    log_ratios_to_first,
    settings_of,
    warn_if_rough,
)
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import TO_PICOBARN, Hypotheses, tabulate
from jaxme.processes.weights import Arrays


class DileptonTopPairs(TwoPartons):
    """q qbar or g g -> t tbar -> (l+ nu b) (l- nubar bbar), at leading order, spins correlated.

    The density is dsigma / (dE dOmega)^(2 + jets), for the leptons' flavours and charges.
    """

    name = "signal"
    uses_mass = True
    _unit = TO_PICOBARN
    # Its weights have longer tails than those of lepton + jets, so replicas show less of the noise.
    _gain = 1.7 * GAIN
    _moments = reconstruction.Posterior()

    def assignments(self, model: Model, events: Events) -> Slots:
        """Every ordered pair of jets whose tags are possible."""
        slots = choose_jets(model, events, permutations)
        stray = model.config.detector.stray.fraction
        tags = (slots.data.tag_chance @ [stray, 1 - stray]).prod(axis=1)
        return take_slots(slots, slots.factor * tags > 0)

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return proposals.variables(model, masses)

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> np.ndarray:
        sigma, error = production.signal_normalisation(model, mt.ravel(), kjes.ravel())
        warn_if_rough(self.name, error)
        return sigma

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return production.generate_signal(model, count, mt, kjes, seed)

    def _tabulate(self, model: Model, mt: Array, kjes: Array) -> Hypotheses:
        return tabulate(model, mt, kjes)

    def _proposal(self, model: Model, tables: Hypotheses, data: Slot, centres: Array) -> Array:
        return proposals.first_proposal(model, tables, data, centres)

    def _weighted_as_seen(
        self, model: Model, tables: Hypotheses, data: Slot, seen: Slot, points: Array, volume: Array
    ) -> Array:
        return terms(model, tables, data, seen, points, volume).total()

    def _reconstructed(
        self, model: Model, slots: Slots, moments: np.ndarray, events: int
    ) -> tuple[Arrays, Arrays]:
        return reconstruction.columns_of(slots, moments, events)

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        masses, scales = map(np.array, grid_of(self, model))
        settings = settings_of(model, [{}, *rows])
        return log_ratios_to_first(
            production.signal_normalisation(model, masses, scales, settings)[0]
        )


DILEPTON_TOP_PAIRS = DileptonTopPairs()
