"""One subprocess as kernels run it: at rest, with the virtualities of its resonances given.

Float32 could not recover those from the momenta. The beams lie along z, and the legs are fermions
or gluons, which ``physics.formulas.shortened`` turns into a third of the terms.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxme.io.madgraph.folder import VECTOR
from jaxme.io.madgraph.recording import Recorded, inputs_of, reciprocal
from jaxme.physics import helicity
from jaxme.physics.formulas import shortened
from jaxme.physics.vectors import FourVector

#: Places among a subprocess's particles, of which the first two are the incoming ones
Places = frozenset[int]
SAMPLES = 6


def constants_of(recorded: Recorded, variables: Mapping[str, Any], moving: int = -1) -> list[Any]:
    """Each denominator where all momenta are 0, which for a propagator is -M^2 + i M Gamma.

    The particle at the place ``moving`` has a unit of energy instead.
    """
    momenta = [(float(place == moving), 0.0, 0.0, 0.0) for place in range(len(recorded.legs))]
    parts = recorded.denominators(inputs_of(recorded, momenta, [[]] * len(momenta), variables))
    return [real + 1j * imaginary for real, imaginary in zip(parts[::2], parts[1::2], strict=True)]


def carried_by(recorded: Recorded, variables: Mapping[str, Any]) -> list[Places]:
    """Whose momenta each denominator adds up. Of its two sides, the one without the second beam."""
    everything, still = frozenset(range(len(recorded.legs))), constants_of(recorded, variables)
    moved = {i: np.subtract(constants_of(recorded, variables, i), still) for i in everything}
    sides = [frozenset(i for i in everything if abs(moved[i][n]) > 0.5) for n in range(len(still))]
    return [everything - side if 1 in side else side for side in sides]


def random_momenta(masses: Sequence[Any], size: float) -> list[FourVector]:
    """``SAMPLES`` points at rest, of outgoing particles with momenta of about this size.

    Stored fingerprints depend on them, so they owe nothing to a library's generator.
    """
    numbers = np.arange(1, 1 + 3 * SAMPLES * len(masses)).reshape(-1, 3, SAMPLES)
    parts = 1.5 * size * np.sin(numbers**2)
    pairs = zip(parts - parts.mean(axis=0), masses, strict=True)
    return [FourVector(np.sqrt((p**2).sum(axis=0) + mass**2), *p) for p, mass in pairs]


class Amplitude:
    """``common`` are the propagators that all diagrams have. They are left out of its square.

    ``variables`` are their values for ``SAMPLES`` cards, which show the parts that are always 0.
    """

    def __init__(
        self,
        recorded: Recorded,
        carried: list[Places],
        common: Collection[Places],
        variables: Mapping[str, np.ndarray],
    ) -> None:
        self.recorded, self.carried, self.common = recorded, carried, common
        rng = np.random.default_rng(2)

        def like(values: np.ndarray) -> np.ndarray:
            parts = (abs(part) > 1e-14 * abs(values) for part in (values.real, values.imag))
            real, imaginary = (part.any() * rng.uniform(0.5, 1.5, SAMPLES) for part in parts)
            return real + 1j * imaginary if np.iscomplexobj(values) else real

        drawn = {name: like(variables[name]) for name in recorded.variables}
        masses = [drawn[leg.mass] if leg.mass else 0.0 for leg in recorded.legs[2:]]
        with jax.enable_x64(True):
            rows = self._inputs(random_momenta(masses, 1.0), drawn, {})
        rows += [0.0] * (recorded.square.inputs - len(rows))
        samples = np.array([np.broadcast_to(row, SAMPLES) for row in rows])
        self.formula = shortened(recorded.square, samples)

    def _inputs(
        self,
        outgoing: Sequence[FourVector],
        variables: Mapping[str, Any],
        given: Mapping[Places, tuple[Any, Any]],
    ) -> list[Any]:
        legs, energy = self.recorded.legs, sum(p.e for p in outgoing) / 2
        momenta = [(energy, 0.0, 0.0, energy), (energy, 0.0, 0.0, -energy), *outgoing]
        by_leg = [helicity.beam_rows(energy, 1 - 2 * i, legs[i].kind == VECTOR) for i in range(2)]
        for leg, p in zip(legs[2:], outgoing, strict=True):
            mass = variables[leg.mass] if leg.mass else None
            by_leg.append(helicity.off_axis_rows(p, mass, leg.kind == VECTOR))
        rows = inputs_of(self.recorded, momenta, by_leg, variables)
        parts = self.recorded.denominators(rows)
        for places, real, imaginary in zip(self.carried, parts[::2], parts[1::2], strict=True):
            is_common = places in self.common
            rows += [1.0, 0.0] if is_common else reciprocal(*given.get(places, (real, imaginary)))
        return rows

    def square(
        self,
        outgoing: Sequence[FourVector],
        variables: Mapping[str, Any],
        given: Mapping[Places, tuple[Any, Any]],
    ) -> Array:
        """``given`` has (s - M^2, M Gamma) of any propagators, in place of what momenta give."""
        rows = self._inputs(outgoing, variables, given)
        return self.formula.in_jax(rows, outgoing[0].e.dtype)[0]

    def on_host(self, outgoing: Sequence[FourVector], variables: Mapping[str, Any]) -> np.ndarray:
        """The same in float64."""
        with jax.enable_x64(True):
            rows = self._inputs(outgoing, variables, {})
        return self.formula(list(map(np.asarray, rows)))[0]
