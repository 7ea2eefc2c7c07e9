"""One event's signal density as a function that JAX can differentiate."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxme.checks import require
from jaxme.detector.events import Events
from jaxme.detector.parameters import DetectorParameters
from jaxme.detector.tagging import pattern_probability
from jaxme.engine.interpolation import choose_axes
from jaxme.engine.kernel import BLOCK_POINTS, draw
from jaxme.engine.queue import cast
from jaxme.engine.tally import Tally
from jaxme.errors import InputError
from jaxme.processes.lepton_jets.integrand import integrand
from jaxme.processes.lepton_jets.parton_level import TO_PICOBARN, make_hypotheses
from jaxme.processes.lepton_jets.process import TOP_PAIRS
from jaxme.processes.lepton_jets.slots import ASSIGNMENTS, make_slots
from jaxme.processes.model import Model
from jaxme.processes.views import make_views
from jaxme.qmc.owen import mix, owen_points

_IS_B = np.array([True, True, False, False])


def _log_density(
    model: Model, items: Any, mt: Any, kjes: Any, detector: DetectorParameters | None = None
) -> Array:
    dtype = model.pdf.values.dtype
    if detector is not None:
        model = replace(model, detector=jax.tree.map(lambda a: jnp.asarray(a, dtype), detector))
    hypotheses = make_hypotheses(model, *(jnp.asarray(x, dtype).reshape(1) for x in (mt, kjes)))

    def block(item: Any) -> Array:
        slot, maps, key, number, share, tagged = item
        u = owen_points(key, number, len(maps), BLOCK_POINTS, dtype)
        values = integrand(model, hypotheses, slot, *draw(maps, u))
        return values.mean() * share * pattern_probability(model.detector.tags, _IS_B, tagged)

    return jnp.log(jax.lax.map(jax.checkpoint(block), items).sum()) + np.log(TO_PICOBARN).item()


def log_density_fn(model: Model, event: Events, points: int) -> Partial:
    """``fn(mt, kjes, detector=None)``: ln of the event's unnormalised density, on fixed points.

    The proposals are adapted here, once, for the configured grid. The function is a pytree of one
    structure for all events, so a jitted function that takes it as an argument compiles once.
    """
    require(len(event) == 1, "the number of events", len(event), "1; pick one with events[i]")
    views = make_views(event, model.config)
    slots, total = make_slots(model, views), points // BLOCK_POINTS
    if not len(slots.owner):
        raise InputError("no jet assignment can give this event's tags; see detector.tags")
    least = 2 * len(slots.owner) * BLOCK_POINTS
    require(points >= least, "points", points, f"at least {least} for this event")
    problem = TOP_PAIRS.problem(model)
    mass, scale = choose_axes(problem.grid, problem.spacings)
    with jax.enable_x64(model.config.integration.dtype == "float64"):
        tally = Tally(problem, slots, 1, mass.nodes, scale.nodes)
        for blocks in (1, 2, 4):
            tally.restart(np.full(len(slots.owner), blocks))
            tally.adapt(np.ones(len(slots.owner), bool))
    spread = np.cumsum(np.sqrt(tally.slot_variance()) + 1e-30)
    blocks = 1 + np.diff(np.round(spread / spread[-1] * (total - len(spread))), prepend=0).astype(
        int
    )
    rows = np.repeat(np.arange(len(blocks)), blocks)
    view = slots.labels["view"]
    items = (
        jax.tree.map(lambda array: array[rows], slots.data),
        tally.maps[rows],
        mix(slots.key, 0)[rows],
        (np.arange(total) - np.searchsorted(rows, rows)).astype(np.uint32),
        (np.exp(views.log_weight[view]) / blocks)[rows],
        views.jet_tagged[view[:, None], ASSIGNMENTS[slots.labels["assignment"]]][rows],
    )
    dtype = jnp.zeros(()).dtype
    arguments = model.for_kernel(dtype), jax.tree.map(lambda array: cast(array, dtype), items)
    return Partial(_log_density, *jax.device_put(arguments))
