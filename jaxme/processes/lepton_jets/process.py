"""Top pairs in the lepton + jets channel, as a ``Process``."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.problem import Problem, Rounds, Slots, Variable
from jaxme.engine.result import Integrals
from jaxme.errors import InputError
from jaxme.processes.interface import (
    THINNING,
    Process,
    Request,
    Rows,
    grid_of,
    log_ratios_to_first,
    make_problem,
    settings_of,
    warn_if_rough,
)
from jaxme.processes.lepton_jets import proposals
from jaxme.processes.lepton_jets.generator import generate_signal
from jaxme.processes.lepton_jets.integrand import integrand, values_and_partons
from jaxme.processes.lepton_jets.normalisation import signal_normalisation
from jaxme.processes.lepton_jets.paper.methods import paper_density
from jaxme.processes.lepton_jets.posterior import Posterior
from jaxme.processes.lepton_jets.reconstruction import columns_of
from jaxme.processes.lepton_jets.slots import make_slots
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import TO_PICOBARN, Hypotheses, tabulate
from jaxme.processes.views import make_views
from jaxme.processes.weights import Arrays
from jaxme.settings.parameters import SHIPPED

#: These move the points with the top's pole, so each value costs a whole integrand. In return the
#: weights hardly change, and fewer points are needed.
_MOVING = {"delta_mt", "top_width"}
_MOVING_THINNING = 16


class TopPairs(Process):
    """q qbar or g g -> t tbar -> (l nu b) (q qbar' b), at leading order with spin correlations."""

    name = "signal"
    uses_mass = True
    _unit = TO_PICOBARN
    _moments = Posterior()

    def assignments(self, model: Model, events: Events) -> Slots:
        return make_slots(model, make_views(events, model.config))

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return proposals.variables(model, masses)

    def integrand(self, model: Model, data: Any, points: Array, mt: Array, kjes: Array) -> Array:
        hypotheses = tabulate(model, mt.ravel(), kjes.ravel())
        volume = jnp.ones_like(points[0])
        data = self._prepare(model, hypotheses, data)
        return TO_PICOBARN * self._weighted(model, hypotheses, data, points, volume)

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> np.ndarray:
        if "delta_mt" in model.values:  # The other lepton charge sees the other sign.
            both = {"delta_mt": np.array([1.0, -1.0]) * model.values["delta_mt"]}
            sigmas, error = signal_normalisation(model, mt.ravel(), kjes.ravel(), both)
            sigma = sigmas.mean(axis=0)
        else:
            sigma, error = signal_normalisation(model, mt.ravel(), kjes.ravel())
        warn_if_rough(self.name, error)
        return sigma

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return generate_signal(model, count, mt, kjes, seed)

    def problem(self, model: Model) -> Problem:
        """The engine's view of it, for those who drive the engine themselves."""
        return make_problem(self, model, Request(self.name))

    def _rounds(self, model: Model) -> Rounds:
        """With the missing momentum in the density, a pilot can miss a whole assignment.

        That happens more at low k, and so would bias a fit. Nearly all assignments then adapt.
        """
        if model.config.detector.met.constrain:
            return (1, 1e5), (3, 300), (12, 0), (48, 0)
        return ()

    def _tabulate(self, model: Model, mt: Array, kjes: Array) -> Hypotheses:
        return tabulate(model, mt, kjes)

    def _weighted(
        self, model: Model, tables: Hypotheses, data: Any, points: Array, volume: Array
    ) -> Array:
        return integrand(model, tables, data, points, volume)

    def _remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Any, np.ndarray]:
        again = self.assignments(model, events)
        return again.data, again.factor

    def _weighted_as_seen(
        self, model: Model, tables: Hypotheses, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        return values_and_partons(model, tables, data, points, volume, seen)[0]

    def _proposal(self, model: Model, tables: Hypotheses, data: Any, centres: Array) -> Array:
        return proposals.first_proposal(model, tables, data, centres)

    def _reconstructed(
        self, model: Model, slots: Slots, moments: np.ndarray, events: int
    ) -> tuple[Arrays, Arrays]:
        return columns_of(model, slots, moments, events)

    def _reads(self, model: Model, parameter: str) -> bool:
        functions = filter(None, (model.transfer_fn, model.matrix_element_fn))
        return parameter in SHIPPED or any(parameter in each.parameters for each in functions)

    def _groups(self, rows: Rows) -> list[tuple[list[int], int]]:
        moving = [i for i, row in enumerate(rows) if row.keys() & _MOVING]
        still = [i for i in range(len(rows)) if i not in moving]
        return [group for group in ((still, THINNING), (moving, _MOVING_THINNING)) if group[0]]

    def _integrate(self, model: Model, events: Events, request: Request) -> Integrals:
        method = model.config.integration.method
        if method == "fast":
            return super()._integrate(model, events, request)
        if request.rows:
            raise InputError(f"integration.method = {method!r} takes no further parameters")
        return paper_density(model, self.assignments(model, events), len(events))

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        """Each row is the mean over both lepton charges, which differ in the sign of delta_mt."""
        masses, scales = map(np.array, grid_of(self, model))
        ratios = np.zeros((len(rows), 2, len(masses), len(scales)))
        for members, _ in self._groups(rows):
            positive = [{}, *(rows[i] for i in members)]
            negative = [
                {name: -value if name == "delta_mt" else value for name, value in row.items()}
                for row in positive
            ]
            needed = positive + [row for row in negative if row not in positive]
            sigmas, _ = signal_normalisation(model, masses, scales, settings_of(model, needed))
            mirrored = sigmas[[needed.index(row) for row in negative]]
            ratios[members] = log_ratios_to_first(sigmas[: len(positive)] + mirrored)
        return ratios


TOP_PAIRS = TopPairs()
