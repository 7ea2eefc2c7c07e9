"""The distinct squares of a folder's processes, each with the initial states that share it.

Each process counts with both orders of the beams. Most of them repeat another's square, for other
flavours, for the other order of the beams, or as its CP image. Random points show which.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxme.chains.tree import Chain
from jaxme.errors import InputError
from jaxme.io.madgraph.amplitudes import SAMPLES, Amplitude, Places, random_momenta
from jaxme.io.madgraph.processes import Process
from jaxme.io.madgraph.trees import GLUON
from jaxme.physics.vectors import FourVector
from jaxme.processes.luminosity import InitialStates

#: In GeV, of the random momenta
_SIZE = 90.0


class Term(NamedTuple):
    amplitude: Amplitude
    legs: tuple[str, ...]  # the chain's, in the order of the amplitude's particles
    resonances: Mapping[str, Places]
    y_sign: int  # on the momenta. With -1 it is a mirror image,
    z_sign: int  # and with both the beams change places.

    def outgoing(self, momenta: Mapping[str, FourVector]) -> list[FourVector]:
        vectors = (momenta[leg] for leg in self.legs)
        return [p._replace(y=self.y_sign * p.y, z=self.z_sign * p.z) for p in vectors]


class Terms(NamedTuple):
    by_name: dict[str, Term]
    states: InitialStates
    mirrors: bool  # whether they take an event with a negative lepton with y turned to -y
    notes: list[str]


def _term(process: Process, chain: Chain, mirrored: bool, swapped: bool) -> Term:
    legs = sorted(chain.legs(), key=lambda leg: min(process.nodes[leg].places))
    resonances = {path: process.nodes[path].places for path in chain.resonances}
    signs = -1 if mirrored != swapped else 1, -1 if swapped else 1
    return Term(process.source.amplitude, tuple(legs), resonances, *signs)


def values_of_term(term: Term, chain: Chain, variables: Mapping[str, Any]) -> np.ndarray:
    """At fixed random points, summed over the orders of the twins."""
    points = dict(zip(chain.legs(), random_momenta([0] * len(chain.legs()), _SIZE), strict=True))
    total = np.zeros(SAMPLES)
    for swaps in product((False, True), repeat=len(chain.twins)):
        momenta = dict(points)
        for is_swapped, (i, j) in zip(swaps, chain.twins, strict=True):
            one, other = chain.quarks[i], chain.quarks[j]
            momenta |= {one: points[other], other: points[one]} if is_swapped else {}
        total += term.amplitude.on_host(term.outgoing(momenta), variables)
    return total


class _Distinct:
    """The terms so far."""

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self.terms: list[Term] = []
        self._values: list[np.ndarray] = []
        self._numbers: dict[Any, int] = {}

    def number(self, term: Term, process: Process) -> int:
        key = term.amplitude, term.legs, term.y_sign, term.z_sign
        if key not in self._numbers:
            source = process.source
            variables = source.card.at_random(source.recorded.variables, SAMPLES)
            values = values_of_term(term, self.chain, variables)
            same = [np.allclose(values, each, rtol=1e-8, atol=0) for each in self._values]
            if not any(same):
                self.terms.append(term)
                self._values.append(values)
            self._numbers[key] = [*same, True].index(True)
        return self._numbers[key]


def terms_of(processes: Sequence[Process], chain: Chain) -> Terms:
    """A folder with one charge of the lepton gives the other its own square, by CPT."""
    leptons, distinct, notes = chain.legs("lepton"), _Distinct(chain), []
    if any(abs(sum(each.nodes[leg].charge for leg in leptons)) > 1 for each in processes):
        raise InputError("its two leptons have one sign, and the selection needs opposite ones")
    charges = sorted({each.nodes[leptons[0]].charge for each in processes}, reverse=True)
    listed = {(each.flavours.incoming, each.flavours.outgoing) for each in processes}
    #: By charge and by the leptons' flavours: each term's number, with a pair of partons
    found: dict[int, dict[Any, list[Any]]] = {charge: defaultdict(list) for charge in charges}
    for process in sorted(processes, key=lambda each: -each.nodes[leptons[0]].charge):
        charge, (incoming, outgoing) = process.nodes[leptons[0]].charge, process.flavours
        flavours = tuple(abs(process.nodes[leg].pdg) for leg in leptons)
        for swapped in (False, True)[: 1 + ((incoming[::-1], outgoing) not in listed)]:
            term = _term(process, chain, charge < 0 and len(charges) > 1, swapped)
            pair = tuple(0 if code == GLUON else code for code in incoming[:: term.z_sign])
            found[charge][flavours].append((distinct.number(term, process), pair))

    entries = {}
    for charge, by_flavours in found.items():
        entries[charge], *others = map(sorted, by_flavours.values())
        if any(each != entries[charge] for each in others):
            raise InputError("its electrons and muons differ. Generate it for one of them alone")
    if len(charges) == 1 and chain.has_both_charges:
        entries[-charges[0]] = [(n, (-a, -b)) for n, (a, b) in entries[charges[0]]]
        notes.append("it has one charge of the lepton, so the other gets the conjugate process")

    by_charge = [sorted(entries[charge]) for charge in sorted(entries, reverse=True)]
    by_charge = by_charge[:1] if by_charge[0] == by_charge[-1] else by_charge
    names = {f"term {number}": term for number, term in enumerate(distinct.terms)}
    states = tuple(
        (name, tuple(tuple(pair for n, pair in own if n == number) for own in by_charge))
        for number, name in enumerate(names)
    )
    return Terms(names, states, len(charges) > 1, notes)
