"""Generated samples of signal and background together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxme.density.background import generate_background
from jaxme.density.model import Model
from jaxme.density.signal.generate import generate_signal
from jaxme.detector.events import Events, concatenate
from jaxme.detector.raw import as_raw
from jaxme.detector.selection import select
from jaxme.settings.checks import require

MAX_EVENTS = 10**7


def _readable(generate_fn: Callable[[int], Events], count: int, model: Model) -> Events:
    """``count`` events that the readers' selection passes too.

    It refuses about one generated event in 5,000: a muon whose curvature was smeared to nearly
    zero, and which seems to have more energy than the collider.
    """
    spare = 2 + count // 200
    while True:
        raw = as_raw(generate_fn(count + spare))
        events = select(raw, model.config.selection, model.config.collider.energy).events
        if len(events) >= count:
            return events[:count]
        spare *= 4


def generate_mixture(
    model: Model, count: int, mt: float, kjes: float, signal_fraction: float, seed: int
) -> Events:
    """``count`` selected events in random order; the given fraction, rounded, is signal."""
    require(1 <= count <= MAX_EVENTS, "events", count, f"between 1 and {MAX_EVENTS}")
    heaviest = min(500, model.config.collider.energy / 2.2)
    require(100 <= mt <= heaviest, "mt", mt, f"between 100 and {heaviest:g} GeV")
    require(0.5 <= kjes <= 2, "kjes", kjes, "between 0.5 and 2")
    require(0 <= signal_fraction <= 1, "signal_fraction", signal_fraction, "between 0 and 1")
    signal, parts = round(count * signal_fraction), []
    if signal:
        parts.append(_readable(lambda n: generate_signal(model, n, mt, kjes, seed), signal, model))
    if count > signal:
        background = _readable(
            lambda n: generate_background(model, n, kjes, seed), count - signal, model
        )
        # Its jets come from no top decay, so they have no role, and fit-detector passes them by.
        unknown = np.full((count - signal, 4), np.nan)
        parts.append(
            replace(
                background,
                jet_role=np.zeros(unknown.shape, np.int8),
                jet_parton_energy=unknown,
                lepton_parton_energy=unknown[:, 0],
                pair_pt=unknown[:, 0],
            )
        )
    events = concatenate(parts)[np.random.default_rng([seed, 1]).permutation(count)]
    return replace(events, event=np.arange(count, dtype=np.int64))
