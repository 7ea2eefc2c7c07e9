"""What a process must tell jaxme, and how the engine is run on it."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxme.detector.events import Events
from jaxme.engine.integrate import integrate
from jaxme.engine.problem import (
    Effort,
    Moments,
    Problem,
    Rounds,
    Setup,
    Slots,
    Variable,
    Variations,
)
from jaxme.engine.result import Integrals
from jaxme.errors import InputError
from jaxme.processes.model import Model
from jaxme.processes.views import make_views

#: Points at which the parameters differ from their nominal values, each as what differs.
Rows = Sequence[Mapping[str, float]]
# In ln m_t and ln k; the default grid gets 8 by 6 nodes. A residual that is common to all events
# matters long before one event's does: 0.1% from five masses moves a fit by 0.16 GeV.
_SPACINGS = (0.03, 0.07)
# A quarter of the points leaves a noise on a slope that adds about 2% to a fit's variance.
THINNING = 4
# One event's error on ln m_t and on ln k, each with the other fixed. An error in a slope of ln P,
# times these, is the fit's noise in units of its statistical error.
LEVERS = (0.11, 0.19)
# Sets the default effort; see engine.planning. It gives a noise of about a tenth.
GAIN = 37.0
# The settings of a remeasured slot. No parameter can have such a name.
_SEEN, _FACTOR = "slot as seen", "its factor"


class Request(NamedTuple):
    """What is wanted of a process besides its densities."""

    program: str  # stands for what its integrand computes
    rows: Rows = ()
    #: (events, scales): ln of what else could explain each event, in the units of its density
    log_rival: np.ndarray | None = None
    keep_slots: bool = False
    #: In place of ``rows``: the events, and then the same with other jet energies
    remeasured: Sequence[Events] = ()


class Process:
    """A way to produce events, with the probability P(x) = sum of integrals / sigma_obs.

    Subclass it, give it a ``name``, and write ``integrand`` and ``sigma_obs``; ``generate`` is
    needed only to draw events. docs/extending.md has a whole example.

    The integral over ``variables``, summed over ``assignments``, is dsigma / (dE dOmega)^5 for the
    lepton's flavour and charge, the jets in any order, and their pattern of tags. Any unit will do
    if ``sigma_obs`` has the same.

    >>> class Flat(Process):
    ...     name = "flat"
    ...     def integrand(self, model, data, points, mt, kjes):
    ...         return 1e-16
    ...     def sigma_obs(self, model, mt, kjes):
    ...         return 1.0
    >>> Flat()
    <process flat>
    """

    #: Names its fraction in a result, and its columns in a weight file.
    name: str = ""
    #: Whether it depends on m_t. If not, it is integrated at one mass only.
    uses_mass: bool = False

    def __repr__(self) -> str:
        return f"<process {self.name}>"

    def assignments(self, model: Model, events: Events) -> Slots:
        """The terms of each event's sum, on the host. By default one per choice of four jets.

        Their data then has ``lepton_id``, ``channel``, ``lepton_energy``, ``lepton_direction``,
        ``jet_energy``, ``jet_direction``, ``jet_abs_eta``, ``jet_tagged`` and ``met``.
        """
        views = make_views(events, model.config)
        return Slots(views, views.owner, views.key, np.exp(views.log_weight))

    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        """What is integrated over. By default the unit interval, which a closed form can ignore."""
        return (Variable("u", 0.0, 1.0, bandwidth=0.05),)

    def integrand(
        self, model: Model, data: Any, points: Array, mt: Array, kjes: Array
    ) -> ArrayLike:
        """One assignment's integrand, in JAX, as anything that broadcasts to (mt, kjes, points).

        ``points`` has shape (variables, points), ``mt`` (masses, 1, 1) and ``kjes`` (1, scales, 1).
        """
        raise InputError(f"the process {self.name!r} has no integrand")

    def sigma_obs(self, model: Model, mt: np.ndarray, kjes: np.ndarray) -> ArrayLike:
        """The density's integral over all selected events of both charges, on the host.

        ``mt`` has shape (masses, 1) and ``kjes`` (1, scales). The result must broadcast to
        (electron or muon, masses, scales).
        """
        raise InputError(f"the process {self.name!r} has no sigma_obs")

    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        """``count`` independent events. Any that fail the selection are replaced by the caller."""
        raise InputError(f"the process {self.name!r} has no generator")

    # What follows has defaults in terms of the above. The built-in processes replace some of it,
    # for speed. It is not part of the stable interface.

    _unit = 1.0
    _gain = GAIN
    _moments: Moments | None = None  # what a reconstruction averages

    def _rounds(self, model: Model) -> Rounds:
        """The rounds of adaptation at the default effort, if not the engine's own."""
        return ()

    def _reads(self, model: Model, parameter: str) -> bool:
        """Whether the process may depend on a parameter."""
        return True

    def _tabulate(self, model: Model, mt: Array, kjes: Array) -> Any:
        """What every event shares at these nodes."""
        return mt, kjes

    def _prepare(self, model: Model, tables: Any, data: Any) -> Any:
        """One slot's data, with what all its points share. A second call replaces that part."""
        return data

    def _weighted(
        self, model: Model, tables: Any, data: Any, points: Array, volume: Array
    ) -> Array:
        """The integrand times ``volume``, over ``_unit``."""
        mt, kjes = tables
        values = self.integrand(model, data, points, mt[:, None, None], kjes[None, :, None])
        return jnp.broadcast_to(values * volume, (len(mt), len(kjes), len(volume)))

    def _remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Any, np.ndarray]:
        """The slots' data for these versions of their events, and their factors less any lot."""
        raise NotImplementedError

    def _weighted_as_seen(
        self, model: Model, tables: Any, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        """``_weighted`` with the partons placed for ``data``, and W(x, y) taken at ``seen``."""
        raise NotImplementedError

    def _proposal(self, model: Model, tables: Any, data: Any, centres: Array) -> Array:
        """One slot's proposal before adaptation, at the (variables, cells) centres."""
        return jnp.ones_like(centres)

    def _reconstructed(
        self, model: Model, slots: Slots, moments: np.ndarray, events: int
    ) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """From each slot's ``_moments``: the columns of the assignment, and of the posterior."""
        raise NotImplementedError

    def _groups(self, rows: Rows) -> list[tuple[list[int], int]]:
        """Which rows share a kernel, and how far that kernel thins the points."""
        return [(list(range(len(rows))), THINNING)] if rows else []

    def _integrate(self, model: Model, events: Events, request: Request) -> Integrals:
        """The events' densities, and their changes at the request's rows."""
        return self._integrate_slots(model, self.assignments(model, events), len(events), request)

    def _integrate_slots(
        self, model: Model, slots: Slots, events: int, request: Request
    ) -> Integrals:
        if request.remeasured:
            other_jets = self._other_jets(model, slots, request.remeasured)
            problem = make_problem(self, model, request, (other_jets,))
            return integrate(problem, slots, events, request.keep_slots)
        rows = request.rows
        groups = self._groups(rows)
        variations = tuple(
            Variations(settings_of(model, [{}, *(rows[i] for i in members)]), thinning)
            for members, thinning in groups
        )
        problem = make_problem(self, model, request, variations)
        found = integrate(problem, slots, events, request.keep_slots)
        assert found.log_variations is not None
        order = np.argsort([i for members, _ in groups for i in members])
        return found._replace(log_variations=found.log_variations[:, order])

    def _other_jets(self, model: Model, slots: Slots, versions: Sequence[Events]) -> Variations:
        """The first version is the nominal one."""
        each = [self._remeasured(model, slots, events) for events in versions]
        seen, factors = jax.tree.map(lambda *arrays: np.stack(arrays, axis=1), *each)
        by_slot = {_SEEN: seen, _FACTOR: factors / factors[:, :1]}
        return Variations({}, THINNING, by_slot)

    def _sigma_ratios(self, model: Model, rows: Rows) -> np.ndarray:
        """ln of sigma_obs at each of ``rows`` over the nominal one, (rows, channels, mt, kjes)."""
        sigmas = np.array([sigma_on_grid(self, model.at(row)) for row in ({}, *rows)])
        return log_ratios_to_first(sigmas)


@dataclass(frozen=True)
class _Integrand:
    """A process as the engine's integrand. Two are equal if they trace to the same program."""

    process: Process = field(compare=False)
    program: str

    def prepare(self, shared: Any, data: Any) -> Any:
        model, tables = shared
        return self.process._prepare(model, tables, data)

    def proposal(self, shared: Any, data: Any, centres: Array) -> Array:
        model, tables = shared
        return self.process._proposal(model, tables, data, centres)

    def __call__(
        self, shared: Any, settings: Mapping[str, Array], data: Any, points: Array, volume: Array
    ) -> Array:
        model, tables = shared
        if _SEEN in settings:
            seen = self.process._prepare(model, tables, settings[_SEEN])
            values = self.process._weighted_as_seen(model, tables, data, seen, points, volume)
            return values * settings[_FACTOR]
        if settings:
            model = model.at(settings)
            data = self.process._prepare(model, tables, data)
        return self.process._weighted(model, tables, data, points, volume)


def on_device(
    model: Model, tabulate_fn: Callable[..., Any], masses: Any, scales: Any, dtype: DTypeLike
) -> tuple[Model, Any]:
    """The model and its tables for these nodes, as the kernels take them."""
    kernel_model = jax.device_put(model.for_kernel(dtype))
    nodes = jax.device_put((np.asarray(masses, dtype), np.asarray(scales, dtype)))
    return kernel_model, tabulate_fn(kernel_model, *nodes)


def grid_of(process: Process, model: Model) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The masses and scales at which a process is wanted."""
    masses = model.config.grid.mt_values
    middle = (masses[len(masses) // 2],)
    return masses if process.uses_mass else middle, model.config.grid.kjes_values


def make_problem(
    process: Process, model: Model, request: Request, variations: tuple[Variations, ...] = ()
) -> Problem:
    """The engine's view of a process."""
    settings = model.config.integration
    effort = Effort(settings.precision, settings.max_points, rounds=process._rounds(model))
    if settings.by_influence:
        effort = effort._replace(gain=process._gain, levers=LEVERS, log_rival=request.log_rival)

    def setup_fn(masses: np.ndarray, scales: np.ndarray) -> Setup:
        return Setup(
            shared=on_device(model, process._tabulate, masses, scales, settings.dtype),
            variables=tuple(process.variables(model, masses)),
        )

    return Problem(
        integrand=_Integrand(process, request.program),
        setup_fn=setup_fn,
        grid=grid_of(process, model),
        spacings=_SPACINGS,
        unit=process._unit,
        effort=effort,
        dtype=settings.dtype,
        variations=variations,
    )


def settings_of(model: Model, rows: Rows) -> dict[str, np.ndarray]:
    """One array over the rows for each parameter that any of them changes."""
    names = sorted({name for row in rows for name in row})
    return {n: np.array([row.get(n, model.value(n)) for row in rows], float) for n in names}


def sigma_on_grid(process: Process, model: Model) -> np.ndarray:
    """sigma_obs as (channels, masses, scales)."""
    masses, scales = map(np.array, grid_of(process, model))
    sigma = np.asarray(process.sigma_obs(model, masses[:, None], scales[None, :]), float)
    shape = (len(model.config.selection.all_channels), len(masses), len(scales))
    try:
        return np.broadcast_to(sigma, shape).copy()
    except ValueError:
        raise InputError(
            f"sigma_obs of {process.name!r} has shape {sigma.shape}, which does not broadcast to "
            f"(channels, masses, scales) = {shape}"
        ) from None


def log_ratios_to_first(sigmas: np.ndarray) -> np.ndarray:
    """ln (sigmas[i] / sigmas[0]) for i from 1, and 0 for a channel that nothing reaches."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(sigmas[0] > 0, np.log(sigmas[1:] / sigmas[0]), 0)


def warn_if_rough(name: str, error: float) -> None:
    """Say so if sigma_obs has a large relative error."""
    if error > 0.1:
        logging.getLogger("jaxme").warning(
            "few %s events pass the selection: sigma_obs is only known to %.0f%%", name, 100 * error
        )
