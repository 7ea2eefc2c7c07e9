"""Les Houches event files. Quarks and gluons are the jets, b quarks the tagged ones.

pylhe parses each record. The blocks are found here, because real headers are often not valid
XML, and because a message needs the line's number.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from jaxme.errors import InputError, import_extra
from jaxme.io.events.chunk import CHUNK_EVENTS, Beams, Chunk
from jaxme.io.events.records import Record, gather
from jaxme.io.events.text import numbered_lines, numbers, plain_numbers

MAX_PARTICLES = 10_000
_INIT = ("IDBMUP1", "IDBMUP2", "EBMUP1", "EBMUP2", "PDFGUP1", "PDFGUP2", "PDFSUP1", "PDFSUP2")
_COLUMNS = {
    "LHEInitInfo": (*_INIT, "IDWTUP", "NPRUP"),
    "LHEEventInfo": ("NUP", "IDPRUP", "XWGTUP", "SCALUP", "AQEDUP", "AQCDUP"),
    "LHEParticle": ("IDUP", "ISTUP", "MOTHUP1", "MOTHUP2", "ICOLUP1", "ICOLUP2")
    + ("px", "py", "pz", "E", "m", "VTIMUP", "SPINUP"),
}
_TAG = re.compile(r"\s*<(/?(?:event|init|LesHouchesEvents))(?:\s[^>]*)?>", re.IGNORECASE)
_UNDECAYED = {6: "top quarks", 24: "W bosons", 23: "Z bosons", 25: "Higgs bosons"}

Line = tuple[int, str]


def lhe_chunks(path: Path) -> Iterator[Chunk]:
    """The events of an LHE file, with its beams."""
    reader = _Reader(path)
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
        yield Chunk(gather(part), False, None, reader.beams, notes, hints)


class _Reader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.pylhe = import_extra("pylhe", "lhe", f"Reading the LHE file {path}")
        self.beams: Beams | None = None
        self.ignored: Counter[int] = Counter()

    def records(self) -> Iterator[Record]:
        for tag, start, lines in self.blocks():
            if not lines:
                raise InputError(f"{self.path}, line {start}: the <{tag}> block is empty")
            if tag == "init":
                init = self.parse("LHEInitInfo", lines[0])
                beams = Beams((init.beamA, init.beamB), (init.energyA, init.energyB))
                if self.beams not in (None, beams):
                    raise InputError(
                        f"{self.path}, line {start}: the beams change. Split the file."
                    )
                self.beams = beams
            elif self.beams is None:
                raise InputError(f"{self.path}, line {start}: an event comes before any <init>")
            else:
                yield self.event(lines)

    def blocks(self) -> Iterator[tuple[str, int, list[Line]]]:
        """Each <init> and <event>: its first line's number, and its data up to any inner tag."""
        block, start, closed, collecting, number = "", 0, False, False, 0
        lines: list[Line] = []
        for number, line in numbered_lines(self.path):
            if match := _TAG.match(line):
                tag, line = match[1].lower(), line[match.end() :]
                if tag == "/" + block:
                    yield block, start, lines
                    block = ""
                elif block or tag in ("/event", "/init"):
                    raise InputError(
                        f"{self.path}, line {number}: unexpected <{tag}>; it is corrupt"
                    )
                elif tag in ("event", "init"):
                    block, start, lines, collecting = tag, number, [], True
                closed = tag == "/leshouchesevents" or "</leshouchesevents" in line.lower()
            line = line.strip()
            if block and collecting and line and not line.startswith(("#", "<!--")):
                collecting = not line.startswith("<") and len(lines) <= MAX_PARTICLES
                lines += [(number, line)] * collecting
        if not closed:
            raise InputError(
                f"{self.path} is truncated: it ends at line {number} without </LesHouchesEvents>. "
                "Copy it again, or remove any unfinished event and add that line."
            )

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
        if len(rows) != info.nparticles or (surplus and len(surplus[0][1].split()) == 13):
            raise InputError(
                f"{where}, column NUP: {info.nparticles} particles are announced, but "
                f"{len(lines) - 1} lines follow. The file is corrupt."
            )
        record, missing = Record(weight=info.weight), 0j
        for particle in (self.parse("LHEParticle", row) for row in rows):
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
            else:
                record.jets.append((*direction, particle.m, code == 5))
