"""From the decays that a process names to a ``Chain``, and from its particles to the legs."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple

from jaxme.chains.tree import Chain, Resonance
from jaxme.errors import InputError
from jaxme.io.madgraph.amplitudes import Places
from jaxme.io.madgraph.particles import Flavours, Particle, name_of

TOP, W, GLUON = 6, 24, 21
_KINDS = {
    **dict.fromkeys((1, 2, 3, 4, GLUON), "light"),
    **dict.fromkeys((11, 13), "lepton"),
    **dict.fromkeys((12, 14, 16), "neutrino"),
    5: "b",
}
_NAMES = {TOP: "top", 23: "z", W: "w", 25: "higgs"}


class Node(NamedTuple):
    """A particle with all that it decays to."""

    pdg: int
    places: Places
    daughters: tuple["Node", ...] = ()
    is_written: bool = True  # in the process, so that all its diagrams have it

    def below(self) -> Iterator["Node"]:
        yield self
        for each in self.daughters:
            yield from each.below()

    @property
    def kinds(self) -> list[str]:
        return [_KINDS[abs(each.pdg)] for each in self.below() if not each.daughters]

    @property
    def charge(self) -> int:
        """Of its leptons."""
        return sum(-1 if n.pdg > 0 else 1 for n in self.below() if abs(n.pdg) in (11, 13))


def _order(node: Node) -> tuple[Any, ...]:
    """Decays with a lepton, other decays, and then legs. In a top, the b comes before its W."""
    kinds = node.kinds
    down_first = abs(node.pdg) % 2 == 0 and not node.daughters
    return (
        "lepton" not in kinds,
        -len(kinds),
        sorted(kinds),
        down_first,
        abs(node.pdg),
        -node.charge,
    )


def _with_w(nodes: list[Node], resonant: Collection[Places], in_decay: bool) -> list[Node]:
    """In t > b e+ ve, or in p p > e+ ve j j, the W is not written."""
    legs = [each for each in nodes if not each.daughters]
    for one in legs:
        for other in legs:
            both, pair = one.places | other.places, one.kinds + other.kinds
            is_w = pair == ["lepton", "neutrino"] or (in_decay and pair == ["light", "light"])
            if is_w and len(nodes) > 2 and len(both) == 2 and both in resonant:
                w = Node(W, both, tuple(sorted((one, other), key=_order)), is_written=False)
                return _with_w([w, *(n for n in nodes if n.places - both)], resonant, in_decay)
    return nodes


def nodes_of(
    flavours: Flavours, resonant: Collection[Places], names: Mapping[str, int]
) -> list[Node]:
    """What the collision gives, in an order that like processes share.

    ``resonant`` are the propagators that have a mass, and ``names`` the model's own particles.
    """
    places = count(2)

    def node(particle: Particle) -> Node:
        if not particle.daughters and abs(particle.pdg) not in _KINDS:
            raise InputError(
                f"no change of variables covers its leg {name_of(particle.pdg, names)}. A leg must "
                "be a quark, a gluon, an electron, a muon or a neutrino, so write every decay"
            )
        if not particle.daughters:
            return Node(particle.pdg, frozenset({next(places)}))
        daughters = _with_w(list(map(node, particle.daughters)), resonant, True)
        daughters.sort(key=lambda each: (bool(each.daughters), _order(each)))
        return Node(
            particle.pdg, frozenset().union(*(n.places for n in daughters)), tuple(daughters)
        )

    if len(flavours.incoming) != 2:
        raise InputError("it is a decay, and no collision")
    for code in flavours.incoming:
        if _KINDS.get(abs(code)) not in ("light", "b"):
            raise InputError(f"the beams have no density of its incoming {name_of(code, names)}")
    return sorted(_with_w(list(map(node, flavours.outgoing)), resonant, False), key=_order)


def _names(nodes: Sequence[Node], parent: int) -> list[str]:
    """Those of the shipped top pairs, where they apply. What repeats is numbered."""
    names = []
    for node in nodes:
        name = _NAMES.get(abs(node.pdg), f"particle_{abs(node.pdg)}")
        if not node.daughters:
            name = node.kinds[0]
        elif not parent and abs(node.pdg) in (TOP, W):
            name += "_lep" if "lepton" in node.kinds else "_had"
        names.append(name)
    pairs = {"top_lep": ["top", "antitop"], "w_lep": ["w_plus", "w_minus"]}
    pairs |= {"light": ["down", "up"]} if parent == W else {}
    counts, seen = Counter(names), Counter[str]()
    for place, name in enumerate(names):
        if counts[name] > 1:
            is_pair = counts[name] == 2 and name in pairs
            names[place] = pairs[name][seen[name]] if is_pair else f"{name}_{seen[name] + 1}"
        seen[name] += 1
    return names


def branches_of(
    nodes: Sequence[Node], resonance_fn: Callable[[Node, Any], Resonance], parent: int = 0
) -> dict[str, Resonance | str]:
    """``resonance_fn`` takes a node, and what it decays into."""
    found: dict[str, Resonance | str] = {}
    for name, node in zip(_names(nodes, parent), nodes, strict=True):
        into = branches_of(node.daughters, resonance_fn, abs(node.pdg))
        found[name] = resonance_fn(node, into) if into else node.kinds[0]
    return found


def matched(
    chain: Chain, nodes: Sequence[Node], mass_fn: Callable[[Any], float], under: str = ""
) -> dict[str, Node] | None:
    """The node for each path, or None if the trees differ.

    Of like decays, the lighter goes to the lighter. ``mass_fn`` takes a node or a ``Resonance``.
    """
    paths = chain.children(under)
    found: dict[str, Node] = {}

    def of_path(path: str) -> tuple[list[str], float]:
        node = chain.nodes[path]
        return sorted(chain.kinds(path)), 0 if isinstance(node, str) else round(mass_fn(node))

    def of_node(node: Node) -> tuple[list[str], float]:
        return sorted(node.kinds), round(mass_fn(node)) if node.daughters else 0

    if sorted(of_path(path)[0] for path in paths) != sorted(of_node(n)[0] for n in nodes):
        return None
    for path, node in zip(sorted(paths, key=of_path), sorted(nodes, key=of_node), strict=True):
        inner = matched(chain, node.daughters, mass_fn, path)
        if inner is None:
            return None
        found |= {path: node} | inner
    return found


def text_of_process(flavours: Flavours, names: Mapping[str, int]) -> str:
    """As in "u b > d t(b w+(e+ ve))"."""

    def text(particle: Particle) -> str:
        inner = " ".join(map(text, particle.daughters))
        return name_of(particle.pdg, names) + f"({inner})" * bool(inner)

    incoming = " ".join(name_of(code, names) for code in flavours.incoming)
    return f"{incoming} > {' '.join(map(text, flavours.outgoing))}"
