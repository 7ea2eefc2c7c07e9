"""What a change of variables is given, and what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from enum import IntEnum, auto
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains import virtualities
from jaxme.chains.tree import Decay
from jaxme.detector.assignment import Assignment, Lepton
from jaxme.detector.model import Tables
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector, along
from jaxme.qmc.fusion import pin


class Rank(IntEnum):
    """The order of the variables. The most important come first, where Sobol points are evenest."""

    NEUTRINO = auto()
    JET = auto()
    SECOND_NEUTRINO = auto()
    LOST = auto()
    TOP = auto()
    W = auto()
    LEPTON = auto()
    LEPTONIC_RESONANCE = auto()


Ranked = list[tuple[Rank, Variable]]
#: By variable: the first proposal's cells, up to a factor. Zeros say that nothing depends on it.
Guesses = dict[str, Array]


class MeasuredJet(NamedTuple):
    energy: Array
    axis: FourVector  # (1, its direction)
    lost: Array


class Scene(NamedTuple):
    """A prepared assignment, and the variables by name: points, or a proposal's cells."""

    response: Response
    tables: Tables
    assignment: Assignment
    x: Mapping[str, Array]

    def lepton(self, leg: str) -> Lepton:
        return self.assignment.leptons[self.response.chain.legs("lepton").index(leg)]

    def jet(self, leg: str) -> MeasuredJet:
        i, given = self.response.chain.quarks.index(leg), self.assignment
        return MeasuredJet(given.jet_energy[i], along(1.0, given.jet_direction[i]), given.lost[i])

    def jet_guess(self, leg: str, energy: Array, kjes: Array | None = None) -> Array:
        """About W(jet | quark), by default for both ends of k."""
        kjes = self.tables.kjes[np.array([0, -1])] if kjes is None else kjes
        quark = self.response.chain.quarks.index(leg)
        return self.response.guess(self.assignment, quark, energy, kjes)

    def pole(self, path: str) -> virtualities.Pole:
        model, chain = self.response.model, self.response.chain
        return virtualities.pole_of(model, chain, path, self.tables.mt, self.assignment.charge)

    def central_pole(self, path: str) -> virtualities.Pole:
        resonance = self.response.chain.resonances[path]
        return virtualities.central_pole(self.response.model, resonance, self.tables.mt.mean())

    def virtuality(self, path: str) -> tuple[Array, Array]:
        """A resonance's squared mass s, and ds/dy for its variable y."""
        resonance = self.response.chain.resonances[path]
        if resonance.is_held:
            return self.pole(path).mass_squared, jnp.ones((), self.tables.mt.dtype)
        s, slope = virtualities.virtuality(self.x[path], self.pole(path))
        if virtualities.is_moved(self.response.model, resonance):  # Its range is the nominal one.
            s, slope = jnp.maximum(s, 1), jnp.where(s > 1, slope, 0)
        return pin(s), slope


class Placed(NamedTuple):
    """Arrays that broadcast to (masses, points). Only what follows the mass has that axis."""

    decay: Decay  # the block's own legs and resonances
    #: Their product is the legs' d^3p / (2E) per unit of the variables, and 0 if none exist.
    jacobians: Sequence[Any]


class Block(ABC):
    """One change of variables, with one solution."""

    @abstractmethod
    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        """For these mass nodes."""

    @abstractmethod
    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        """For its variables. It may improve on those of the ``earlier`` blocks."""

    @abstractmethod
    def place(self, scene: Scene, earlier: Decay) -> Placed:
        """Its legs, given those of the ``earlier`` blocks."""


def resonance_variable(response: Response, path: str, masses: np.ndarray) -> Variable:
    """y = asinh((s - M^2) / (M Gamma))."""
    resonance = response.chain.resonances[path]
    low, high = virtualities.virtuality_limits(response.model, resonance, masses)
    return Variable(path, low, high, virtualities.BANDWIDTH)
