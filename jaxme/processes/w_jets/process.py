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
        log_density, error = background_density(model, views, settings_of(model, rows))
        density = np.exp(log_density + views.log_weight[:, None, None])
        totals = sum_rows(density, views.owner, len(events))
        middle = density.shape[2] // 2
        spread = np.where(density[:, 0, middle] > 0, error, 0) * density[:, 0, middle]
        variance = sum_rows(spread**2, views.owner, len(events))
        with np.errstate(divide="ignore", invalid="ignore"):
            error = np.sqrt(variance) / totals[:, 0, middle]
        converged = np.ones(len(events), bool)
        found = assemble(density[:, :1], views.owner, error, converged, np.zeros(len(events), int))
        # A variation may underflow where the nominal density nearly has.
        ratios = log_ratios_to_first(np.maximum(totals, 1e-6 * totals[:, :1]).swapaxes(0, 1))
        return found._replace(log_variations=ratios.swapaxes(0, 1)[:, :, None])

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        scales = np.array(model.config.grid.kjes_values)
        sigmas, _ = background_normalisation(model, scales, settings_of(model, [{}, *rows]))
        return log_ratios_to_first(sigmas)[:, :, None]


W_JETS = WJets()
