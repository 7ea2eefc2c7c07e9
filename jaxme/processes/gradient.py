"""One event's signal density as a function that JAX can differentiate."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxme.checks import require
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.parameters import DetectorParameters
from jaxme.engine.batch import batches
from jaxme.engine.compiled import cast
from jaxme.engine.integrate import make_level, run_pass
from jaxme.engine.kernel import LANE_POINTS, Sampler
from jaxme.engine.lottery import take_slots
from jaxme.errors import InputError
from jaxme.processes.production import Slotted
from jaxme.processes.sampling import ProcessIntegrand, Sampling
from jaxme.processes.theory import BoundTheory, check_showers
from jaxme.qmc.owen import mix, owen_points
from jaxme.settings.parameters import SHIPPED
from jaxme.tuning import CPU

#: Of a block's heaviest point. All that weigh less are lost in float32's rounding together.
_NEGLIGIBLE = 1e-10


def _mean(values_fn: Callable[[Array, Array], Array], places: Array, volume: Array) -> Array:
    """The mean over the points, with derivatives that stay finite.

    Far off shell a factor may overflow. The value is then set to zero, but its derivative would
    be 0 x inf. So a point that adds nothing is moved to the heaviest one, and given no volume.
    """
    sizes = jnp.abs(jax.lax.stop_gradient(values_fn(places, volume)))
    idle = sizes <= _NEGLIGIBLE * sizes.max()
    places = jnp.where(idle[None], places[:, sizes.argmax(), None], places)
    volume = jnp.where(idle, 0, volume)
    return jax.lax.cond(idle.all(), lambda: sizes.mean(), lambda: values_fn(places, volume).mean())


def _log_density(
    signal: ProcessIntegrand,
    model: Model,
    sampler: Sampler,
    items: Any,
    log_unit: Array,
    mt: ArrayLike,
    kjes: ArrayLike,
    detector: DetectorParameters | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
) -> Array:
    process, dtype = signal.process, model.pdf.values.dtype
    for name in parameters or ():
        known = name in SHIPPED or name in model.values
        require(known, "a parameter", name, "a shipped one, or one that the theory declares")
    check_showers(model.config, parameters or ())
    given = mt, kjes, detector or model.detector, dict(parameters or {})
    mt, kjes, detector, values = jax.tree.map(lambda a: jnp.asarray(a, dtype), given)
    model = replace(model, detector=detector).at(values)
    tables = process.tabulate(model, jnp.reshape(mt, 1), jnp.reshape(kjes, 1))

    def block(item: Any) -> Array:
        data, proposal, key, number, share = item
        u = owen_points(key, number, len(sampler.low), LANE_POINTS, dtype)
        points = sampler.draw(*jax.tree.map(lambda array: array[None], (proposal, u)))
        data = process.prepare(model, tables, data)

        def values_fn(places: Array, volume: Array) -> Array:
            return process.values(model, tables, data, data, places, volume).ravel()

        mean = _mean(values_fn, points.values[0], points.volume[0])
        return mean * share * process.tag_chance(model, data, jnp)

    return jnp.log(jax.lax.map(jax.checkpoint(block), items).sum()) + log_unit


def log_density_fn(theory: BoundTheory, event: Events, points: int) -> Partial:
    """``fn(mt, kjes, detector, parameters)``: ln of the unnormalised density, on fixed points.

    The proposals are made here, once, for the configured grid. The function is a pytree of one
    structure for all events, so a jitted function that takes it as an argument compiles once.
    """
    require(len(event) == 1, "the number of events", len(event), "1; pick one with events[i]")
    model, signal = theory.model, theory.processes[0]
    assert isinstance(signal, Slotted)
    engine = signal.integrator if isinstance(signal.integrator, Sampling) else Sampling()
    slots, total = engine.slots(signal, model, event), points // LANE_POINTS
    slots = take_slots(slots, slots.factor > 0)
    if not len(slots.owner):
        raise InputError("no jet assignment can give this event's tags; see detector.tags")
    least = 2 * len(slots.owner) * LANE_POINTS
    require(points >= least, "points", points, f"at least {least} for this event")

    problem = engine.problem(signal, model)
    with jax.enable_x64(model.config.integration.dtype == "float64"):
        level = make_level(problem)
        ((batch, origin),) = batches(slots, slots.factor > 0, CPU.capacity, problem.dtype)
        outcome = jax.device_get(run_pass(problem, level, batch, origin))
    spread = np.cumsum(outcome.needed[: len(slots.owner)].astype(float) + 1e-30)
    ends = np.round(spread / spread[-1] * (total - len(spread))).astype(int)
    blocks = 1 + np.diff(ends, prepend=0)
    rows = np.repeat(np.arange(len(blocks)), blocks)
    items = (
        *jax.tree.map(lambda array: np.asarray(array)[rows], (slots.data, outcome.tally.proposals)),
        mix(slots.key, 0)[rows],
        (np.arange(total) - np.searchsorted(rows, rows)).astype(np.uint32),
        (slots.factor / origin.unit / signal.tag_chance(model, slots.data, np) / blocks)[rows],
    )
    arrays = jax.device_get(level.sampler), items, np.log(signal.unit * origin.unit[0])
    dtype = jnp.zeros(()).dtype
    arguments = model.for_kernel(dtype), *jax.tree.map(lambda array: cast(array, dtype), arrays)
    return Partial(_log_density, ProcessIntegrand(signal), *jax.device_put(arguments))
