"""Z/gamma* + 2 partons at leading order. The leptons are the boson's own, or its taus'."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax import Array

from jaxme.detector.assignment import Assignment, Listing, objects_of, read_assignments
from jaxme.detector.events import Events
from jaxme.detector.model import Model, Tables
from jaxme.detector.parts.radiation import radiation_factor
from jaxme.detector.showers.generic import b_odds, generic_factor
from jaxme.engine.lottery import take_slots
from jaxme.engine.problem import Slots, Variable
from jaxme.processes.assignments import choices, event_keys, list_jets
from jaxme.processes.forward.sums import sampled_sigma
from jaxme.processes.forward.unweighting import unweighted
from jaxme.processes.production import Rows, Sigma, Slotted, require_pair_jets
from jaxme.processes.sampling import Sampling
from jaxme.qmc.owen import mix
from jaxme.reactions.z_jets import integrand, production

#: For sigma_obs: batches of trials, and nodes in k
_BATCHES, _NODES = 800, 5
#: Batches allowed per event asked for
_PATIENCE = 60


def _measured(
    model: Model, events: Events, listing: Listing, via_taus: np.ndarray
) -> tuple[Assignment, np.ndarray]:
    config = model.config
    details = integrand.Details(via_taus, listing.of_quarks(b_odds(events, config), 1))
    factor = radiation_factor(config, listing) * generic_factor(events, config)[listing.owner]
    return read_assignments(listing)._replace(details=details), factor


class ZJets(Slotted):
    @property
    def unit(self) -> float:
        return integrand.UNIT

    def slots(self, model: Model, events: Events) -> Slots:
        """Every pair of jets with taus, and for leptons of one flavour also without."""
        pairs, number = list_jets(
            model.config, events, objects_of(events), partial(choices, 2, ((0, 1),), False)
        )
        rows, taus = np.divmod(np.arange(2 * len(number)), 2)
        owner, jets = pairs.owner[rows], pairs.jets[rows]
        data, factor = _measured(model, events, Listing(pairs.objects, owner, jets), taus > 0)
        key = mix(mix(event_keys(events)[owner], number[rows], model.config.integration.seed), taus)
        possible = ((taus > 0) | (events.channel[owner] != 1)) & (factor > 0)
        return take_slots(Slots(data, owner, key, factor, {"jets": jets}), possible)

    def remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Any, np.ndarray]:
        listing = Listing(objects_of(events), slots.owner, slots.labels["jets"])
        return _measured(model, events, listing, slots.data.details.via_taus)

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return integrand.variables(model)

    def tabulate(self, model: Model, mt: Array, kjes: Array) -> Tables:
        return integrand.tabulate(model, mt, kjes)

    def guess(self, model: Model, tables: Tables, data: Assignment, centres: Array) -> Array:
        return integrand.first_proposal(model, tables, data, centres)

    def values(
        self, model: Model, tables: Tables, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        return integrand.integrand(model, tables, data, seen, points, volume)

    def sigma_obs(self, model: Model, rows: Rows, effort: float = 1.0) -> Sigma:
        require_pair_jets(model.config, "Z + jets")
        blocks_fn = partial(production.estimates, model, rows)
        return sampled_sigma("Z + jets", model, blocks_fn, round(effort * _BATCHES), _NODES)

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        require_pair_jets(model.config, "Z + jets")
        trials = production.weighted_trials(model, kjes, seed)
        return unweighted(model.config, trials, count, _PATIENCE, "Z + jets")


Z_JETS = ZJets(name="background", integrator=Sampling())
