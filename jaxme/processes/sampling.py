"""The engine as a process's integrator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.engine.integrate import integrate
from jaxme.engine.problem import Effort, Network, Pilot, Problem, Setup, Slots, Variations
from jaxme.engine.result import Integrals
from jaxme.processes.production import (
    Request,
    Slotted,
    grid_of,
    on_device,
    row_groups,
    settings_of,
)
from jaxme.settings.parameters import FSR

# In ln m_t and ln k; the default grid gets 7 by 6 nodes. A residual that is common to all events
# matters long before one event's does: that of six masses moves a fit by 0.02 to 0.2 GeV.
_SPACINGS = (0.036, 0.07)
# A quarter of the points leaves a noise on a slope that adds about 2% to a fit's variance.
_THINNING = 4
# The same two for showered events, whose ratios are smooth: the default grid gets 4 by 4 nodes.
_SMOOTH_SPACINGS, _SMOOTH_THINNING = (0.15, 0.21), 8
# One event's error on ln m_t and on ln k, each with the other fixed. An error in a slope of ln P,
# times these, is the fit's noise in units of its statistical error.
LEVERS = (0.11, 0.19)
#: Pilots for a precision, with a network and without. It is about every single event, so they
#: look hard for hidden peaks.
_THOROUGH = (Pilot(256, 30), Pilot(1024, 3, 0.05), Pilot(1024, share=0.2))
_THOROUGH_ADAPTING = (Pilot(1024, 300), Pilot(2048, 20), Pilot(4096), Pilot(8192, share=0.15))
#: By influence, a slot is certain to be integrated if it is expected to have this share.
_CERTAIN_SHARE = 0.012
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

    def features(self, shared: Any, data: Any) -> Array:
        model, tables = shared
        return self.process.features(model, tables, data)

    def slope(self, shared: Any, settings: Mapping[str, Array], data: Any) -> Array:
        model, tables = shared
        return self.process.fsr_slope(_at(model, settings), tables, settings.get(_SEEN, data))

    def __call__(
        self, shared: Any, settings: Mapping[str, Array], data: Any, points: Array, volume: Array
    ) -> Array:
        model, tables = shared
        if not settings:
            return self.process.values(model, tables, data, data, points, volume)
        model = _at(model, settings)
        seen = self.process.prepare(model, tables, settings.get(_SEEN, data))
        values = self.process.values(model, tables, data, seen, points, volume)
        return values * settings[_FACTOR]


def _at(model: Model, settings: Mapping[str, Array]) -> Model:
    return model.at({name: each for name, each in settings.items() if name not in (_SEEN, _FACTOR)})


def _variations(
    process: Slotted,
    model: Model,
    slots: Slots,
    request: Request,
    wanted: Sequence[tuple[int, Mapping[str, float]]],
    thinning: int,
) -> Variations:
    """For one kernel. Those of the ``wanted`` that differ only in fsr share their points' sums."""
    wanted = [(0, {}), *wanted]
    untilted = [(place, {k: v for k, v in row.items() if k != FSR}) for place, row in wanted]
    distinct = [each for i, each in enumerate(untilted) if untilted.index(each) == i]
    places, rows = zip(*distinct, strict=True)
    tilts = np.array([row.get(FSR, 0.0) for _, row in wanted])
    by_slot: dict[str, Any] = {_FACTOR: np.ones((len(slots.owner), len(rows)))}
    if any(places):
        versions = [process.remeasured(model, slots, events) for events in request.remeasured]
        chosen = [versions[place] for place in places]
        seen, factors = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *chosen)
        by_slot = {_SEEN: seen, _FACTOR: factors / factors[:, :1]}
    sources = np.array([distinct.index(each) for each in untilted])
    settings = settings_of(model, rows)
    return Variations(settings, by_slot, thinning, sources, tilts if tilts.any() else None)


@dataclass(frozen=True)
class Sampling:
    """What is tuned for a process. None of it changes an integral's expected value."""

    #: Sets the default effort, for a noise of about a seventh; see ``engine.planning``.
    gain: float = 400.0
    #: The same without a network. Adapted proposals have longer tails, which a pilot does not show.
    adapting_gain: float = 640.0
    #: The default effort's pilots after the first block, with a network and without
    pilots: tuple[Pilot, ...] = ()
    adapting: tuple[Pilot, ...] = (Pilot(256, 30), Pilot(768), Pilot(3072), Pilot(12288))
    #: The pilots for a precision without a network, and the share of it that a plan aims at
    thorough: tuple[Pilot, ...] = _THOROUGH_ADAPTING
    margin: float = 1.0
    #: Where the points follow a top's pole their weights hardly change, and fewer may do.
    moving_thinning: int = _THINNING
    #: Gives the slots by lot, from the share with which one is certain to take part
    lottery_fn: Callable[[Any, Model, Events, float], Slots] | None = None
    network: Network | None = field(default=None, compare=False, repr=False)

    def slots(self, process: Slotted, model: Model, events: Events) -> Slots:
        """Those that are integrated."""
        if self.lottery_fn is None:
            return process.slots(model, events)
        settings, grid = model.config.integration, model.config.grid
        # The lottery's relative variance is at most this share, so it leaves most of a precision.
        certain = _CERTAIN_SHARE if settings.by_influence else settings.precision**2
        if len(grid.mt_values) == len(grid.kjes_values) == 1:
            certain = min(certain, _CERTAIN_SHARE_AT_A_POINT)
        return self.lottery_fn(process, model, events, certain)

    def problem(
        self,
        process: Slotted,
        model: Model,
        log_rival: np.ndarray | None = None,
        variations: tuple[Variations, ...] = (),
    ) -> Problem:
        """The engine's view of a process."""
        settings = model.config.integration
        learned = self.network is not None
        effort = Effort(
            settings.precision * (1 if settings.by_influence else self.margin),
            settings.max_points,
            pilots=_THOROUGH if learned else self.thorough,
        )
        if settings.by_influence:
            gain = self.gain if learned else self.adapting_gain
            pilots = self.pilots if learned else self.adapting
            effort = effort._replace(gain=gain, levers=LEVERS, log_rival=log_rival, pilots=pilots)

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
            network=self.network,
        )

    def integrate(
        self, process: Slotted, model: Model, events: Events, request: Request
    ) -> Integrals:
        slots, groups = self.slots(process, model, events), row_groups(request.rows)
        usual = _SMOOTH_THINNING if request.thinned else _THINNING
        wanted = [[(0, request.rows[i]) for i in members] for members in groups.values()]
        thinnings = [max(self.moving_thinning, usual) if moving else usual for moving in groups]
        if request.probes:
            wanted.append(list(request.probes))
            thinnings.append(usual)
        variations = map(partial(_variations, process, model, slots, request), wanted, thinnings)
        problem = self.problem(process, model, request.log_rival, tuple(variations))
        if request.thinned:
            coarser = grid_of(process, model, request.thinned), _SMOOTH_SPACINGS
            problem = replace(problem, coarser=coarser)
        found = integrate(problem, slots, len(events), request.keep_slots)
        if len(groups) > 1 and found.log_variations is not None:
            order = np.argsort(np.concatenate(list(groups.values())))
            found.log_variations[:, : len(order)] = found.log_variations[:, order]
        return found
