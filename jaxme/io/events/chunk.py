"""What every reader hands to the selection, and the limits they share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxme.detector.raw import RawEvents
from jaxme.errors import InputError

CHUNK_EVENTS = 8192
LEPTON_JET_RADIUS = 0.4
#: The name of the further column that holds (x1, x2, id1, id2, factorisation scale in GeV)
INCOMING = "incoming partons"


@dataclass(frozen=True)
class Beams:
    """PDG codes and energies in GeV, first of the beam along +z."""

    ids: tuple[int, int]
    energies: tuple[float, float]


@dataclass(frozen=True)
class Chunk:
    """Consecutive events of one source, with what the source says about them.

    ``notes`` become warnings. ``hints`` are shown only if no event passes. ``experiment`` is
    ATLAS or CMS for their layouts. ``tag_error_fn(row, slot)`` words the refusal of a tag that
    turns out to be in use and neither 0 nor 1.
    """

    raw: RawEvents
    has_ids: bool = True
    lepton_jet_radius: float | None = None
    beams: Beams | None = None
    notes: Sequence[str] = ()
    hints: Sequence[str] = ()
    experiment: str = ""
    tag_error_fn: Callable[[int, int], InputError] | None = None
    has_weights: bool = True
    layout: str = ""


def pad(counts: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which slots are filled, and consecutive values laid out as (events, slots) among NaN."""
    filled = np.arange(counts.max(initial=1)) < counts[:, None]
    padded = np.full(filled.shape + values.shape[1:], np.nan)
    padded[filled] = values
    return filled, padded
