"""What the engine is told about an integral: shapes and functions, and nothing of their meaning.

Each event's integral is a sum over its *slots*, and is wanted on a grid of two hypotheses. The
integrand gives every node of that grid from one set of points.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array


class Variable(NamedTuple):
    """One dimension of an integral.

    Args:
        name: For the reader only.
        low, high: Its limits.
        bandwidth: The width over which its proposal is smoothed as it adapts, in its own units.
        periodic: Whether the two limits are the same point.

    >>> Variable("phi", -3.1416, 3.1416, bandwidth=0.3, periodic=True).high
    3.1416
    """

    name: str
    low: float
    high: float
    bandwidth: float
    periodic: bool = False


class Slots(NamedTuple):
    """The terms of a batch's integrals, such as its jet assignments, grouped by event.

    Args:
        data: A pytree of arrays with one row per slot. The integrand gets one row.
        owner: Each slot's event, as its place in the batch. It must not fall.
        key: A uint32 for each slot's random numbers, from that event's content alone.
        factor: A constant that multiplies each slot's integral.
        labels: Whatever else the caller wants to keep with the slots.

    >>> len(Slots(np.zeros(2), np.arange(2), np.arange(2, dtype="uint32"), np.ones(2)).owner)
    2
    """

    data: Any
    owner: np.ndarray
    key: np.ndarray
    factor: np.ndarray
    labels: Any = None


class Points(NamedTuple):
    """Arrays of (slots, variables, points), but for ``volume``, which lacks the second axis."""

    values: Array
    volume: Array  # one over the density
    scores: Array  # the values on the proposal's own scale


#: The arrays of ``engine.flow``, by name
Network = dict[str, Any]
#: The positive values of both axes
Grid = tuple[tuple[float, ...], tuple[float, ...]]


class Integrand(Protocol):
    """Pure functions. It must be hashable, and equal only to one that computes the same."""

    def prepare(self, shared: Any, data: Any) -> Any:
        """A slot's data as the functions below get it. This runs once, and not for each block."""

    def proposal(self, shared: Any, data: Any, centres: Array) -> Array:
        """A slot's first guess of the integrand's projections, at (variables, cells) centres.

        A row of zeros says that this slot does not depend on that variable.
        """

    def features(self, shared: Any, data: Any) -> Array:
        """The numbers by which a network knows a slot. Only a problem with a network asks."""

    def slope(self, shared: Any, settings: Mapping[str, Array], data: Any) -> Array:
        """A slot's g at the nodes, which only ``Variations`` with ``tilts`` ask for."""

    def __call__(
        self, shared: Any, settings: Mapping[str, Array], data: Any, points: Array, volume: Array
    ) -> Array:
        """Values times ``volume``, as (first axis, second axis, points).

        ``points`` has shape (variables, points), and ``volume`` is one over their density.
        ``settings`` holds what a variation changes, and is empty otherwise.
        """


class Moments(Protocol):
    """Further integrands at the first node. It must be hashable, as an ``Integrand`` must."""

    @property
    def count(self) -> int: ...

    def __call__(self, shared: Any, data: Any, points: Array, volume: Array) -> Array:
        """Values times ``volume``, as (count, points)."""


class Setup(NamedTuple):
    """What an integrand needs for one choice of nodes."""

    shared: Any  # a pytree on the device
    variables: tuple[Variable, ...]


class Variations(NamedTuple):
    """Other settings to evaluate on the same points. The first of them is the nominal one."""

    settings: Mapping[str, np.ndarray]  # arrays of shape (settings,)
    #: At least one that differs from slot to slot, as pytrees of arrays (slots, settings, ...)
    by_slot: Mapping[str, Any]
    thinning: int  # one in this many of the points is used
    #: For each result, the place of its settings. The first is 0, and is not returned.
    sources: np.ndarray
    #: For each result, the t of a factor exp(t g) on every slot. That takes no points of its own.
    tilts: np.ndarray | None = None


class Pilot(NamedTuple):
    """A round of points that only steer. It is for the slots that are costly or might matter."""

    points: Any  # at least, for each slot that takes part
    doubt: float = 0.0  # the factor by which a slot's value may still be too low
    share: float = 0.0  # of the points that a slot seems to need, if that is more


class Effort(NamedTuple):
    """How hard to try; see ``engine.noise`` and ``engine.planning``."""

    #: Each event's relative error. With a gain it only says what is negligible.
    precision: float
    max_points: int  # per slot
    gain: float = 0.0
    levers: tuple[float, float] = (0.0, 0.0)
    log_rival: np.ndarray | None = None  # (events, second axis), in the result's units
    pilots: tuple[Pilot, ...] = ()  # after every slot's first block


@dataclass(frozen=True)
class Problem:
    """An integral, and how hard to try."""

    integrand: Integrand
    setup_fn: Callable[[np.ndarray, np.ndarray], Setup]  # of the two axes' nodes
    grid: Grid
    spacings: tuple[float, float]  # between the first nodes of each axis, in its logarithm
    unit: float  # multiplies the result
    effort: Effort
    dtype: str
    variations: tuple[Variations, ...] = ()
    #: Another grid and spacings for their ratios, where those are smoother than the integral
    coarser: tuple[Grid, tuple[float, float]] | None = None
    moments: Moments | None = None
    network: Network | None = None  # gives the proposals. Without one they adapt.
