"""W + 4 partons, as a ``Process``."""

from collections.abc import Sequence

import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.engine.problem import Slots, Variable
from jaxme.engine.result import Integrals, sum_rows, with_status
from jaxme.processes.interface import (
    Process,
    Request,
    Rows,
    log_ratios_to_first,
    settings_of,
    warn_if_rough,
)
from jaxme.processes.model import Model
from jaxme.processes.views import Views, make_views
from jaxme.processes.w_jets.density import BackgroundRun
from jaxme.processes.w_jets.generator import generate_background
from jaxme.processes.w_jets.integrand import DIMENSION, plain_integrand
from jaxme.processes.w_jets.normalisation import background_normalisation
from jaxme.processes.w_jets.rounds import PROPOSALS
from jaxme.processes.w_jets.showers import showered_views


class WJets(Process):
    """W (-> l nu) + 4 partons at leading order."""

    name = "background"

    def assignments(self, model: Model, events: Events) -> Slots:
        views = _views(model, events)
        return Slots(views, views.owner, views.key, np.exp(views.log_weight))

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
        return model.acts_on_jets(parameter)

    def _integrate(self, model: Model, events: Events, request: Request) -> Integrals:
        """By resampling, which spends the costly matrix elements better than the engine can."""
        return finish(start(model, events, request), len(events), request.log_rival)

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        scales = np.array(model.config.grid.kjes_values)
        sigmas, _ = background_normalisation(model, scales, settings_of(model, [{}, *rows]))
        return log_ratios_to_first(sigmas)[:, :, None]


W_JETS = WJets()


def _views(model: Model, events: Events) -> Views:
    views_fn = showered_views if model.config.detector.showers.enabled else make_views
    return views_fn(events, model.config)


def start(model: Model, events: Events, request: Request) -> BackgroundRun:
    """Give every event its first round."""
    settings = settings_of(model, [{}, *request.rows])
    remeasured = [_views(model, each) for each in request.remeasured]
    return BackgroundRun(model, _views(model, events), settings, remeasured)


def first_guess(run: BackgroundRun, events: int) -> np.ndarray:
    """ln of each event's density so far, as (events, k)."""
    return _by_event(run, events, None).log_density[:, 0]


def finish(run: BackgroundRun, events: int, log_rival: np.ndarray | None) -> Integrals:
    """Give each event the rounds that it deserves against this rival."""
    run.finish(log_rival)
    return _by_event(run, events, log_rival)


def _by_event(run: BackgroundRun, events: int, log_rival: np.ndarray | None) -> Integrals:
    """Sum the views. The logarithm's bias is undone as ``engine.noise`` explains."""
    found = run.densities()
    owner = run.views.owner
    density = np.exp(found.log_density + run.views.log_weight[:, None])
    total = sum_rows(density, owner, events)
    varied = sum_rows(density[:, None] * np.exp(found.log_ratios), owner, events)
    spread = np.where(density > 0, found.error, 0) * density
    rival = 0 if log_rival is None else np.exp(np.minimum(log_rival, 300))
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(sum_rows(spread**2, owner, events)) / total
        lift = np.where(total > 0, error**2 / 2 * total / (total + rival), 0)
        log_density = np.log(total) + lift
        ratios = np.where(total[:, None] > 0, np.log(varied / total[:, None]), 0)
    points = np.bincount(owner, run.rounds, events).astype(int) * PROPOSALS
    middle = density.shape[1] // 2
    result = with_status(log_density[:, None], error[:, middle], np.ones(events, bool), points)
    return result._replace(log_variations=ratios[:, :, None])
