"""A decay chain as a tree. A node goes by its path, such as "top_lep.w.lepton"."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from jax import Array

from jaxme.checks import require
from jaxme.physics.vectors import FourVector, add
from jaxme.settings.physics import Physics

LEGS = ("lepton", "neutrino", "light", "b")
#: Resonances or kinds of leg, by their names. Records hold them as pairs, to be hashable.
Branches = Mapping[str, Any] | Iterable[tuple[str, Any]]


@dataclass(frozen=True)
class Resonance:
    """A mass is a number, a key of [physics], or "mt" for the grid's axis.

    A width is a number, such a key, or a function of [physics] and the mass.
    """

    mass: float | str
    width: float | str | Callable[[Physics, Any], Any]
    into: Branches

    def __post_init__(self) -> None:
        object.__setattr__(self, "into", tuple(dict(self.into).items()))


@dataclass(frozen=True)
class Chain:
    """All that a collision gives. Every list of nodes is in the order of the declaration."""

    final: Branches

    def __post_init__(self) -> None:
        object.__setattr__(self, "final", tuple(dict(self.final).items()))
        for path, node in self.nodes.items():
            known = isinstance(node, Resonance) or node in LEGS
            require(known, path, node, f"a Resonance, or one of {', '.join(LEGS)}")

    @cached_property
    def nodes(self) -> dict[str, "Resonance | str"]:
        """Each resonance comes after what it decays to."""
        found = {}

        def visit(prefix: str, branches: Branches) -> None:
            for name, node in dict(branches).items():
                if isinstance(node, Resonance):
                    visit(f"{prefix}{name}.", node.into)
                found[prefix + name] = node

        visit("", self.final)
        return found

    @property
    def resonances(self) -> dict[str, Resonance]:
        return {path: node for path, node in self.nodes.items() if isinstance(node, Resonance)}

    def children(self, path: str = "") -> list[str]:
        """What a resonance decays to, or without one what the collision gives."""
        return [each for each in self.nodes if parent_of(each) == path]

    def legs(self, *kinds: str, under: str = "") -> list[str]:
        """Of these kinds, or of any."""
        inside = [path for path in self.nodes if not under or f"{path}.".startswith(f"{under}.")]
        return [path for path in inside if self.nodes[path] in (kinds or LEGS)]

    @property
    def quarks(self) -> list[str]:
        """Every array over an assignment's jets has this order."""
        return self.legs("light", "b")

    @property
    def is_b(self) -> list[bool]:
        return [self.nodes[quark] == "b" for quark in self.quarks]

    @property
    def beside_lepton(self) -> list[bool]:
        """For each quark, whether its parent also gives a lepton."""
        parents = map(parent_of, self.quarks)
        return [bool(parent and self.legs("lepton", under=parent)) for parent in parents]

    @property
    def twins(self) -> list[tuple[int, int]]:
        """Neighbours of one kind and one parent. An assignment stands for both of their orders."""
        keys = [(parent_of(quark), self.nodes[quark]) for quark in self.quarks]
        return [(i, i + 1) for i in range(len(keys) - 1) if keys[i] == keys[i + 1]]


def parent_of(path: str) -> str:
    return path.rpartition(".")[0]


class Decay(NamedTuple):
    """One point of a chain's phase space."""

    momenta: dict[str, FourVector]  # by leg
    #: Squared masses by resonance, as they were drawn. Float32 could not recover them.
    virtualities: dict[str, Array]

    def of(self, legs: Iterable[str]) -> list[FourVector]:
        return [self.momenta[leg] for leg in legs]

    def joined(self, other: "Decay") -> "Decay":
        return Decay(self.momenta | other.momenta, self.virtualities | other.virtualities)

    def total(self, chain: Chain, path: str = "") -> FourVector:
        """The momentum of a node, or of everything."""
        return add(*self.of(chain.legs(under=path)))
