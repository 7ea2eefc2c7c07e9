"""W(x, y; k): what a detector makes of a chain's legs, as a density and as a sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jax import Array

from jaxme.chains.tree import Chain, Decay
from jaxme.detector.acceptance import Observed
from jaxme.detector.assignment import Assignment, Listing, Objects, objects_of
from jaxme.detector.events import Events
from jaxme.detector.model import Model, Tables
from jaxme.detector.transfer import jet_shape
from jaxme.physics.vectors import FourVector, Plane


class Factors(NamedTuple):
    """W, but for the leptons' energies, the tags and the host's factor:

        common x by_scale x sum over which jets are displaced of
            (clean if none is, and otherwise rough) x product of (matched or displaced).

    Arrays end in (masses, scales, points), or have fewer of these axes.
    """

    common: Any  # without the axis of the scales
    matched: list[Array]  # by quark
    displaced: list[Array | None]  # None if it cannot be, or is not told apart
    by_scale: Any = 1.0
    clean: Array | None = None  # None if both are 1
    rough: Array | None = None


class Trial(NamedTuple):
    """What a simulated event is drawn for."""

    #: From the pT of all the legs together to their momenta and weight
    decay_fn: Callable[[Plane], tuple[Decay, Array]]
    flavours: Sequence[Any]  # of each lepton
    mt: Array
    kjes: Array
    #: Whether the weight alone is wanted. The tags may then be summed over.
    summed: bool


def with_scale_axis(values: Array) -> Array:
    """From ([masses], points) to ([masses], 1, points)."""
    return values[..., None, :]


@dataclass(frozen=True)
class Response(ABC):
    """A kernel builds one while it is traced, so none of its choices costs a branch."""

    model: Model
    chain: Chain
    corrected: bool = False  # whether a learned correction is for this chain

    #: Whether a density also covers every jet, the jets' masses and the missing momentum
    whole_event: ClassVar[bool] = False

    @property
    def may_lose(self) -> bool:
        """Whether one quark may have no jet."""
        return False

    @property
    def pins_neutrino(self) -> bool:
        """Whether the missing momentum is known so well that it can force a top off its pole."""
        return False

    def objects(self, events: Events) -> Objects:
        """On the host: what all the assignments of an event share."""
        return objects_of(events)

    @abstractmethod
    def describe(self, listing: Listing) -> tuple[Assignment, Any]:
        """The assignments, and ln of their factors but for ``tag_chance``."""

    @abstractmethod
    def tag_chance(self, assignment: Assignment, xp: Any) -> Any:
        """Of the quarks' jets. ``xp`` is NumPy on the host."""

    def prepare(self, tables: Tables, assignment: Assignment) -> Assignment:
        """With what all its points share. A second call replaces that."""
        return assignment

    def fsr_slope(self, tables: Tables, assignment: Assignment) -> Array:
        """d ln W / d fsr, which is the same at all points, as (masses, scales)."""
        raise NotImplementedError

    def jet_row(self, assignment: Assignment, quark: int) -> Array:
        """The double Gaussian of a matched jet."""
        return self.model.jet_row(self.chain.is_b[quark], assignment.jet_abs_eta[quark])

    @abstractmethod
    def guess(self, assignment: Assignment, quark: int, energy: Array, kjes: Array) -> Array:
        """About what a jet says of its quark's energy, at the scales ``kjes``. It only steers."""

    def jet_features(self, assignment: Assignment, quark: int) -> list[Any]:
        """Numbers of order one that tell a proposal's network what a jet says of its quark."""
        energy = assignment.jet_energy[quark]
        mean, width, tail_mean, tail_width, share = jet_shape(
            self.jet_row(assignment, quark), energy
        )
        shape = [
            5 * each / energy for each in (mean - energy, width, tail_mean - energy, tail_width)
        ]
        return [*shape, share, assignment.jet_tagged[quark]]

    def radiation_features(self, assignment: Assignment) -> list[Array]:
        """For that network too: any (x, y) that matter besides that of all other jets."""
        return []

    def lost_factor(self, assignment: Assignment, quark: FourVector, kjes: Array) -> Any:
        """The weight with which that quark has no jet."""
        return 1.0

    @abstractmethod
    def aim(self, assignment: Assignment, decay: Decay) -> tuple[Plane, Any]:
        """The neutrinos' likeliest pT together, given all other legs, and a width about it."""

    @abstractmethod
    def factors(self, tables: Tables, assignment: Assignment, decay: Decay) -> Factors:
        """Of a prepared assignment."""

    @property
    @abstractmethod
    def dimension(self) -> int:
        """The uniform numbers that ``observe`` takes, besides two for the recoil."""

    @abstractmethod
    def observe(self, trial: Trial, u_recoil: Array, u: Array) -> Observed:
        """Weighted events that follow mu W."""
