"""Varied jets without a new integral: each varied event is a small step from a reference.

The reference is the nominal event with the jets that pass *after* the variation, and with the same
ones leading. For most events that is the nominal event itself. One that migrates across a cut gets
a reference of its own, which every variation that moves it the same way shares. A jet that was
below the cut is put on it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxme.analysis.objects import with_jets
from jaxme.analysis.pools import Part, Pool, Selected, join, selection_of
from jaxme.detector.events import Events, concatenate
from jaxme.detector.raw import RawEvents, with_jets_times, wrap
from jaxme.processes.jet_response import Exponents
from jaxme.settings import Config

# These travel among the events' extras, under names that no column is asked for by.
_SHIFTED, _SMEARED = "\0shifted", "\0smeared"


class Steps(NamedTuple):
    """Varied events, and how they are reached."""

    varied: Selected
    references: Events
    exponents: Exponents  # from each reference's jets to the varied ones


def steps(pool: Pool, config: Config, exponents_fn: Callable[[RawEvents], Exponents]) -> Steps:
    """The pool's selected events with their jets multiplied by exp(x)."""
    parts = [_part_steps(part, config, exponents_fn(part.raw)) for part in pool.parts]
    varied = join([selected for selected, _ in parts], fill=0)
    exponents = Exponents(varied.extras[_SHIFTED], varied.extras[_SMEARED])
    return Steps(varied, concatenate([references for _, references in parts]), exponents)


def _part_steps(part: Part, config: Config, x: Exponents) -> tuple[Selected, Events]:
    raw = part.raw
    varied, rows, outcome = selection_of(part, with_jets(raw, x), config)
    events = varied.events
    present = np.isfinite(events.jet_pt)

    def of_jets(values: np.ndarray, fill: float) -> np.ndarray:
        return np.where(present, values[rows[:, None], outcome.jet_slots], fill)

    pt = of_jets(raw.jets.pt, np.nan)
    extra = np.broadcast_to(np.arange(pt.shape[1]) >= config.selection.least_jets, pt.shape)
    order = np.lexsort((events.jet_eta, np.where(present, -pt, np.inf), extra), axis=1)

    def ordered(values: np.ndarray) -> np.ndarray:
        return np.take_along_axis(values, order, axis=1)

    mass = of_jets(raw.jet_mass, np.nan)
    nominal = replace(
        events,
        jet_pt=pt,
        jet_mass=np.where(np.isfinite(mass), np.maximum(mass, 0), np.nan),
        met_pt=raw.met_pt[rows],
        met_phi=wrap(raw.met_phi[rows]),
    )
    by_jet = {k: v for k, v in vars(nominal).items() if k.startswith("jet_") and v is not None}
    nominal = replace(nominal, **{name: ordered(values) for name, values in by_jet.items()})
    lift = np.fmax(config.selection.jet_pt / nominal.jet_pt, 1)
    shifted, smeared = (ordered(of_jets(values, 0)) for values in x)
    is_smeared = smeared != 0
    extras = {
        **varied.extras,
        _SHIFTED: shifted - np.log(lift) * ~is_smeared,
        _SMEARED: smeared - np.log(lift) * is_smeared,
    }
    return varied._replace(extras=extras), with_jets_times(nominal, lift)
