"""A process as a declaration: what decays to what, and |M|^2. All else follows from those."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import jax.numpy as jnp
from jax import Array

from jaxme.chains.tree import Branches, Chain, Decay
from jaxme.detector.model import LIGHTEST_SYSTEM, Model, Tables, make_tables
from jaxme.detector.response import Response
from jaxme.detector.responses import response_of
from jaxme.engine.compiled import compiled
from jaxme.physics.couplings import LIFT, PB_PER_INVERSE_GEV2
from jaxme.physics.vectors import add, dot
from jaxme.processes.luminosity import luminosity, tabulate_luminosity
from jaxme.processes.production import Integrator
from jaxme.processes.sampling import Sampling
from jaxme.qmc.fusion import pin


class MatrixElement(Protocol):
    def square(
        self, model: Model, chain: Chain, decay: Decay, mt: Array, charge: Any
    ) -> Mapping[str, Array]:
        """|M|^2 for each of ``physics.processes``, averaged over its spins and colours.

        It is summed over both orders of the chain's ``twins``, and has a factor ``LIFT`` for each
        resonance. ``charge`` is the first lepton's.
        """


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


@compiled
def tabulate(model: Model, mt: Array, kjes: Array) -> Tables:
    return make_tables(model, mt, kjes, tabulate_luminosity(model, mt))


def parton_weight(
    reaction: Reaction, model: Model, tables: Tables, mass_index: Any, decay: Decay, charge: Any
) -> Array:
    """mu = sum over initial states of x1 f(x1) x2 f(x2) |M|^2 / shat^2.

    With y the rapidity of all the legs together, x1 and x2 are sqrt(shat) exp(+-y) / sqrt(s).
    """
    chain, energy = reaction.chain, model.config.collider.energy
    one, other = (decay.total(chain, path) for path in chain.children())
    shat = pin(sum(decay.virtualities[path] for path in chain.children()) + 2 * dot(one, other))
    total = add(one, other)
    forward, backward = pin((total.e + total.z, total.e - total.z))
    fraction = jnp.sqrt(shat / (shat + total.x**2 + total.y**2)) * (1 / energy)
    flux = luminosity(model, tables.flux, mass_index, fraction * forward, fraction * backward)
    squares = reaction.matrix_element.square(
        model, chain, decay, pin(tables.mt[mass_index]), charge
    )
    weight = sum(pin(flux[name]) * squares[name] for name in flux)
    # Far beyond the beams' energy the products overflow float32, so a zero flux is not enough.
    possible = (shat > LIGHTEST_SYSTEM**2) & (forward + backward < 2 * energy)
    return jnp.where(possible, weight / shat**2, 0)
