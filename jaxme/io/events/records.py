"""Events that text formats give one at a time, gathered into arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxme.detector.raw import Objects, RawEvents
from jaxme.errors import InputError
from jaxme.io.events.chunk import pad
from jaxme.io.limits import MAX_OBJECTS

#: In GeV. A muon weighs 0.106, and rounded momenta can make that a few times more.
MAX_LEPTON_MASS = 1.5


@dataclass
class Record:
    """One event. Leptons are (pT, eta, phi, PDG code) and jets (pT, eta, phi, mass, tag)."""

    event: int = 0
    weight: float = 1.0
    met: tuple[float, float] = (0.0, 0.0)
    leptons: list[tuple[float, ...]] = field(default_factory=list)
    jets: list[tuple[float, ...]] = field(default_factory=list)
    extras: dict[str, list[float]] = field(default_factory=dict)

    def check_size(self, where: str) -> None:
        if max(len(self.jets), len(self.leptons)) > MAX_OBJECTS:
            raise InputError(f"{where}: more jets or leptons than the limit of {MAX_OBJECTS}")


def gather(records: Sequence[Record]) -> RawEvents:
    """The records as arrays."""

    def collect(lists: list[list[tuple[float, ...]]], width: int) -> tuple[Objects, np.ndarray]:
        flat = np.array([item for items in lists for item in items]).reshape(-1, width)
        present, values = pad(np.array([len(items) for items in lists]), flat)
        values = np.moveaxis(values, -1, 0)
        return Objects(present, *values[:3]), values[3:]

    def extra(name: str) -> np.ndarray:
        lists = [record.extras[name] for record in records]
        return pad(np.array([len(values) for values in lists]), np.concatenate(lists))[1]

    leptons, (codes,) = collect([record.leptons for record in records], 4)
    jets, (masses, tags) = collect([record.jets for record in records], 5)
    return RawEvents(
        event=np.array([record.event for record in records], dtype=np.int64),
        weight=np.array([record.weight for record in records]),
        leptons=leptons,
        lepton_id=codes,
        met_pt=np.array([record.met[0] for record in records]),
        met_phi=np.array([record.met[1] for record in records]),
        jets=jets,
        jet_mass=masses,
        jet_btag=tags,
        extras={name: extra(name) for name in records[0].extras} if records else {},
    )
