"""Events before the selection: any number of leptons and jets, in any order."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxme.detector.events import Events, lepton_columns


@dataclass(frozen=True)
class Objects:
    """Leptons or jets as (events, slots) arrays. Slots that are not ``present`` mean nothing."""

    present: np.ndarray
    pt: np.ndarray
    eta: np.ndarray
    phi: np.ndarray


@dataclass(frozen=True)
class RawEvents:
    """What a source holds, in GeV and radians, still unchecked.

    Lepton codes and tags are floats, so that they can be NaN. Every ``lepton_`` field has the shape
    of the leptons and every ``jet_`` field that of the jets.
    """

    event: np.ndarray
    weight: np.ndarray
    leptons: Objects
    lepton_id: np.ndarray
    met_pt: np.ndarray
    met_phi: np.ndarray
    jets: Objects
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
    true_mt: np.ndarray | None = None
    true_decay: np.ndarray | None = None
    #: The first of the experiment's requirements that each event fails, or ""
    failed: np.ndarray | None = None
    #: In a file that merges simulated processes: each event's own, and that one's sum of weights
    dataset: np.ndarray | None = None
    sum_of_weights: np.ndarray | None = None
    #: Further columns that were asked for, as (events, values)
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.weight)


AnyEvents = TypeVar("AnyEvents", Events, RawEvents)


def as_raw(events: Events) -> RawEvents:
    """Events in the form that the selection takes."""

    def real(array: np.ndarray) -> np.ndarray:
        return np.asarray(array, dtype=np.float64)

    lepton = [real(lepton_columns(events, part)) for part in ("pt", "eta", "phi")]
    has_truth = events.lepton_parton_energy is not None
    has_truth &= events.lepton2_id is None or events.lepton2_parton_energy is not None
    jets = [real(x) for x in (events.jet_pt, events.jet_eta, events.jet_phi)]
    return RawEvents(
        event=np.asarray(events.event),
        weight=real(events.weight),
        leptons=Objects(np.ones(lepton[0].shape, bool), *lepton),
        lepton_id=real(lepton_columns(events, "id")),
        met_pt=real(events.met_pt),
        met_phi=real(events.met_phi),
        jets=Objects(np.asarray(~np.isnan(jets).all(axis=0)), *jets),
        jet_mass=real(events.jet_mass),
        jet_btag=real(events.jet_btag),
        jet_role=events.jet_role,
        jet_parton_energy=events.jet_parton_energy,
        lepton_parton_energy=lepton_columns(events, "parton_energy") if has_truth else None,
        pair_pt=events.pair_pt,
        run=events.run,
        luminosity_block=events.luminosity_block,
        jet_source=events.jet_source,
        jet_flavour=events.jet_flavour,
        jet_tag_score=events.jet_tag_score,
        varied_weights=events.varied_weights,
        true_mt=events.true_mt,
        true_decay=events.true_decay,
    )


def wrap(phi: np.ndarray) -> np.ndarray:
    """Angles in (-pi, pi]. Those already there keep every bit."""
    inside = (phi > -np.pi) & (phi <= np.pi)
    turned = np.pi - (np.pi - phi) % (2 * np.pi)
    return np.where(inside, phi, np.where(turned == -np.pi, np.pi, turned))


def distance(eta: np.ndarray, phi: np.ndarray, eta2: np.ndarray, phi2: np.ndarray) -> np.ndarray:
    """Delta R between two directions."""
    return np.hypot(eta - eta2, wrap(phi - phi2))


def rescale_jets(raw: RawEvents, factor: float) -> RawEvents:
    """Multiply every jet's four-momentum, and take the change out of the missing momentum."""
    if factor == 1:
        return raw
    jets = raw.jets
    x, y = (
        raw.met_pt * part(raw.met_phi)
        - (factor - 1) * total(jets.pt * part(jets.phi), jets.present)
        for part in (np.cos, np.sin)
    )
    return replace(
        raw,
        jets=replace(jets, pt=jets.pt * factor),
        jet_mass=raw.jet_mass * factor,
        met_pt=np.hypot(x, y),
        met_phi=np.arctan2(y, x),
    )


def with_missing_less(events: AnyEvents, gained_pt: np.ndarray, phi: np.ndarray) -> AnyEvents:
    """Take (events, objects) gains of pT out of the missing momentum. With none, no bit changes."""
    gained = np.isfinite(gained_pt) & (gained_pt != 0)
    x, y = (
        events.met_pt * part(events.met_phi) - total(gained_pt * part(phi), gained)
        for part in (np.cos, np.sin)
    )
    changed = gained.any(axis=1)
    return replace(
        events,
        met_pt=np.where(changed, np.hypot(x, y), events.met_pt),
        met_phi=np.where(changed, np.arctan2(y, x), events.met_phi),
    )


def with_jets_times(events: Events, factors: np.ndarray) -> Events:
    """Selected events with a factor on each jet. The jets keep their places, and no cut is made."""
    scaled = replace(events, jet_pt=events.jet_pt * factors, jet_mass=events.jet_mass * factors)
    return with_missing_less(scaled, scaled.jet_pt - events.jet_pt, events.jet_phi)


def _mapped(fn: Callable[..., Any], *raws: RawEvents) -> RawEvents:
    """``fn`` of each array, with its counterparts in the other events."""

    def each(*values: Any) -> Any:
        if isinstance(values[0], Objects):
            return Objects(**each(*map(vars, values)))
        if isinstance(values[0], Mapping):
            return {name: each(*(value[name] for value in values)) for name in values[0]}
        return None if values[0] is None else fn(*values)

    return RawEvents(**each(*map(vars, raws)))


def take_rows(raw: RawEvents, rows: np.ndarray) -> RawEvents:
    """Some of the events."""
    return _mapped(lambda array: array[rows], raw)


def layout_of(raw: RawEvents) -> str:
    """Equal for events that have the same arrays, of the same widths and types."""
    return repr(_mapped(lambda array: (array.shape[1:], array.dtype), raw))


def concatenate_raw(raws: Sequence[RawEvents]) -> RawEvents:
    """They must have one layout."""
    return _mapped(lambda *arrays: np.concatenate(arrays), *raws)


def total(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Each event's sum, in rising order: neither the slots' order nor padding changes a bit."""
    return np.sort(np.where(chosen, values, 0), axis=1).cumsum(axis=1)[:, -1]
