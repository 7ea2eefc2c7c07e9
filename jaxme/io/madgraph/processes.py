"""A folder's processes, recorded with a massless b, and the decay tree that they share."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from jaxme.chains.tree import Chain, MovingResonance, Resonance
from jaxme.errors import InputError
from jaxme.io.madgraph.amplitudes import SAMPLES, Amplitude, Places, carried_by, constants_of
from jaxme.io.madgraph.card import B_MASS, TOP_MASS, TOP_WIDTH, Card, FollowingWidth
from jaxme.io.madgraph.folder import Subprocess
from jaxme.io.madgraph.model import Model
from jaxme.io.madgraph.particles import Flavours, name_of
from jaxme.io.madgraph.recording import Recorded, record
from jaxme.io.madgraph.trees import TOP, Node, branches_of, matched, nodes_of, text_of_process
from jaxme.settings.physics import Physics

#: A boson of two quarks whose width is below this share of its mass is held on its pole.
_NARROW = 1e-3


def _shape(card: Card, recorded: Recorded, number: int, values: Any, mt: Any) -> tuple[Any, Any]:
    """(M, Gamma) of the denominator with this number."""
    variables = card.variables(recorded.variables, card.changes(values, mt))
    constant = constants_of(recorded, variables)[number]
    mass = (-constant.real) ** 0.5
    return mass, constant.imag / mass


class Source:
    """One subprocess, with what its propagators carry."""

    def __init__(self, subprocess: Subprocess, card: Card, zeros: Collection[str]) -> None:
        self.card, self.flavours = card, subprocess.flavours
        self.recorded = record(subprocess, card.model, zeros)
        nominal = card.variables(self.recorded.variables, {})
        self.carried = carried_by(self.recorded, nominal)
        self.constants = constants_of(self.recorded, nominal)
        for leg, code in zip(self.recorded.legs, self.flavours[0].pdg, strict=True):
            if leg.mass and (abs(code) < TOP or 11 <= abs(code) <= 14):
                (name, *_) = sorted(card.read_by([leg.mass]))
                raise InputError(
                    f"its leg {name_of(code, card.model.particles)} has a mass, which the "
                    f'integrals neglect. Give card={{"{name}": 0}}'
                )

    def numbers(self, places: Places) -> list[int]:
        """Of the propagators of just these particles that have a mass."""
        pairs = enumerate(zip(self.carried, self.constants, strict=True))
        return [number for number, (own, constant) in pairs if own == places and constant.real]

    def nodes(self, flavours: Flavours) -> list[Node]:
        resonant = [places for places in self.carried if self.numbers(places)]
        return nodes_of(flavours, resonant, self.card.model.particles)

    def pole(self, node: Node) -> tuple[float, float]:
        """Its nominal (M, Gamma)."""
        numbers = self.numbers(node.places)
        name = name_of(node.pdg, self.card.model.particles)
        if len(numbers) != 1 or not self.constants[numbers[0]].imag > 0:
            raise InputError(f"{name} decays, so the card must give it one mass and a width")
        mass = (-self.constants[numbers[0]].real) ** 0.5
        return mass, self.constants[numbers[0]].imag / mass

    def shape_fn(self, node: Node) -> Any:
        """That from any parameters' values and m_t."""
        return partial(_shape, self.card, self.recorded, self.numbers(node.places)[0])

    def resonance(self, node: Node, into: Mapping[str, Any]) -> Resonance:
        (mass, width), card = self.pole(node), self.card
        number, names = self.numbers(node.places)[0], self.recorded.variables
        nominal, moving = card.variables(names, {}), []
        for name in names:
            moved = constants_of(self.recorded, nominal | {name: 1.1 * nominal[name] + 0.1})
            moving += [name] * (moved[number] != self.constants[number])
        own = into, tuple(sorted(card.read_by(moving))), self.shape_fn(node)
        if abs(node.pdg) == TOP:
            follows = TOP_WIDTH in card.followers
            return MovingResonance("mt", FollowingWidth(mass, width) if follows else width, *own)
        is_held = width < _NARROW * mass and set(into.values()) <= {"light", "b"}
        return MovingResonance(mass, 0.0 if is_held else width, *own)

    def check_diagrams(self, nodes: Sequence[Node]) -> None:
        """Refuse a peak that the tree does not have, since the points would miss it."""
        decays = [each for node in nodes for each in node.below() if each.daughters]
        for places, constant in zip(self.carried, self.constants, strict=True):
            inside = [each for each in decays if each.places <= places]
            outermost = [n for n in inside if not any(n.places < m.places for m in inside)]
            least = sum(self.pole(each)[0] for each in outermost)
            if places and 0 not in places and (-constant.real) ** 0.5 > least * (1 + 1e-9):
                codes = (self.flavours[0].pdg[place] for place in sorted(places))
                legs = " ".join(name_of(code, self.card.model.particles) for code in codes)
                raise InputError(
                    f"no change of variables covers its legs {legs}, which some diagrams give from "
                    f"a resonance of {(-constant.real) ** 0.5:.4g} GeV. Write that as a decay, or "
                    "exclude those diagrams"
                )

    def is_singular(self, free: Places) -> bool:
        """Whether a massless propagator has no bound as those partons turn soft or collinear."""
        pairs = zip(self.carried, self.constants, strict=True)
        massless = [places for places, constant in pairs if places and not constant]
        everything = frozenset(range(len(self.recorded.legs)))
        sides = [side - {0, 1} for places in massless for side in (places, everything - places)]
        return any(side and side <= free for side in sides)

    @cached_property
    def amplitude(self) -> Amplitude:
        nodes = [each for node in self.nodes(self.flavours[0]) for each in node.below()]
        common = [each.places for each in nodes if each.daughters and each.is_written]
        variables = self.card.at_random(self.recorded.variables, SAMPLES)
        return Amplitude(self.recorded, self.carried, common, variables)


@dataclass(frozen=True)
class Process:
    """One list of flavours, with the node at each path of a chain."""

    source: Source
    flavours: Flavours
    nodes: dict[str, Node]

    def is_like(self, other: "Process") -> bool:
        """Whether the same resonances decay in both."""
        pairs = ((node, other.nodes[path]) for path, node in self.nodes.items() if node.daughters)
        return all((abs(a.pdg), a.is_written) == (abs(b.pdg), b.is_written) for a, b in pairs)


class Folder:
    """Its subprocesses with a massless b. ``notes`` are what the user is told."""

    def __init__(
        self,
        model: Model,
        subprocesses: Sequence[Subprocess],
        values: Mapping[str, float],
        given: Collection[str],
    ) -> None:
        outgoing = [each for one in subprocesses for each in one.flavours[0].outgoing]
        has_top = any(abs(each.pdg) == TOP and each.daughters for each in outgoing)
        self.notes, nominal = [], dict(values)
        b_mass = model.entries.get(B_MASS, "")
        if nominal.get(b_mass) and any(
            model.variables[b_mass] in s.variables for s in subprocesses
        ):
            self.notes.append(
                f"the b quark is taken as massless, and not of {b_mass} = {nominal[b_mass]:g} GeV. "
                "Its Yukawa coupling is kept"
            )
            nominal[b_mass] = 0.0
        if has_top and model.entries.get(TOP_MASS) in given:
            self.notes.append("the top's mass is the hypothesis mt, and not the card's given value")
        self.card = Card(model, nominal, given, has_top)
        masses = [name for place, name in model.entries.items() if place.startswith("mass ")]
        #: Parameters that cannot be fitted
        self.fixed = {name for name in masses if not nominal[name]}
        zeros = {model.variables[name] for name in self.fixed}
        self.fixed |= {model.entries[TOP_MASS]} if has_top else set()
        self.sources = [Source(each, self.card, zeros) for each in subprocesses]

    def branches(self) -> dict[str, Resonance | str]:
        """The tree of its first process."""
        first = self.sources[0]
        return branches_of(first.nodes(first.flavours[0]), first.resonance)

    def processes(self, chain: Chain, wanted: str) -> list[Process]:
        """They must all have this tree, which a message calls ``wanted``."""
        found: list[Process] = []
        for source in self.sources:
            for flavours in source.flavours:
                nodes = source.nodes(flavours)
                places = matched(chain, nodes, partial(self._mass, source))
                own = Process(source, flavours, places or {})
                if places is None or (found and not own.is_like(found[0])):
                    text = text_of_process(flavours, self.card.model.particles)
                    raise InputError(
                        f"{text} does not have the tree of {wanted}. The processes of a reaction "
                        "must agree in their decays, and in which quarks are b quarks"
                    )
                found.append(own)
            source.check_diagrams(nodes)
        for path in chain.resonances:
            if (path in chain.tops) != (abs(found[0].nodes[path].pdg) == TOP):
                raise InputError(f"{path} must have the mass 'mt' if it is a top, and only then")
        return found

    def _mass(self, source: Source, node: Node | Resonance) -> float:
        if isinstance(node, Node):
            return source.pole(node)[0]
        usual = {"mt": self.card.top_mass, "w_mass": Physics.w_mass}
        return usual[node.mass] if isinstance(node.mass, str) else node.mass
