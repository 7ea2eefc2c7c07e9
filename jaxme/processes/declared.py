"""A ``Reaction`` as a ``Production``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from jaxme.blocks.block import Scene
from jaxme.detector.assignment import Assignment, Listing
from jaxme.detector.events import Events
from jaxme.detector.model import Model, Tables
from jaxme.engine.problem import Slots, Variable
from jaxme.processes import assignments, integrand
from jaxme.processes.features import features_of
from jaxme.processes.forward import sums, trials
from jaxme.processes.production import Rows, Sigma, Slotted, grid_of, unread_jets
from jaxme.processes.reaction import Described, Reaction
from jaxme.settings import Config
from jaxme.settings.parameters import FSR, SHIPPED


def declared(reaction: Reaction, name: str = "signal") -> "Declared":
    return Declared(
        name=name, reaction=reaction, integrator=reaction.integrator, program=reaction.program
    )


@dataclass(frozen=True, kw_only=True)
class Declared(Slotted):
    """Its density is per dE dOmega of each lepton and jet, given the leptons' kinds and charges."""

    reaction: Reaction

    @property
    def uses_mass(self) -> bool:
        """A signal has that axis even without a top."""
        return bool(self.reaction.chain.tops) or self.name == "signal"

    @property
    def unit(self) -> float:
        return self.reaction.to_picobarn

    def reads(self, model: Model, parameter: str) -> bool:
        square, chain = self.reaction.matrix_element, self.reaction.chain
        if parameter == FSR:
            return chain.is_top_pair
        if isinstance(square, Described) and parameter not in SHIPPED:
            return parameter in square.parameters or model.acts_on_jets(parameter)
        taken = any(parameter in each.parameters for each in model.functions.values())
        return taken or parameter in SHIPPED or bool(self.program)

    def unread(self, config: Config) -> tuple[str, ...]:
        return "background.", *unread_jets(config)

    def slots(self, model: Model, events: Events) -> Slots:
        return assignments.slots_of(self.reaction.response(model), events)

    def remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Any, np.ndarray]:
        response = self.reaction.response(model)
        labels = slots.labels["jets"], slots.labels.get("swapped")
        listing = Listing(response.objects(events), slots.owner, *labels)
        data, log_factor = assignments.measured(response, listing)
        return data, np.exp(log_factor)

    def tag_chance(self, model: Model, data: Assignment, xp: Any) -> Any:
        return self.reaction.response(model).tag_chance(data, xp)

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return integrand.variables_of(self.reaction.response(model), masses)

    def tabulate(self, model: Model, mt: Array, kjes: Array) -> Tables:
        return self.reaction.tabulate(model, mt, kjes)

    def prepare(self, model: Model, tables: Tables, data: Assignment) -> Assignment:
        return self.reaction.response(model).prepare(tables, data)

    def guess(self, model: Model, tables: Tables, data: Assignment, centres: Array) -> Array:
        response = self.reaction.response(model)
        return integrand.first_proposal(integrand.scene_of(response, tables, data, centres))

    def features(self, model: Model, tables: Tables, data: Assignment) -> Array:
        return features_of(Scene(self.reaction.response(model), tables, data, {}))

    def fsr_slope(self, model: Model, tables: Tables, data: Assignment) -> Array:
        return self.reaction.response(model).fsr_slope(tables, data)

    def values(
        self, model: Model, tables: Tables, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        _, factors = integrand.terms(self.reaction, model, tables, (data, seen), points, volume)
        return integrand.total(factors)

    def sigma_obs(self, model: Model, rows: Rows, effort: float = 1.0) -> Sigma:
        return sums.reaction_sigma(self.reaction, model, grid_of(self, model), rows, effort)

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return trials.generate(self.reaction, model, count, mt, kjes, seed)
