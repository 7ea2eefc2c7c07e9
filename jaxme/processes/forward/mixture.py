"""Generated samples of several processes together."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxme.checks import require_type
from jaxme.detector.events import Events, concatenate
from jaxme.detector.model import Model
from jaxme.detector.raw import as_raw
from jaxme.detector.responses import response_of
from jaxme.detector.selection import select
from jaxme.detector.showers.fsr import mass_scale
from jaxme.detector.showers.masses import draw_generic
from jaxme.detector.showers.tags import with_scores
from jaxme.errors import InputError
from jaxme.processes.production import Production

MAX_EVENTS = 10**7
# Asking again for four times the spare events, this often, covers a generator that loses 90%.
_ATTEMPTS = 7


def _readable(
    process: Production, model: Model, count: int, mt: float, kjes: float, seed: int
) -> Events:
    """``count`` events that the readers' selection passes too.

    It refuses about one top pair in 5,000: a muon whose curvature was smeared to nearly zero, and
    which seems to have more energy than the collider.
    """
    for attempt in range(_ATTEMPTS):
        drawn = process.generate(model, count + (2 + count // 200) * 4**attempt, mt, kjes, seed)
        require_type(f"what {process.name!r} generates", drawn, Events, "jaxme.Events")
        events = select(as_raw(drawn), model.config.selection, model.config.collider.energy).events
        if len(events) >= count:
            return events[:count]
    raise InputError(f"almost none of the events that {process.name!r} generates is selected")


def _with_truth(events: Events, showered: bool) -> Events:
    """Jets from no top decay have no role, so that fit-detector passes them by."""
    unknown = np.full(events.jet_pt.shape, np.nan)
    blanks = {
        "jet_role": np.zeros(unknown.shape, np.int8),
        "jet_parton_energy": unknown,
        "lepton_parton_energy": unknown[:, 0],
        "pair_pt": unknown[:, 0],
    }
    if events.lepton2_id is not None:
        blanks["lepton2_parton_energy"] = unknown[:, 0]
    if showered:
        blanks["jet_source"] = blanks["jet_flavour"] = blanks["jet_role"]
    return replace(events, **{k: v for k, v in blanks.items() if getattr(events, k) is None})


def generate_mixture(
    model: Model,
    count: int,
    fractions: Mapping[Production, float],
    mt: float,
    kjes: float,
    seed: int,
) -> Events:
    """``count`` selected events in random order, with each process's fraction, rounded."""
    ends = [round(count * total) for total in np.cumsum(list(fractions.values())).tolist()]
    showered = response_of(model.config).whole_event
    parts = [
        _with_truth(_readable(process, model, int(number), mt, kjes, seed), showered)
        for process, number in zip(fractions, np.diff(ends, prepend=0), strict=True)
        if number
    ]
    events = concatenate(parts)[np.random.default_rng([seed, 1]).permutation(count)]
    events = with_scores(events, model.config, np.random.default_rng([seed, 2]))
    if (showers := model.config.detector.showers).reads_masses:
        rng, leading = np.random.default_rng([seed, 3]), model.config.selection.least_jets
        generic = draw_generic(showers, events.jet_pt, leading, rng)
        masses = np.where(events.jet_mass > 0, events.jet_mass, generic)
        events = replace(events, jet_mass=masses * mass_scale(model.config, model.values, np))
    true_mt = np.full(count, mt) if next(iter(fractions.values())) else None
    return replace(events, event=np.arange(count, dtype=np.int64), true_mt=true_mt)
