"""Les Houches event files. Quarks and gluons are the jets, b quarks the tagged ones.

pylhe parses each record, and ``lhe_blocks`` finds them.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

from jaxme.errors import InputError, import_extra
from jaxme.io.events.chunk import CHUNK_EVENTS, INCOMING, Beams, Chunk
from jaxme.io.events.lhe_blocks import Line, blocks
from jaxme.io.events.records import MAX_LEPTON_MASS, Record, gather
from jaxme.io.limits import MAX_PARTICLES
from jaxme.io.text import numbers, plain_numbers

_INIT = ("IDBMUP1", "IDBMUP2", "EBMUP1", "EBMUP2", "PDFGUP1", "PDFGUP2", "PDFSUP1", "PDFSUP2")
_COLUMNS = {
    "LHEInitInfo": (*_INIT, "IDWTUP", "NPRUP"),
    "LHEEventInfo": ("NUP", "IDPRUP", "XWGTUP", "SCALUP", "AQEDUP", "AQCDUP"),
    "LHEParticle": ("IDUP", "ISTUP", "MOTHUP1", "MOTHUP2", "ICOLUP1", "ICOLUP2")
    + ("px", "py", "pz", "E", "m", "VTIMUP", "SPINUP"),
}
_INFO_WORDS = len(_COLUMNS["LHEEventInfo"])
_PARTICLE_WORDS = len(_COLUMNS["LHEParticle"])
_UNDECAYED = {6: "top quarks", 24: "W bosons", 23: "Z bosons", 25: "Higgs bosons"}
_GROUPS = (
    "the events of an <eventgroup> are one correlated event and its counter-events, but each was "
    "read as an independent event. Their errors are wrong, and with them those of a fit"
)
_HEAVY_LEPTON = "an electron or muon has the mass of a jet. The PDG codes may be wrong"


def lhe_chunks(path: Path, extras: Sequence[str] = ()) -> Iterator[Chunk]:
    """The events of an LHE file, with its beams.

    Each of ``extras`` is the id of a <wgt>, "weights" for the list in <weights>, or ``INCOMING``.
    """
    reader = _Reader(path, extras)
    records = reader.records()
    while part := list(islice(records, CHUNK_EVENTS)):
        hints = [
            f"{path} has undecayed {name}, so its events lack their leptons and jets. "
            "Decay them first, in the generator or with MadSpin."
            for code, name in _UNDECAYED.items()
            if reader.ignored[code]
        ]
        codes = ", ".join(map(str, sorted(reader.ignored)[:20]))
        notes = [f"{path}: final particles with PDG codes {codes} were ignored"] if codes else []
        notes += [f"{path}: {doubt}" for doubt in reader.doubts]
        yield Chunk(gather(part), False, None, reader.beams, notes, hints)


def _one_line_each(lines: list[Line]) -> list[Line]:
    """An event's header and particles on a line each, wherever the file broke its lines.

    They are regrouped only if the count of numbers is the one that NUP announces.
    """
    first = lines[0][1].split()
    if len(first) == _INFO_WORDS and first[0] == str(len(lines) - 1):
        return lines
    words = [(number, word) for number, text in lines for word in text.split()]
    particles, spare = divmod(len(words) - _INFO_WORDS, _PARTICLE_WORDS)
    if spare or first[0] != str(particles):
        return lines
    borders = [0, *range(_INFO_WORDS, len(words) + 1, _PARTICLE_WORDS)]
    return [
        (words[start][0], " ".join(word for _, word in words[start:stop]))
        for start, stop in pairwise(borders)
    ]


class _Reader:
    def __init__(self, path: Path, extras: Sequence[str]) -> None:
        self.path = path
        self.extras = extras
        self.pylhe = import_extra("pylhe", "lhe", f"Reading the LHE file {path}")
        self.beams: Beams | None = None
        self.ignored: Counter[int] = Counter()
        self.doubts: dict[str, None] = {}

    def records(self) -> Iterator[Record]:
        for tag, start, lines, grouped, weights in blocks(self.path):
            if not lines:
                raise InputError(f"{self.path}, line {start}: the <{tag}> block is empty")
            if tag == "init":
                self.set_beams(lines)
                continue
            if self.beams is None:
                raise InputError(f"{self.path}, line {start}: an event comes before any <init>")
            if grouped:
                self.doubts[_GROUPS] = None
            record = self.event(_one_line_each(lines))
            for name in self.extras:
                if name != INCOMING:
                    record.extras[name] = self.weights(name, weights, start)
            yield record

    def weights(self, name: str, texts: dict[str, str], line: int) -> list[float]:
        where = f"{self.path}, line {line}"
        if name not in texts:
            known = ", ".join(texts)[:200] or "none"
            raise InputError(f"{where}: the event has no weight {name!r}. Its weights: {known}")
        try:
            return [float(word) for word in plain_numbers(texts[name]).split()]
        except ValueError:
            raise InputError(f"{where}: the weight {name!r} is not a number") from None

    def incoming(self, particles: list[Any], scale: float, where: str) -> list[float]:
        """The order of ``INCOMING``, with the proton first."""
        assert self.beams is not None
        pair = sorted((each for each in particles if each.status == -1), key=lambda p: -p.pz)
        if len(pair) != 2:
            raise InputError(f"{where}: {len(pair)} incoming particles in place of two")
        beams = [(p.e / energy, p.id) for p, energy in zip(pair, self.beams.energies, strict=True)]
        first, second = beams[::-1] if self.beams.ids == (-2212, 2212) else beams
        return [first[0], second[0], first[1], second[1], scale]

    def set_beams(self, lines: list[Line]) -> None:
        start = lines[0][0]
        init = self.parse("LHEInitInfo", (start, " ".join(text for _, text in lines)))
        beams = Beams((init.beamA, init.beamB), (init.energyA, init.energyB))
        if self.beams not in (None, beams):
            raise InputError(f"{self.path}, line {start}: the beams change. Split the file.")
        self.beams = beams

    def parse(self, kind: str, line: Line) -> Any:
        number, text = line
        parse_fn = getattr(self.pylhe, kind).fromstring
        try:
            return parse_fn(text)
        except (ValueError, IndexError, OverflowError):
            where = f"{self.path}, line {number}"
            numbers(where, text, _COLUMNS[kind])
        try:
            return parse_fn(plain_numbers(text))
        except (ValueError, OverflowError) as error:
            raise InputError(f"{where}: {error}") from error

    def event(self, lines: list[Line]) -> Record:
        info, where = self.parse("LHEEventInfo", lines[0]), f"{self.path}, line {lines[0][0]}"
        if info.nparticles > MAX_PARTICLES:
            raise InputError(f"{where}, column NUP: above the limit of {MAX_PARTICLES} particles")
        # Generators may add lines of their own after the particles.
        rows = lines[1 : 1 + max(info.nparticles, 0)]
        surplus = lines[1 + len(rows) :]
        if len(rows) != info.nparticles or (
            surplus and len(surplus[0][1].split()) == _PARTICLE_WORDS
        ):
            raise InputError(
                f"{where}, column NUP: {info.nparticles} particles are announced, but "
                f"{len(lines) - 1} lines follow. The file is corrupt."
            )
        record, missing = Record(weight=info.weight), 0j
        particles = [self.parse("LHEParticle", row) for row in rows]
        if INCOMING in self.extras:
            record.extras[INCOMING] = self.incoming(particles, info.scale, where)
        for particle in particles:
            if particle.status == 1 and abs(particle.id) in (12, 14, 16):
                missing += complex(particle.px, particle.py)
            elif particle.status == 1:
                self.add(record, particle)
        record.met = (
            math.hypot(missing.real, missing.imag),
            math.atan2(missing.imag, missing.real),
        )
        record.check_size(where)
        return record

    def add(self, record: Record, particle: Any) -> None:
        code, pt = abs(particle.id), math.hypot(particle.px, particle.py)
        if code not in (1, 2, 3, 4, 5, 21, 11, 13):
            self.ignored[code] += 1
        elif pt != 0 or particle.pz == 0:  # A particle along the beam fails every cut.
            eta = math.asinh(particle.pz / pt) if pt else 0.0
            direction = (pt, eta, math.atan2(particle.py, particle.px))
            if code in (11, 13):
                record.leptons.append((*direction, particle.id))
                if particle.m > MAX_LEPTON_MASS:
                    self.doubts[_HEAVY_LEPTON] = None
            else:
                record.jets.append((*direction, particle.m, code == 5))
