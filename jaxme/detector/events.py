"""Selected events as a record of NumPy arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from jaxme.errors import InputError

#: The lepton flavours, which are also the channels of lepton + jets
CHANNELS = ("electron", "muon")
NO_ROLE, LIGHT, B_HAD, B_LEP, B_TOP, B_ANTITOP, B_OTHER = range(7)
ROLE_NAMES = ("", "light", "b_had", "b_lep", "b_top", "b_antitop", "b")
#: The values of ``jet_flavour`` other than 0
CHARM, BOTTOM = 4, 5
#: The values of ``true_decay``
NO_TOP_PAIR, ONE_LEPTON, TWO_LEPTONS, WITH_TAU, ONLY_JETS = range(5)
DECAY_NAMES = ("no top pair", "one lepton", "two leptons", "a tau", "only jets")
#: A column whose name starts so holds a varied event weight.
VARIED_WEIGHT = "weight_"
#: What picks events from a record.
Rows = int | slice | np.ndarray | Sequence[int] | Sequence[bool]


def checked_rows(rows: Rows) -> Any:
    """The same as an index that keeps the events' axis."""
    if isinstance(rows, str):
        raise InputError(f"an index picks events, not columns. For those, write .{rows}")
    return [rows] if isinstance(rows, int | np.integer) else rows


def channel_of(*lepton_ids: np.ndarray | None) -> np.ndarray:
    """The number of muons, which is a channel's place in ``Selection.all_channels``."""
    muons = [np.abs(codes) == 13 for codes in lepton_ids if codes is not None]
    return np.array(muons).sum(axis=0, dtype=np.int32)


@dataclass(frozen=True, repr=False)
class Events:
    """Events with one lepton each, or with two, in GeV and radians.

    Jet arrays have shape (events, jets), in falling pT. An absent jet holds NaN, a false tag
    and ``NO_ROLE``. The fields from ``jet_role`` to ``pair_pt``, ``jet_source``, ``jet_flavour``,
    ``true_mt`` and ``true_decay`` are simulation truth. They and the fields between are None where
    a source has none. ``varied_weights`` is a structured array of the columns weight_NAME. Of two
    leptons, ``lepton_`` is the one of larger pT and ``lepton2_`` the other.

    Index it like an array, to get the ``Events`` of some.

    >>> events, _ = jaxme.read_events("events.parquet")
    >>> events[events.jet_btag.sum(axis=1) > 2].jet_pt.shape[1]
    4
    """

    event: np.ndarray
    weight: np.ndarray
    lepton_id: np.ndarray
    lepton_pt: np.ndarray
    lepton_eta: np.ndarray
    lepton_phi: np.ndarray
    met_pt: np.ndarray
    met_phi: np.ndarray
    jet_pt: np.ndarray
    jet_eta: np.ndarray
    jet_phi: np.ndarray
    jet_mass: np.ndarray
    jet_btag: np.ndarray
    jet_role: np.ndarray | None = None
    jet_parton_energy: np.ndarray | None = None
    lepton_parton_energy: np.ndarray | None = None
    pair_pt: np.ndarray | None = None
    run: np.ndarray | None = None
    luminosity_block: np.ndarray | None = None
    jet_source: np.ndarray | None = None
    jet_flavour: np.ndarray | None = None
    jet_tag_score: np.ndarray | None = None
    varied_weights: np.ndarray | None = None
    lepton2_id: np.ndarray | None = None
    lepton2_pt: np.ndarray | None = None
    lepton2_eta: np.ndarray | None = None
    lepton2_phi: np.ndarray | None = None
    lepton2_parton_energy: np.ndarray | None = None
    true_mt: np.ndarray | None = None
    true_decay: np.ndarray | None = None

    def __repr__(self) -> str:
        truth = "" if self.jet_role is None else ", with truth"
        kind = "" if self.lepton2_id is None else " dilepton"
        return f"<Events: {len(self)}{kind} events, up to {self.jet_pt.shape[1]} jets{truth}>"

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, rows: Rows) -> "Events":
        """The events picked by a slice, a mask, an index or an array of indices."""
        picked = checked_rows(rows)
        return Events(**{k: v[picked] for k, v in vars(self).items() if v is not None})

    @property
    def channel(self) -> np.ndarray:
        """Each event's number of muons."""
        return channel_of(self.lepton_id, self.lepton2_id)


def lepton_columns(events: Events, part: str) -> np.ndarray:
    """The leptons' "id", "pt", "eta", "phi" or "parton_energy", as (events, leptons)."""
    names = ["lepton"] if events.lepton2_id is None else ["lepton", "lepton2"]
    return np.column_stack([getattr(events, f"{name}_{part}") for name in names])


def lepton_fields(**parts: np.ndarray | None) -> dict[str, Any]:
    """The inverse of ``lepton_columns``, for those parts that are known."""
    return {
        f"{name}_{part}": column
        for part, values in parts.items()
        if values is not None
        for name, column in zip(("lepton", "lepton2"), values.T, strict=False)
    }


def least_jets(events: Events) -> int:
    """A top pair's quarks. Jet arrays have at least so many columns."""
    return 4 if events.lepton2_id is None else 2


def concatenate(parts: Sequence[Events]) -> Events:
    """Join events in order. An optional field survives only if every part has it."""
    width = max(part.jet_pt.shape[1] for part in parts)

    def widen(array: np.ndarray) -> np.ndarray:
        if array.ndim == 1:
            return array
        fill = np.nan if array.dtype.kind == "f" else 0
        return np.pad(array, ((0, 0), (0, width - array.shape[1])), constant_values=fill)

    columns = {
        field.name: [getattr(part, field.name) for part in parts] for field in fields(Events)
    }
    varied = [by_name(weights) for weights in columns.pop("varied_weights")]
    common = [name for name in varied[0] if all(name in each for each in varied)]
    return Events(
        **{
            name: np.concatenate([widen(array) for array in arrays])
            for name, arrays in columns.items()
            if all(array is not None for array in arrays)
        },
        varied_weights=structured({n: np.concatenate([v[n] for v in varied]) for n in common}),
    )


def structured(columns: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Columns of numbers as one array with named fields, or None if there are none."""
    if not columns:
        return None
    array = np.empty(len(next(iter(columns.values()))), [(name, float) for name in columns])
    for name, values in columns.items():
        array[name] = values
    return array


def by_name(array: np.ndarray | None) -> dict[str, np.ndarray]:
    """The inverse of ``structured``."""
    return {} if array is None else {name: array[name].copy() for name in array.dtype.names or ()}
