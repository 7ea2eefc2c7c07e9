"""A folder as the ``MatrixElement`` of a reaction."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Chain, Decay, MovingResonance
from jaxme.chains.virtualities import shape_of
from jaxme.detector.model import Model
from jaxme.engine.digests import digest_of
from jaxme.io.madgraph.processes import Folder, Process
from jaxme.io.madgraph.terms import terms_of, values_of_term
from jaxme.physics.couplings import LIFT
from jaxme.physics.vectors import FourVector, add, at_rest, dot
from jaxme.processes.luminosity import InitialStates
from jaxme.qmc.fusion import pin
from jaxme.settings.physics import Physics

#: In GeV. Where |M|^2 has no bound, partons from no resonance need this pT, and any two this mass.
SOFTEST = 10.0
#: They also need |eta| below this, or float32 would lose their angle to the beam.
_MOST_FORWARD = 5.0
#: In widths: MadEvent's default for a decay that is written
CUTOFF = 15


def _near_pole(s: Array, mass: Any, width: Any) -> Array:
    """1 within the ``CUTOFF``. Beyond, it leaves 1%, so that no event's density is quite 0.

    That falls from 2 M on, where a decay chain lacks diagrams and can grow without meaning.
    """
    outside = jnp.minimum(((jnp.sqrt(abs(s)) - mass) / (CUTOFF * width)) ** 2, 100) ** 8
    return (1 + 0.01 * outside / (1 + (s / (4 * mass**2)) ** 4)) / (1 + outside)


def _in_turns(chain: Chain, momenta: Mapping[str, FourVector]) -> dict[str, FourVector]:
    """Each order of the twins gets an equal run of the points, which are the last axis.

    Every point is uniform by itself, so their mean is unbiased, at the cost of a single order.
    """
    found, size = dict(momenta), jnp.shape(next(iter(momenta.values())).e)[-1]
    assert size % 2 ** len(chain.twins) == 0
    for number, (i, j) in enumerate(chain.twins, 1):
        swapped = np.arange(size) * 2**number // size % 2 == 1
        one, other = chain.quarks[i], chain.quarks[j]
        for leg, twin in ((one, other), (other, one)):
            pairs = zip(momenta[twin], momenta[leg], strict=True)
            found[leg] = FourVector(*(jnp.where(swapped, *pair) for pair in pairs))
    return found


class FolderSquare:
    """It is ``Described``. The poles of the chain's resonances replace those of the card."""

    def __init__(self, folder: Folder, chain: Chain, processes: Sequence[Process]) -> None:
        self._card, self.chain, first = folder.card, chain, processes[0]
        self._terms = terms_of(processes, chain)
        self._card_shapes = {p: first.source.shape_fn(first.nodes[p]) for p in chain.resonances}
        self._written = [path for path in chain.resonances if first.nodes[path].is_written]
        self._variables = sorted({n for each in folder.sources for n in each.recorded.variables})
        self.notes = [*folder.notes, *self._terms.notes]

        self._free = [leg for leg in chain.quarks if leg in chain.children()]
        free = (frozenset().union(*(p.nodes[leg].places for leg in self._free)) for p in processes)
        if not any(p.source.is_singular(each) for p, each in zip(processes, free, strict=True)):
            self._free = []

        # The mass and the width of a resonance that the user declared are no longer the card's.
        fixed = set(folder.fixed)
        for path, kind in product(chain.resonances, ("mass", "decay")):
            if not isinstance(chain.resonances[path], MovingResonance):
                fixed.add(self._card.model.entries.get(f"{kind} {abs(first.nodes[path].pdg)}", ""))
        self.parameters = sorted(self._card.read_by(self._variables) - fixed)

    def initial_states(self, physics: Physics) -> InitialStates:
        return self._terms.states

    @cached_property
    def digest(self) -> str:
        terms = [
            (t.amplitude.formula.rows, t.amplitude.recorded.denominators.rows, t.legs, t[3:])
            for t in self._terms.by_name.values()
        ]
        card = self._card.nominal, self._card.followers, self._card.model.formulas
        return digest_of(terms, self._terms[1:3], card, self._free, self._written)

    @cached_property
    def _squares(self) -> np.ndarray:
        """For each charge, at fixed points, with a made-up density of each pair of partons."""
        with jax.enable_x64(True):
            variables = self._card.variables(self._variables, self._card.changes({}, 170.0))
        found = []
        for name, by_charge in self._terms.states:
            values = values_of_term(self._terms.by_name[name], self.chain, variables)
            densities = [sum(2 + math.sin(a + 13 * b) for a, b in own) for own in by_charge]
            found.append(np.outer(densities, values))
        return np.sum(found, axis=0)

    def numbers(self, values: Mapping[str, Any]) -> list[Any]:
        card = [float(values.get(name, self._card.nominal[name])) for name in self.parameters]
        return [self._squares / (self._squares.max() or 1), np.log(self._squares.max()), card]

    def _is_resolved(self, decay: Decay, mt: Array) -> Any:
        """A top that is on its pole with such partons radiates in its decay, as no tree has it."""
        free, tops = decay.of(self._free), [decay.total(self.chain, p) for p in self.chain.tops]
        squares = [p.x**2 + p.y**2 for p in free] + [2 * dot(*two) for two in combinations(free, 2)]
        passed = [each > SOFTEST**2 for each in squares]
        passed += [p.e**2 < (p.x**2 + p.y**2) * math.cosh(_MOST_FORWARD) ** 2 for p in free]
        for top, count in product(tops, range(1, 1 + len(free))):
            sums = (add(top, *some) for some in combinations(free, count))
            passed += [dot(each, each) > (mt + SOFTEST / 2) ** 2 for each in sums]
        return math.prod(passed)

    def square(
        self, model: Model, chain: Chain, decay: Decay, mt: Array, charge: Any
    ) -> dict[str, Array]:
        """A resonance that all diagrams have gives 1 / ((s - M^2)^2 + M^2 Gamma^2).

        Held on its pole, it gives the integral of that within the ``CUTOFF``. Top pairs have no
        cutoff, since the shipped ones have none.
        """
        values = {name: model.values[name] for name in self.parameters if name in model.values}
        variables = self._card.variables(self._variables, self._card.changes(values, mt))
        factor: Any = 2 ** len(chain.twins)
        denominators = {}
        for path, resonance in chain.resonances.items():
            mass, width = shape_of(model, chain, path, mt, charge)
            real, imaginary = denominators[path] = decay.virtualities[path] - mass**2, mass * width
            if resonance.is_held:
                width = self._card_shapes[path](values, mt)[1]
                factor *= LIFT * 2 * math.atan(2 * CUTOFF) / (mass * width)
            elif path in self._written:
                factor *= LIFT / (real**2 + imaginary**2)
                factor *= (
                    1 if chain.is_top_pair else _near_pole(decay.virtualities[path], mass, width)
                )
            else:
                factor *= LIFT
        factor, is_resolved = pin((factor, self._is_resolved(decay, mt)))

        legs = _in_turns(chain, decay.momenta)
        total = pin(add(*sorted(legs.values(), key=lambda p: p.e.ndim)))
        square = (total.e + total.z) * (total.e - total.z) - total.x**2 - total.y**2
        boosted = at_rest(list(legs.values()), total, pin(jnp.sqrt(jnp.maximum(square, 1))))
        if self._terms.mirrors:
            boosted = [p._replace(y=charge * p.y) for p in boosted]
        momenta, found = dict(zip(legs, pin(boosted), strict=True)), {}
        for name, term in self._terms.by_name.items():
            given = {places: denominators[path] for path, places in term.resonances.items()}
            own = pin(term.amplitude.square(term.outgoing(momenta), variables, given))
            found[name] = jnp.where(is_resolved, factor * own, 0)
        return found
