"""A user's ``Process`` as a ``Production``."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.detector.model import Model, Tables
from jaxme.detector.responses import response_of
from jaxme.detector.showers.generic import generic_factor
from jaxme.engine.problem import Slots, Variable
from jaxme.errors import InputError
from jaxme.processes.interface import Process
from jaxme.processes.production import Rows, Sigma, Slotted, grid_of
from jaxme.settings import Config
from jaxme.settings.parameters import SHOWER_PARAMETERS


def check_measure(process: Process, config: Config) -> None:
    """Densities of different things would give wrong fractions."""
    cuts, showered = config.selection, response_of(config).whole_event
    if not process.whole_event and (showered or cuts.has_radiation or cuts.lepton_count > 1):
        raise InputError(
            f"here a density covers every lepton, every jet and the missing momentum, so a process "
            f"of your own must too. If that of {process.name!r} does, set its whole_event = True"
        )
    every_jet = cuts.has_radiation or cuts.max_jets == cuts.least_jets
    if process.whole_event and not (showered or (every_jet and config.detector.met.constrain)):
        raise InputError(
            f"{process.name!r} has whole_event = True, but the other densities here leave out the "
            "missing momentum or extra jets. Use a preset that ends in -v2 or -dilepton"
        )


@dataclass(frozen=True, kw_only=True)
class OwnProcess(Slotted):
    process: Process = field(compare=False)

    @property
    def uses_mass(self) -> bool:
        return self.process.uses_mass

    def reads(self, model: Model, parameter: str) -> bool:
        return parameter not in SHOWER_PARAMETERS

    def unread(self, config: Config) -> None:
        """Its code on the host could be anything."""

    def slots(self, model: Model, events: Events) -> Slots:
        slots = self.process.assignments(model, events)
        return slots._replace(
            factor=slots.factor * generic_factor(events, model.config)[slots.owner]
        )

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return self.process.variables(model, masses)

    def values(
        self, model: Model, tables: Tables, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        mt, kjes = tables.mt[:, None, None], tables.kjes[None, :, None]
        values = self.process.integrand(model, seen, points, mt, kjes)
        return jnp.broadcast_to(values * volume, (mt.size, kjes.size, len(volume)))

    def sigma_obs(self, model: Model, rows: Rows, effort: float = 1.0) -> Sigma:
        masses, scales = map(np.array, grid_of(self, model))
        sigmas = np.zeros(
            (len(rows), len(model.config.selection.all_channels), len(masses), len(scales))
        )
        for sigma, row in zip(sigmas, rows, strict=True):
            found = self.process.sigma_obs(model.at(row), masses[:, None], scales[None, :])
            try:
                sigma[:] = found
            except ValueError:
                raise InputError(
                    f"sigma_obs of {self.process.name!r} has shape {np.shape(found)}, which does "
                    f"not broadcast to (channels, masses, scales) = {sigma.shape}"
                ) from None
        return Sigma(sigmas, 0.0)

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return self.process.generate(model, count, mt, kjes, seed)
