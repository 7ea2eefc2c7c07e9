"""W (-> l nu) + 4 partons at leading order, and the integrator that suits it."""

from functools import partial

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.responses import response_of
from jaxme.engine.result import Integrals, sum_rows, with_status
from jaxme.processes.forward.sums import sampled_sigma
from jaxme.processes.forward.unweighting import unweighted
from jaxme.processes.production import (
    Production,
    Request,
    Rows,
    Sigma,
    require_pair_jets,
    settings_of,
)
from jaxme.processes.views import make_views
from jaxme.reactions.w_jets import observation
from jaxme.reactions.w_jets.density import BackgroundRun
from jaxme.reactions.w_jets.rounds import PROPOSALS
from jaxme.reactions.w_jets.showers import showered_views

#: For sigma_obs: blocks of 4,096 matrix elements, and nodes in k
BLOCKS, _NODES = 400, 21
#: At most this share of the events are repeats of an event that outweighs the unit weight.
REPEATED_SHARE = 0.005


class WJets(Production):
    def sigma_obs(self, model: Model, rows: Rows, effort: float = 1.0) -> Sigma:
        require_pair_jets(model.config, "W + jets")
        blocks_fn = partial(observation.estimates, model, rows)
        return sampled_sigma("W + jets", model, blocks_fn, round(effort * BLOCKS), _NODES)

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        require_pair_jets(model.config, "W + jets")
        trials = observation.weighted_trials(model, kjes, seed)
        return unweighted(model.config, trials, count, 1, "W + jets", REPEATED_SHARE)


class Resampling:
    """It spends the costly matrix elements better than the engine can; see ``rounds``."""

    def integrate(
        self, process: Production, model: Model, events: Events, request: Request
    ) -> Integrals:
        views_fn = showered_views if response_of(model.config).whole_event else make_views
        views, *remeasured = (views_fn(e, model.config) for e in (events, *request.remeasured))
        run = BackgroundRun(model, views, settings_of(model, [{}, *request.rows]), remeasured)
        run.finish(request.log_rival)
        found = _by_event(run, len(events))
        if request.thinned and found.log_variations is not None:
            places = model.config.grid.places_of(request.thinned)[1]
            found = found._replace(log_variations=found.log_variations[..., places])
        return found


W_JETS = WJets(name="background", integrator=Resampling())


def _by_event(run: BackgroundRun, events: int) -> Integrals:
    """Sum the views. Noise lowers a logarithm by half its variance, which is added back."""
    found = run.densities()
    owner = run.views.owner
    density = np.exp(found.log_density + run.views.log_weight[:, None])
    total = sum_rows(density, owner, events)
    varied = sum_rows(density[:, None] * np.exp(found.log_ratios), owner, events)
    spread = np.where(density > 0, found.error, 0) * density
    with np.errstate(divide="ignore", invalid="ignore"):
        error = np.sqrt(sum_rows(spread**2, owner, events)) / total
        lift = np.where(total > 0, error**2 / 2, 0)
        log_density = np.log(total) + lift
        ratios = np.where(total[:, None] > 0, np.log(varied / total[:, None]), 0)
    points = np.bincount(owner, run.rounds, events).astype(int) * PROPOSALS
    middle = density.shape[1] // 2
    result = with_status(log_density[:, None], error[:, middle], np.ones(events, bool), points)
    return result._replace(log_variations=ratios[:, :, None])
