"""A process as a declaration: what decays to what, and |M|^2. All else follows from those."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, Protocol, runtime_checkable

import jax.numpy as jnp
from jax import Array

from jaxme.chains.tree import Branches, Chain, Decay
from jaxme.chains.virtualities import central_shape
from jaxme.detector.model import LIGHTEST_SYSTEM, Model, Tables, make_tables
from jaxme.detector.response import Response
from jaxme.detector.responses import response_of
from jaxme.engine.compiled import compiled
from jaxme.physics.couplings import LIFT, PB_PER_INVERSE_GEV2, scale_of
from jaxme.physics.vectors import add, dot
from jaxme.processes.luminosity import InitialStates, luminosity, tabulate_luminosity
from jaxme.processes.production import Integrator
from jaxme.processes.sampling import Sampling
from jaxme.qmc.fusion import pin
from jaxme.settings.physics import Physics


class MatrixElement(Protocol):
    def initial_states(self, physics: Physics) -> InitialStates: ...

    def square(
        self, model: Model, chain: Chain, decay: Decay, mt: Array, charge: Any
    ) -> Mapping[str, Array]:
        """|M|^2 for each of the initial states, averaged over its spins and colours.

        It is summed over both orders of the chain's ``twins``, at least on average over the points.
        Each resonance adds a factor ``LIFT``, and a held one is integrated over its squared mass.
        ``charge`` is the first lepton's.
        """


@runtime_checkable
class Described(Protocol):
    """A matrix element that says what it is, and so need not be run to tell it from another."""

    @property
    def digest(self) -> str:
        """The same only for the same program."""

    @property
    def parameters(self) -> Collection[str]:
        """Those that it reads."""

    @property
    def notes(self) -> Sequence[str]:
        """What a user should know of it."""

    def numbers(self, values: Mapping[str, Any]) -> list[Any]:
        """Arrays that tell it from any other at these values, on every machine."""


@dataclass(frozen=True)
class Reaction:
    """``final`` has the resonances by name. The fields after |M|^2 hold what was tuned for it."""

    name: str = field(compare=False)
    final: Branches
    matrix_element: MatrixElement = field(compare=False)
    integrator: Integrator = field(default=Sampling(), compare=False)
    #: Whether ``detector.showers.correction`` was learned for it
    corrected: bool = False
    #: The odds that a reconstruction's assignment is right, over those of the posterior
    true_odds: float = 1.0
    #: Stands for a user's |M|^2 wherever reactions are compared. ``Theory.bind`` sets it.
    program: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "final", Chain(self.final).final)

    @cached_property
    def chain(self) -> Chain:
        return Chain(self.final)

    @property
    def to_picobarn(self) -> float:
        """Turns an integral of ``parton_weight`` over n d^3p/(2E) and the pT prior into pb."""
        legs, resonances = len(self.chain.legs()), len(self.chain.resonances)
        return PB_PER_INVERSE_GEV2 / (2 * math.pi) ** (3 * legs - 4) / LIFT**resonances

    def response(self, model: Model) -> Response:
        return response_of(model.config)(model, self.chain, self.corrected)

    def tabulate(self, model: Model, mt: Array, kjes: Array) -> Tables:
        """Without a top, the scale "mass" is that of the heaviest resonance."""
        states, mass = self.matrix_element.initial_states(model.config.physics), None
        if not self.chain.tops:
            mass = max(central_shape(model, r, None)[0] for r in self.chain.resonances.values())
        return compiled(_tabulate, "states", "mass")(states, mass, model, mt, kjes)

    def feels_charge(self, model: Model) -> bool:
        """Whether the first lepton's charge changes the luminosities."""
        return len(self.matrix_element.initial_states(model.config.physics)[0][1]) > 1


def _tabulate(
    states: InitialStates, mass: float | None, model: Model, mt: Array, kjes: Array
) -> Tables:
    scales = scale_of(model.config.physics, mt if mass is None else jnp.full_like(mt, mass))
    return make_tables(model, mt, kjes, tabulate_luminosity(model, states, scales))


def parton_weight(
    reaction: Reaction, model: Model, tables: Tables, mass_index: Any, decay: Decay, charge: Any
) -> Array:
    """mu = sum over initial states of x1 f(x1) x2 f(x2) |M|^2 / shat^2.

    With y the rapidity of all the legs together, x1 and x2 are sqrt(shat) exp(+-y) / sqrt(s).
    """
    chain, energy = reaction.chain, model.config.collider.energy
    parts = [decay.total(chain, path) for path in chain.children()]
    own = sum(decay.virtualities.get(path, 0) for path in chain.children())
    shat = pin(sum((2 * dot(*pair) for pair in combinations(parts, 2)), own))
    total = add(*parts)
    forward, backward = pin((total.e + total.z, total.e - total.z))
    fraction = jnp.sqrt(shat / (shat + total.x**2 + total.y**2)) * (1 / energy)
    layer = mass_index
    if reaction.feels_charge(model):
        layer = mass_index + len(tables.mt) * (charge < 0)
    flux = luminosity(model, tables.flux, layer, fraction * forward, fraction * backward)
    squares = reaction.matrix_element.square(
        model, chain, decay, pin(tables.mt[mass_index]), charge
    )
    weight = sum(pin(flux[name]) * squares[name] for name in flux)
    # Far beyond the beams' energy the products overflow float32, so a zero flux is not enough.
    possible = (shat > LIGHTEST_SYSTEM**2) & (forward + backward < 2 * energy)
    return jnp.where(possible, weight / shat**2, 0)
