"""A process in its role in a theory: all that the rest of jaxme asks of it.

A user's ``Process`` becomes one through ``own_process``, and a ``Reaction`` through ``declared``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxme.detector.events import Events
from jaxme.detector.model import Model, Tables, make_tables
from jaxme.detector.responses import response_of
from jaxme.engine import problem
from jaxme.engine.compiled import compiled
from jaxme.engine.problem import Slots, Variable
from jaxme.engine.result import Integrals
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.integration import Grid

#: Points at which the parameters differ from their nominal values, each as what differs
Rows = Sequence[Mapping[str, float]]
#: These parameters move the points with the top's pole, so each value costs a whole integrand.
_MOVING = {"delta_mt", "top_width"}
_OWN_BACKGROUND = "Give the theory a background of its own, or switch the background off"


class Request(NamedTuple):
    """What is wanted of a process besides its densities."""

    rows: Rows = ()
    keep_slots: bool = False
    #: The events, and then the same with other jet energies
    remeasured: Sequence[Events] = ()
    #: More ratios, after those of ``rows``: each for a place among those events, and at a row
    probes: Sequence[tuple[int, Mapping[str, float]]] = ()
    #: If given, the ratios are wanted on this thinner grid.
    thinned: Grid | None = None
    #: ln of what else could explain each event, as (events, scales) in the units of the density
    log_rival: np.ndarray | None = None


class Integrator(Protocol):
    def integrate(
        self, process: Any, model: Model, events: Events, request: Request
    ) -> Integrals: ...


class Sigma(NamedTuple):
    """sigma_obs."""

    values: np.ndarray  # (rows, channels, masses, scales)
    error: float  # the largest relative one


@dataclass(frozen=True, kw_only=True)
class Production(ABC):
    """It is a static argument of kernels, so two are equal only if they compute the same."""

    name: str  # "signal", "background", or that of a further process
    integrator: Integrator = field(compare=False)
    #: A digest of what a user's code in it traces to. It is empty if there is none.
    program: str = ""

    @property
    def uses_mass(self) -> bool:
        return False

    def reads(self, model: Model, parameter: str) -> bool:
        """Whether it may depend on a parameter, other than through its ``generic_factor``."""
        return model.acts_on_jets(parameter)

    def unread(self, config: Config) -> tuple[str, ...] | None:
        """The settings and functions that leave sigma_obs alone. With None it is never cached."""
        return "matrix_element_fn", "factor_fn", *unread_jets(config)

    @abstractmethod
    def sigma_obs(self, model: Model, rows: Rows, effort: float = 1.0) -> Sigma:
        """On its ``grid_of``, from the same points at all ``rows``, and this share of the usual."""

    @abstractmethod
    def generate(self, model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
        """``count`` independent events."""


class Slotted(Production):
    """One whose density is a sum of integrals that the engine can do."""

    @property
    def unit(self) -> float:
        """What ``values`` is divided by, to stay within float32."""
        return 1.0

    @abstractmethod
    def slots(self, model: Model, events: Events) -> Slots:
        """The terms of each event's sum, on the host."""

    def remeasured(self, model: Model, slots: Slots, events: Events) -> tuple[Any, np.ndarray]:
        """Their data and factors, less any lot, for the same events with other jet energies."""
        again = self.slots(model, events)
        return again.data, again.factor

    def tag_chance(self, model: Model, data: Any, xp: Any) -> Any:
        """The part of a slot's factor that depends on ``model.detector``."""
        return 1.0

    @abstractmethod
    def variables(self, model: Model, masses: np.ndarray) -> Sequence[Variable]:
        """What is integrated over, for these mass nodes."""

    def tabulate(self, model: Model, mt: Array, kjes: Array) -> Tables:
        return compiled_tables(model, mt, kjes)

    def prepare(self, model: Model, tables: Tables, data: Any) -> Any:
        """One slot's data, with what all its points share. A second call replaces that part."""
        return data

    def guess(self, model: Model, tables: Tables, data: Any, centres: Array) -> Array:
        """One slot's proposal before adaptation, at the (variables, cells) centres."""
        return jnp.ones_like(centres)

    def features(self, model: Model, tables: Tables, data: Any) -> Array:
        """What a proposal's network reads of one slot, if the process can have one."""
        raise NotImplementedError

    def fsr_slope(self, model: Model, tables: Tables, data: Any) -> Array:
        """d ln (one slot's integral) / d fsr as (masses, scales), if the process reads that."""
        raise NotImplementedError

    @abstractmethod
    def values(
        self, model: Model, tables: Tables, data: Any, seen: Any, points: Array, volume: Array
    ) -> Array:
        """The integrand times ``volume``, as (masses, scales, points).

        The partons are placed for ``data``, and W(x, y) is taken at ``seen``.
        """


compiled_tables = compiled(make_tables)


def unread_jets(config: Config) -> tuple[str, ...]:
    """The keys on extra jets, where the model draws none."""
    cuts = config.selection
    drawn = response_of(config).whole_event or cuts.has_radiation or cuts.lepton_count > 1
    return () if drawn else ("selection.max_jets", "selection.extra_jets")


def require_pair_jets(config: Config, what: str, remedy: str = _OWN_BACKGROUND) -> None:
    """For what needs a jet for each quark of a top pair, and no more."""
    if (cuts := config.selection).has_own_min_jets:
        raise InputError(
            f"{what} needs selection.min_jets = {cuts.pair_quarks}, not {cuts.least_jets}. {remedy}"
        )


def on_device(
    model: Model, tabulate_fn: Callable[..., Tables], masses: Any, scales: Any, dtype: DTypeLike
) -> tuple[Model, Tables]:
    """The model and its tables for these nodes, as the kernels take them."""
    kernel_model = jax.device_put(model.for_kernel(dtype))
    nodes = jax.device_put((np.asarray(masses, dtype), np.asarray(scales, dtype)))
    return kernel_model, tabulate_fn(kernel_model, *nodes)


def grid_of(process: Production, model: Model, grid: Grid | None = None) -> problem.Grid:
    """The masses and scales at which a process is wanted, by default on the model's grid."""
    grid = grid or model.config.grid
    middle = (grid.mt_values[len(grid.mt_values) // 2],)
    return grid.mt_values if process.uses_mass else middle, grid.kjes_values


def settings_of(model: Model, rows: Rows) -> dict[str, np.ndarray]:
    """One array over the rows for each parameter that any of them changes."""
    names = sorted({name for row in rows for name in row})
    return {n: np.array([row.get(n, model.value(n)) for row in rows], float) for n in names}


def for_each(settings: Mapping[str, Array], fn: Callable[[Mapping[str, Array]], Any]) -> Any:
    """``fn`` of each row of ``settings_of``, on a new first axis."""
    return jax.vmap(fn)(settings) if settings else jax.tree.map(lambda a: a[None], fn({}))


def row_groups(rows: Rows) -> dict[bool, list[int]]:
    """The rows that share a kernel, by whether they move the points."""
    groups: dict[bool, list[int]] = {}
    for number, row in enumerate(rows):
        groups.setdefault(bool(row.keys() & _MOVING), []).append(number)
    return groups
