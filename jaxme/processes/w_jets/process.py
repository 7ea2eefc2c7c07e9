"""W + 4 partons, as a ``Process``."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.problem import Variable
from jaxme.engine.result import Integrals, assemble, sum_rows
from jaxme.processes.interface import (
    Process,
    Rows,
    log_ratios_to_first,
    settings_of,
    warn_if_rough,
)
from jaxme.processes.model import Model
from jaxme.processes.views import Views, make_views
from jaxme.processes.w_jets.density import background_density
from jaxme.processes.w_jets.generator import generate_background
from jaxme.processes.w_jets.integrand import DIMENSION, plain_integrand
from jaxme.processes.w_jets.normalisation import background_normalisation


class WJets(Process):
    """W (-> l nu) + 4 partons at leading order."""

    name = "background"

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        return tuple(Variable(f"u{i}", 0.0, 1.0, bandwidth=0.1) for i in range(DIMENSION))

    def integrand(self, model: Model, data: Views, points: Array, mt: Array, kjes: Array) -> Array:
        return plain_integrand(model, data, points, kjes.ravel())[None]

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> np.ndarray:
        sigma, error = background_normalisation(model, kjes.ravel())
        warn_if_rough(self.name, error)
        return sigma[:, None]

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        return generate_background(model, count, kjes, seed)

    def _reads(self, model: Model, parameter: str) -> bool:
        own = model.transfer_fn.parameters if model.transfer_fn else ()
        return parameter in ("b_scale", "resolution", *own)

    def _integrate(self, model: Model, events: Events, rows: Rows, program: str) -> Integrals:
        """By resampling, which spends the costly matrix elements better than the engine can."""
        views = make_views(events, model.config)
        found = background_density(model, views, settings_of(model, [{}, *rows]))
        density = np.exp(found.log_density + views.log_weight[:, None])
        total = sum_rows(density, views.owner, len(events))
        varied = sum_rows(density[:, None] * np.exp(found.log_ratios), views.owner, len(events))
        middle = density.shape[1] // 2
        spread = np.where(density[:, middle] > 0, found.error, 0) * density[:, middle]
        variance = sum_rows(spread**2, views.owner, len(events))
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.sqrt(variance) / total[:, middle]
            ratios = np.where(total[:, None] > 0, np.log(varied / total[:, None]), 0)
        converged = np.ones(len(events), bool)
        points = np.zeros(len(events), int)
        result = assemble(density[:, None], views.owner, error, converged, points)
        return result._replace(log_variations=ratios[:, :, None])

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        scales = np.array(model.config.grid.kjes_values)
        sigmas, _ = background_normalisation(model, scales, settings_of(model, [{}, *rows]))
        return log_ratios_to_first(sigmas)[:, :, None]


W_JETS = WJets()
