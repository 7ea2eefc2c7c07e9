"""Which particles a subprocess has. MadGraph says so only in the comments of its matrix.f."""

import re
from collections.abc import Iterator, Mapping
from itertools import takewhile
from typing import NamedTuple

from jaxme.errors import InputError

_QUARKS = {"d": 1, "u": 2, "s": 3, "c": 4, "b": 5, "t": 6}
_LEPTONS = {"e-": 11, "ve": 12, "mu-": 13, "vm": 14, "ta-": 15, "vt": 16}
_BOSONS = {"g": 21, "a": 22, "z": 23, "w+": 24, "h": 25}
_LINE = re.compile(r"C +(?:Process: |\*( +)Decay: )(.*)")


class Particle(NamedTuple):
    pdg: int
    daughters: tuple["Particle", ...] = ()

    def legs(self) -> list[int]:
        return [code for each in self.daughters for code in each.legs()] or [self.pdg]


class Flavours(NamedTuple):
    """One process of those that share a matrix element."""

    incoming: tuple[int, ...]
    outgoing: tuple[Particle, ...]

    @property
    def pdg(self) -> tuple[int, ...]:
        """In the order of the matrix element's momenta."""
        return *self.incoming, *(code for each in self.outgoing for code in each.legs())


def _code(name: str, others: Mapping[str, int]) -> int:
    if "{" in name:
        raise InputError(f"{name} is polarised, and only sums over all helicities are understood")
    known = _QUARKS | _LEPTONS | _BOSONS | dict(others)
    if name in known:
        return known[name]
    opposite = name[:-1] if name.endswith("~") else name.translate(str.maketrans("+-", "-+"))
    if opposite not in known:
        raise InputError(f"the particle {name} is not known: the card has no block QNUMBERS for it")
    return -known[opposite]


def name_of(code: int, others: Mapping[str, int]) -> str:
    """The inverse of ``_code``."""
    names = {number: name for name, number in (_QUARKS | _LEPTONS | _BOSONS | dict(others)).items()}
    if code in names:
        return names[code]
    name = names[-code]
    return name.translate(str.maketrans("+-", "-+")) if name[-1] in "+-" else f"{name}~"


def _sides(text: str, others: Mapping[str, int]) -> tuple[list[int], list[int]]:
    """Of "g g > h > e+ e- / z QED<=2 @1", without what lies between and what follows them."""
    words = list(takewhile(lambda word: not re.search(r"[=<^@$/\[]|.>", word), text.split()))
    arrows = [place for place, word in enumerate(words) if word == ">"]
    if not arrows or not 0 < arrows[0] <= arrows[-1] < len(words) - 1:
        raise InputError(f"the process {text!r} is not understood")
    first, last = words[: arrows[0]], words[arrows[-1] + 1 :]
    return [_code(each, others) for each in first], [_code(each, others) for each in last]


def _lines(text: str) -> list[tuple[int, str]]:
    """Each process and decay in the first list of them, with its depth. Long ones are wrapped."""
    found: list[tuple[int, str]] = []
    for line in text.splitlines():
        if match := _LINE.match(line):
            found.append((len(match[1] or ""), match[2]))
        elif found and re.match(r"C {6}\S", line):
            found[-1] = found[-1][0], f"{found[-1][1]} {line[1:].strip()}"
        elif found:
            break
    return found


def _blocks(lines: list[tuple[int, str]]) -> Iterator[list[tuple[int, str]]]:
    """Each line of the least depth, with the deeper ones that follow it."""
    starts = [place for place, (depth, _) in enumerate(lines) if depth <= lines[0][0]]
    return (lines[a:b] for a, b in zip(starts, [*starts[1:], None], strict=False))


def _read(block: list[tuple[int, str]], others: Mapping[str, int]) -> Flavours:
    """A decay goes to the first particle of its kind that has none yet."""
    incoming, outgoing = _sides(block[0][1], others)
    decays = [_read(each, others) for each in _blocks(block[1:])]
    particles = []
    for code in outgoing:
        own = next((each for each in decays if each.incoming == (code,)), None)
        particles.append(Particle(code, own.outgoing if own else ()))
        if own:
            decays.remove(own)
    if decays:
        raise InputError(f"a decay of {decays[0].incoming[0]} has no place in {block[0][1]!r}")
    return Flavours(tuple(incoming), tuple(particles))


def flavours_in(text: str, others: Mapping[str, int]) -> list[Flavours]:
    """``others`` has the codes of the particles beyond the Standard Model, by name."""
    if not (lines := _lines(text)):
        raise InputError("no comment names its process")
    return [_read(block, others) for block in _blocks(lines)]
