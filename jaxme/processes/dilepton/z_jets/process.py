"""Z/gamma* + 2 partons, as a ``Process``."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots, Variable
from jaxme.processes.dilepton.slots import Slot, TwoPartons, choose_jets
from jaxme.processes.dilepton.z_jets import integrand, production
from jaxme.processes.dilepton.z_jets.integrand import Tables
from jaxme.processes.interface import warn_if_rough
from jaxme.processes.model import Model
from jaxme.qmc.owen import mix


class ZJets(TwoPartons):
    """Z/gamma* + 2 partons at leading order. The leptons are the boson's own, or its taus'."""

    name = "background"
    _unit = integrand.UNIT

    def assignments(self, model: Model, events: Events) -> Slots:
        """Every pair of jets with taus, and for leptons of one flavour also without."""
        pairs = choose_jets(model, events, combinations)
        slots = take_slots(pairs, np.repeat(np.arange(len(pairs.owner)), 2))
        via_taus = np.arange(len(slots.owner)) % 2 == 1
        slots = slots._replace(
            data=slots.data._replace(via_taus=via_taus), key=mix(slots.key, via_taus.astype(int))
        )
        one_flavour = events.channel[slots.owner] != 1
        return take_slots(slots, (via_taus | one_flavour) & (slots.factor > 0))

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return integrand.variables(model)

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> np.ndarray:
        sigma, error = production.background_normalisation(model, kjes.ravel())
        warn_if_rough(self.name, error)
        return sigma[:, None]

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return production.generate_background(model, count, kjes, seed)

    def _reads(self, model: Model, parameter: str) -> bool:
        return model.acts_on_jets(parameter)

    def _tabulate(self, model: Model, mt: Array, kjes: Array) -> Tables:
        return integrand.tabulate(model, kjes)

    def _proposal(self, model: Model, tables: Tables, data: Slot, centres: Array) -> Array:
        return integrand.first_proposal(model, tables, data, centres)

    def _weighted_as_seen(
        self, model: Model, tables: Tables, data: Slot, seen: Slot, points: Array, volume: Array
    ) -> Array:
        return integrand.integrand(model, tables, data, seen, points, volume)


Z_JETS = ZJets()
