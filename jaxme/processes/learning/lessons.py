"""Events and grids for training the networks that only steer an integration.

Those need no truth. So the model's events can be spoiled, as real ones are by all that it leaves
out.
"""

import math
from dataclasses import replace
from itertools import islice

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.errors import InputError
from jaxme.processes.forward.trials import weighted_trials
from jaxme.processes.forward.unweighting import as_events, join_trials
from jaxme.processes.reaction import Reaction
from jaxme.settings.integration import LIMITS, Grid

#: Of trials, for one lesson. A selection that passes few of them gets fewer events.
_MOST_BATCHES = 16


def _spoiled(events: Events, rng: np.random.Generator) -> Events:
    """A fifth each have their jets smeared, one jet replaced, or all replaced as in a background.

    A new jet has a falling spectrum. Of a background's, the first balances the event. Otherwise the
    missing momentum follows most of the change.
    """
    shape, least = events.jet_pt.shape, np.nanmin(events.jet_pt)
    kind = rng.integers(5, size=(len(events), 1))
    present = np.isfinite(events.jet_pt)
    chosen = np.arange(shape[1]) == rng.integers(present.sum(axis=1, keepdims=True))
    new = present & ((kind == 0) | ((kind == 1) & chosen))

    before = events.jet_pt * np.exp(1j * events.jet_phi)
    drawn = least * np.exp(
        rng.exponential(0.5, shape).clip(max=2.5) + 2j * np.pi * rng.random(shape)
    )
    after = np.where(new, drawn, before) * np.exp(0.15 * (kind == 2) * rng.normal(size=shape))
    noise = rng.normal(scale=8, size=(len(events), 2)) @ [1, 1j]
    after[:, 0] += (kind[:, 0] == 0) * (np.nansum(before - after, axis=1) + noise)
    met = events.met_pt * np.exp(1j * events.met_phi)
    met -= rng.uniform(0.6, 1.1, len(events)) * np.nansum(after - before, axis=1)

    pt = np.maximum(np.abs(after), least)
    jets = {
        "jet_pt": pt,
        "jet_eta": np.where(
            new, rng.uniform(-1.3, 1.3, shape) + events.jet_eta / 2, events.jet_eta
        ),
        "jet_phi": np.angle(after),
        "jet_mass": events.jet_mass * pt / events.jet_pt,
        "jet_btag": events.jet_btag,
    }
    falling = {name: np.take_along_axis(each, np.argsort(-pt), 1) for name, each in jets.items()}
    return replace(events, **falling, met_pt=np.abs(met), met_phi=np.angle(met))  # type: ignore[arg-type]


def _events(
    reaction: Reaction, model: Model, count: int, truth: tuple[float, float], seed: int
) -> Events:
    """Their weights count by a power below 1, which favours rare kinds of event."""
    rng, parts = np.random.default_rng(seed), []
    for trials in islice(weighted_trials(reaction, model, *truth, seed), _MOST_BATCHES):
        parts.append(trials)
        if sum(len(part.weight) for part in parts) >= 8 * count:
            break
    trials = join_trials(parts)
    if not len(trials.weight):
        raise InputError(
            f"too few events of {reaction.name} pass this selection to learn proposals from. "
            'Loosen [selection], or set integration.proposals = "adaptive"'
        )
    rows = np.argsort(np.log(trials.luck) / -(trials.weight**0.75))[:count]
    return _spoiled(as_events(model.config, trials.take(rows).columns), rng)


def _some_grid(grid: Grid, rng: np.random.Generator) -> Grid:
    """Most are the one given. The rest are wider, narrower or moved."""
    if rng.random() < 0.75:
        return grid
    axes = []
    for values, reach, (least, most) in zip(
        (grid.mt_values, grid.kjes_values), (0.07, 0.1), LIMITS, strict=True
    ):
        middle = (values[0] + values[-1]) / 2 * math.exp(reach * rng.uniform(-1, 1))
        half = max(middle * reach * rng.uniform(-0.7, 2.1), 1e-3)
        low, high = np.clip([middle - half, middle + half], least, most).round(4).tolist()
        axes.append((low, high, (high - low) / 2 or 1.0))
    return Grid(*axes)


def lesson(
    reaction: Reaction, model: Model, count: int, rng: np.random.Generator
) -> tuple[Model, Events]:
    """The model on some grid, and at most so many events from about that grid."""
    grid = _some_grid(model.config.grid, rng)
    masses, scales = grid.mt_values, grid.kjes_values
    truth = rng.uniform(masses[0] - 4, masses[-1] + 4), rng.uniform(scales[0], scales[-1])
    events = _events(reaction, model, count, truth, int(rng.integers(2**31)))
    return replace(model, config=replace(model.config, grid=grid)), events
