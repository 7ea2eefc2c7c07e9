"""From weighted trials to independent events of equal weight."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events, lepton_fields
from jaxme.detector.raw import wrap
from jaxme.detector.repeats import repeated
from jaxme.detector.showers.masses import mass_from
from jaxme.errors import InputError
from jaxme.settings import Config

#: So many batches are always tried.
_LEAST_BATCHES = 100


class Trials(NamedTuple):
    """Weighted events, and for each a uniform number to unweight it with."""

    weight: np.ndarray  # it may have a second axis
    luck: np.ndarray
    columns: dict[str, np.ndarray]  # those of ``Observed`` and "charge", each (events, parts)

    def take(self, rows: np.ndarray) -> "Trials":
        return jax.tree.map(lambda array: array[rows], self)


def join_trials(parts: Iterable[Trials]) -> Trials:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)


def stacked(columns: Mapping[str, Sequence[Any]], size: int) -> dict[str, Array]:
    """In a kernel: as (events, parts), at the first of any flavours and scales."""

    def first(part: Any) -> Array:
        return (part + jnp.zeros(size)).reshape(-1, size)[0]

    return {
        name: jnp.stack(list(map(first, parts)), axis=1) if parts else jnp.zeros((size, 0))
        for name, parts in columns.items()
    }


def uniform_numbers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """In float32, and strictly between 0 and 1."""
    return ((rng.integers(2**23, size=shape, dtype=np.int32) + 0.5) * 2.0**-23).astype(np.float32)


def as_events(config: Config, columns: Mapping[str, np.ndarray]) -> Events:
    """With the leptons and the jets in falling pT."""
    c = {name: values.astype(float) for name, values in columns.items()}
    signs = c["charge"] * np.array([-1, 1])[: c["lepton_pt"].shape[1]]
    c["lepton_id"] = (signs * (11 + 2 * c["lepton_flavour"])).astype(np.int64)
    leptons = {
        part: np.take_along_axis(c[f"lepton_{part}"], np.argsort(-c["lepton_pt"]), axis=1)
        for part in ("id", "pt", "eta", "phi", "parton_energy")
        if f"lepton_{part}" in c
    }
    present = c["jet_present"] > 0
    order = np.argsort(np.where(present, -c["jet_pt"], np.inf))[:, : config.selection.max_jets]

    def jets(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values for the quarks alone are filled up."""
        spare = (0, 0), (0, present.shape[1] - values.shape[1])
        values = np.where(present, np.pad(values, spare, constant_values=fill), fill)
        absent = (0, 0), (0, max(config.selection.pair_quarks - order.shape[1], 0))
        return np.pad(np.take_along_axis(values, order, axis=1), absent, constant_values=fill)

    mass = 0 * c["jet_pt"]
    if "jet_log_mass" in c and config.detector.showers.masses:
        mass = mass_from(c["jet_log_mass"], c["jet_pt"])
    codes = [name for name in ("jet_role", "jet_source", "jet_flavour") if name in c]
    truth: dict[str, Any] = {name: jets(c[name], 0).astype(np.int8) for name in codes}
    return Events(
        event=np.arange(len(order)),
        weight=np.ones(len(order)),
        **lepton_fields(**leptons),
        met_pt=np.hypot(*c["met"].T),
        met_phi=np.arctan2(c["met"][:, 1], c["met"][:, 0]),
        jet_pt=jets(c["jet_pt"]),
        jet_eta=jets(c["jet_eta"]),
        jet_phi=jets(wrap(c["jet_phi"])),
        jet_mass=jets(mass),
        jet_btag=jets(c["jet_tagged"], 0) > 0,
        jet_parton_energy=jets(c["jet_parton_energy"]) if "jet_parton_energy" in c else None,
        pair_pt=np.hypot(*c["pair"].T) if "pair" in c else None,
        **truth,
    )


def unit_weight(weights: np.ndarray, excess: float) -> float:
    """The smallest weight above which no more than ``excess`` lies, in all."""
    if not excess:
        return float(weights.max(initial=0))
    falling = np.sort(weights.astype(float))[::-1]
    return float(((np.cumsum(falling) - excess) / np.arange(1, len(falling) + 1)).max(initial=0))


def unweighted(
    config: Config,
    batches: Iterator[Trials],
    count: int,
    patience: float,
    what: str,
    repeated_share: float = 0.0,
) -> Events:
    """Keep each trial weight / unit times on average, with ``patience`` batches for each event.

    The unit is the largest weight so far, or so low that a ``repeated_share`` of the events are
    copies. When it rises, the trials already accepted are judged again, so no weight is clipped.
    """
    kept: list[Trials] = []
    total = unit = 0.0
    weight = luck = np.zeros(0)
    for number, trials in enumerate(islice(batches, _LEAST_BATCHES + int(count * patience)), 1):
        total += trials.weight.sum(dtype=float)
        unit = max(unit, unit_weight(np.append(weight, trials.weight), repeated_share * total))
        kept.append(trials.take(trials.weight > unit * trials.luck))
        weight, luck = np.append(weight, kept[-1].weight), np.append(luck, kept[-1].luck)
        rows = np.repeat(np.arange(len(weight)), np.ceil(weight / unit - luck).astype(int))
        if len(rows) >= count or (number >= _LEAST_BATCHES and not total):
            break
    if len(rows) < count:
        raise InputError(f"almost no event of {what} passes this selection; loosen [selection]")
    if not repeated_share:
        return as_events(config, join_trials(kept).take(rows[:count]).columns)
    rng = np.random.default_rng(int(luck[0] * 2**53))
    rows = rng.permutation(rows)[:count]
    events = as_events(config, join_trials(kept).take(rows).columns)
    return _turned(events, repeated(rows) * rng.uniform(-np.pi, np.pi, count))


def _turned(events: Events, angle: np.ndarray) -> Events:
    """About the beam, under which the model is symmetric.

    A copy so gets its own integration points, and is not taken for a file that was named twice.
    """
    angles = {k: v for k, v in vars(events).items() if k.endswith("_phi") and v is not None}
    return replace(events, **{name: wrap((phi.T + angle).T) for name, phi in angles.items()})
