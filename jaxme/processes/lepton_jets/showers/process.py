"""Showered top pairs, as a ``Process``."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.lottery import allow_for_lottery, draw_slots
from jaxme.engine.problem import Rounds, Slots, Variable
from jaxme.engine.result import Integrals
from jaxme.processes.interface import Request
from jaxme.processes.lepton_jets.process import TopPairs
from jaxme.processes.lepton_jets.showers import integrand, proposals
from jaxme.processes.lepton_jets.showers.odds import rough_densities
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot, all_slots, slot_data
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import Hypotheses

#: By influence, an assignment is certain to be integrated if it is expected to have this share.
_CERTAIN_SHARE = 0.025
#: One hypothesis is cheap, and a reconstruction reads each assignment's own share from it.
_CERTAIN_SHARE_AT_A_POINT = 0.002


class ShoweredTopPairs(TopPairs):
    """The same matrix element, with the jets described by ``detector.showers``."""

    def _rounds(self, model: Model) -> Rounds:
        """Displaced jets smooth the integrand, so its pilots need less doubt and fewer blocks."""
        return (1, 0.2), (2, 0), (6, 0), (18, 0), (54, 0)

    def assignments(self, model: Model, events: Events) -> Slots:
        """An event has up to 420. Those that are expected to add little take part by lot."""
        settings = model.config.integration
        # The lottery's relative variance is at most this share, so it leaves most of a precision.
        certain = _CERTAIN_SHARE if settings.by_influence else settings.precision**2
        grid = model.config.grid
        if len(grid.mt_values) == len(grid.kjes_values) == 1:
            certain = min(certain, _CERTAIN_SHARE_AT_A_POINT)
        slots = all_slots(model, events)
        return draw_slots(slots, rough_densities(model, slots), certain)

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return proposals.variables(model, masses)

    def _prepare(self, model: Model, tables: Hypotheses, data: ShowerSlot) -> ShowerSlot:
        return integrand.prepare(model, tables, data)

    def _weighted(
        self, model: Model, tables: Hypotheses, data: ShowerSlot, points: Array, volume: Array
    ) -> Array:
        return integrand.total(integrand.terms(model, tables, data, points, volume))

    def _remeasured(
        self, model: Model, slots: Slots, events: Events
    ) -> tuple[ShowerSlot, np.ndarray]:
        return slot_data(model, events, slots.owner, slots.labels["jets"])

    def _weighted_as_seen(
        self,
        model: Model,
        tables: Hypotheses,
        data: ShowerSlot,
        seen: ShowerSlot,
        points: Array,
        volume: Array,
    ) -> Array:
        return integrand.total(integrand.terms(model, tables, data, points, volume, seen))

    def _proposal(
        self, model: Model, tables: Hypotheses, data: ShowerSlot, centres: Array
    ) -> Array:
        return proposals.first_proposal(model, tables, data, centres)

    def _integrate(self, model: Model, events: Events, request: Request) -> Integrals:
        slots = self.assignments(model, events)
        found = self._integrate_slots(model, slots, len(events), request._replace(keep_slots=True))
        return allow_for_lottery(slots, found, request.log_rival)


SHOWERED_TOP_PAIRS = ShoweredTopPairs()
