"""The engine as a process's integrator."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.engine.integrate import integrate
from jaxme.engine.lottery import allow_for_lottery, draw_slots
from jaxme.engine.problem import Effort, Problem, Rounds, Setup, Slots, Variations
from jaxme.engine.result import Integrals
from jaxme.processes.production import (
    Request,
    Slotted,
    Started,
    grid_of,
    on_device,
    row_groups,
    settings_of,
)

# In ln m_t and ln k; the default grid gets 8 by 6 nodes. A residual that is common to all events
# matters long before one event's does: 0.1% from five masses moves a fit by 0.16 GeV.
_SPACINGS = (0.03, 0.07)
# A quarter of the points leaves a noise on a slope that adds about 2% to a fit's variance.
_THINNING = 4
# One event's error on ln m_t and on ln k, each with the other fixed. An error in a slope of ln P,
# times these, is the fit's noise in units of its statistical error.
LEVERS = (0.11, 0.19)
# Sets the default effort; see engine.planning. It gives a noise of about a tenth.
GAIN = 37.0
#: By influence, a slot is certain to be integrated if it is expected to have this share.
_CERTAIN_SHARE = 0.025
#: One hypothesis is cheap, and a reconstruction reads each assignment's own share from it.
_CERTAIN_SHARE_AT_A_POINT = 0.002
# The settings of a remeasured slot. No parameter can have such a name.
_SEEN, _FACTOR = "slot as seen", "its factor"


@jax.tree_util.register_static
@dataclass(frozen=True)
class ProcessIntegrand:
    """A process as the engine's integrand."""

    process: Slotted

    def prepare(self, shared: Any, data: Any) -> Any:
        model, tables = shared
        return self.process.prepare(model, tables, data)

    def proposal(self, shared: Any, data: Any, centres: Array) -> Array:
        model, tables = shared
        return self.process.guess(model, tables, data, centres)

    def __call__(
        self, shared: Any, settings: Mapping[str, Array], data: Any, points: Array, volume: Array
    ) -> Array:
        model, tables = shared
        if _SEEN in settings:
            seen = self.process.prepare(model, tables, settings[_SEEN])
            values = self.process.values(model, tables, data, seen, points, volume)
            return values * settings[_FACTOR]
        if settings:
            model = model.at(settings)
            data = self.process.prepare(model, tables, data)
        return self.process.values(model, tables, data, data, points, volume)


@dataclass(frozen=True)
class Adaptive:
    """What is tuned for a process. None of it changes an integral's expected value."""

    rounds: Rounds = ()  # at the default effort, if not the engine's own
    gain: float = GAIN
    #: Where the points follow a top's pole their weights hardly change, and fewer may do.
    moving_thinning: int = _THINNING
    #: Each slot's rough density. With it, those that are expected to add little take part by lot.
    guess_fn: Callable[[Model, Slots], np.ndarray] | None = None

    def slots(self, process: Slotted, model: Model, events: Events) -> Slots:
        """Those that are integrated."""
        slots = process.slots(model, events)
        if self.guess_fn is None:
            return slots
        settings, grid = model.config.integration, model.config.grid
        # The lottery's relative variance is at most this share, so it leaves most of a precision.
        certain = _CERTAIN_SHARE if settings.by_influence else settings.precision**2
        if len(grid.mt_values) == len(grid.kjes_values) == 1:
            certain = min(certain, _CERTAIN_SHARE_AT_A_POINT)
        return draw_slots(slots, self.guess_fn(model, slots), certain)

    def problem(
        self,
        process: Slotted,
        model: Model,
        log_rival: np.ndarray | None = None,
        variations: tuple[Variations, ...] = (),
    ) -> Problem:
        """The engine's view of a process."""
        settings = model.config.integration
        effort = Effort(settings.precision, settings.max_points, rounds=self.rounds)
        if settings.by_influence:
            effort = effort._replace(gain=self.gain, levers=LEVERS, log_rival=log_rival)

        def setup_fn(masses: np.ndarray, scales: np.ndarray) -> Setup:
            shared = on_device(model, process.tabulate, masses, scales, settings.dtype)
            return Setup(shared, tuple(process.variables(model, masses)))

        return Problem(
            integrand=ProcessIntegrand(process),
            setup_fn=setup_fn,
            grid=grid_of(process, model),
            spacings=_SPACINGS,
            unit=process.unit,
            effort=effort,
            dtype=settings.dtype,
            variations=variations,
        )

    def start(self, process: Slotted, model: Model, events: Events, request: Request) -> Started:
        return Started(partial(self._finish, process, model, events, request))

    def _finish(
        self,
        process: Slotted,
        model: Model,
        events: Events,
        request: Request,
        log_rival: np.ndarray | None,
    ) -> Integrals:
        slots, groups = self.slots(process, model, events), row_groups(request.rows)
        variations = [
            Variations(
                settings_of(model, [{}, *(request.rows[i] for i in members)]),
                self.moving_thinning if moving else _THINNING,
            )
            for moving, members in groups.items()
        ]
        if request.remeasured:
            each = [process.remeasured(model, slots, version) for version in request.remeasured]
            seen, factors = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *each)
            by_slot = {_SEEN: seen, _FACTOR: factors / factors[:, :1]}
            variations = [Variations({}, _THINNING, by_slot)]

        problem = self.problem(process, model, log_rival, tuple(variations))
        by_lot = self.guess_fn is not None
        found = integrate(problem, slots, len(events), request.keep_slots or by_lot)
        if groups and found.log_variations is not None:
            order = np.argsort(np.concatenate(list(groups.values())))
            found = found._replace(log_variations=found.log_variations[:, order])
        return allow_for_lottery(slots, found, log_rival) if by_lot else found
