"""A decay chain as a tree. A node goes by its path, such as "top_lep.w.lepton"."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from jax import Array

from jaxme.checks import require, require_number, require_type
from jaxme.physics.vectors import FourVector, add
from jaxme.settings.physics import Physics

LEGS = ("lepton", "neutrino", "light", "b")
#: Resonances or kinds of leg, by their names. Records hold them as pairs, to be hashable.
Branches = Mapping[str, Any] | Iterable[tuple[str, Any]]
_LEPTONIC_TOP, _HADRONIC_TOP = ["b", "lepton", "neutrino"], ["b", "light", "light"]


def _pairs(key: str, branches: Branches) -> tuple[tuple[str, Any], ...]:
    require_type(key, branches, Mapping | tuple, "a dict of resonances and legs by name")
    for name, node in dict(branches).items():
        plain = isinstance(name, str) and name.isidentifier()
        require(plain, f"a name in {key}", name, "made of letters, digits and _")
        known = isinstance(node, Resonance) or node in LEGS
        require(known, name, node, f"a Resonance, or one of {', '.join(LEGS)}")
    return tuple(dict(branches).items())


@dataclass(frozen=True)
class Resonance:
    """A particle that decays, in the tree of a ``Reaction``.

    Args:
        mass: In GeV, or "mt" for the grid's axis, or "w_mass" for that key of [physics].
        width: In GeV, or "w_width", or a function of [physics] and the mass. With 0, one that gives
            two quarks is held on its pole.
        into: By any names, further resonances and legs: "lepton", "neutrino", "light" or "b".

    >>> jaxme.Resonance(mass=125.0, width=0.0, into={"b_1": "b", "b_2": "b"}).is_held
    True
    """

    mass: float | str
    width: float | str | Callable[[Physics, Any], Any]
    into: Branches

    def __post_init__(self) -> None:
        object.__setattr__(self, "into", _pairs("into", self.into))
        if self.mass not in ("mt", "w_mass"):
            wanted = "a number, 'mt' or 'w_mass'"
            require(not isinstance(self.mass, str), "a resonance's mass", self.mass, wanted)
            object.__setattr__(self, "mass", require_number("its mass", self.mass, 1, 1e5))
        if self.width != "w_width" and not callable(self.width):
            object.__setattr__(self, "width", require_number("its width", self.width, 0, 1e5))

    @property
    def is_held(self) -> bool:
        return self.width == 0


@dataclass(frozen=True)
class MovingResonance(Resonance):
    """Its ``mass`` and ``width`` are nominal ones, and named parameters may change them."""

    parameters: tuple[str, ...]
    #: (M, Gamma), from the parameters' values and m_t
    shape_fn: Callable[[Mapping[str, Any], Any], tuple[Any, Any]] = field(compare=False)


@dataclass(frozen=True)
class Chain:
    """All that a collision gives. Every list of nodes is in the order of the declaration."""

    final: Branches

    def __post_init__(self) -> None:
        object.__setattr__(self, "final", _pairs("final", self.final))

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

    @property
    def tops(self) -> list[str]:
        """The resonances whose mass is the grid's axis."""
        return [path for path, each in self.resonances.items() if each.mass == "mt"]

    def children(self, path: str = "") -> list[str]:
        """What a resonance decays to, or without one what the collision gives."""
        return [each for each in self.nodes if parent_of(each) == path]

    def legs(self, *kinds: str, under: str = "") -> list[str]:
        """Of these kinds, or of any."""
        inside = [path for path in self.nodes if not under or f"{path}.".startswith(f"{under}.")]
        return [path for path in inside if self.nodes[path] in (kinds or LEGS)]

    def kinds(self, path: str) -> list[Any]:
        """Of the legs under a node."""
        return [self.nodes[leg] for leg in self.legs(under=path)]

    @property
    def quarks(self) -> list[str]:
        """Every array over an assignment's jets has this order. A gluon counts as a light one."""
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
        """Pairs of neighbours of one kind and one parent. An assignment stands for both orders."""
        keys = [(parent_of(quark), self.nodes[quark]) for quark in self.quarks]
        found: list[tuple[int, int]] = []
        for i in range(len(keys) - 1):
            if keys[i] == keys[i + 1] and (i - 1, i) not in found:
                found.append((i, i + 1))
        return found

    @property
    def has_both_charges(self) -> bool:
        """Whether the first lepton may be negative. Of two in like decays, it is the positive."""
        paths = [p for p in self.children() if self.legs("lepton", under=p)]
        decays = [(sorted(self.kinds(path)), self.resonances[path].mass) for path in paths]
        return len(decays) < 2 or decays[0] != decays[1]

    @cached_property
    def is_top_pair(self) -> bool:
        """Whether it is declared as the shipped ones are, so that what they learned holds."""
        kinds = [self.kinds(path) for path in self.children()]
        bosons = [each.mass for path, each in self.resonances.items() if parent_of(path)]
        return (
            kinds in ([_LEPTONIC_TOP, _HADRONIC_TOP], [_LEPTONIC_TOP] * 2)
            and self.tops == self.children()
            and all(
                m == "w_mass" or (m != "mt" and abs(float(m) - Physics.w_mass) < 1) for m in bosons
            )
        )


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
