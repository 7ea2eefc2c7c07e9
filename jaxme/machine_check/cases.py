"""What is computed, and the CPU's results that ship for it.

experiments/make_presets.py stores those results, and must do so again after any change that moves
an event's points.
"""

import json
from dataclasses import replace
from importlib import resources
from pathlib import Path

import numpy as np

from jaxme.api.calibrating import pseudo_experiments
from jaxme.api.fitting import fit
from jaxme.api.models import load_theory
from jaxme.detector.events import Events
from jaxme.io.config import load_config
from jaxme.io.events import read_events
from jaxme.io.weight_sets import open_weights
from jaxme.processes.weights import Weights

DATA = Path(str(resources.files("jaxme") / "data"))
STORED = DATA / "check"
#: One preset of each kind, and a mixture of its two processes. The LHC's differ only in numbers.
SAMPLES = {
    "tevatron": DATA / "demo.parquet",
    "tevatron-v2": DATA / "demo-v2.parquet",
    "tevatron-dilepton": STORED / "dilepton_events.parquet",
}
EVENTS = 64
#: For the signal and the background: the share of sigma_obs's points, and a leeway in its errors
_ROUGH = {
    "tevatron": ((1 / 32, 0.2), (0.1, 6.0)),
    "tevatron-v2": ((1 / 128, 0.2), (0.1, 6.0)),
    "tevatron-dilepton": ((1 / 32, 0.2), (0.05, 0.5)),
}
#: Values and their errors, as one array of shape (2, ...)
Estimate = np.ndarray


def events_of(preset: str, count: int | None = EVENTS) -> Events:
    """The first of the preset's shipped events, or all."""
    return read_events(SAMPLES[preset], load_config(preset), max_events=count)[0]


def copies(events: Events, count: int) -> tuple[Events, np.ndarray]:
    """So many copies of the events in a random order, and the row that each is a copy of."""
    rows = np.random.default_rng(0).permutation(count) % len(events)
    return replace(events[rows], event=np.arange(count)), rows


def rough_sigmas(preset: str) -> dict[str, Estimate]:
    """Each process's sigma_obs at the grid's ends and middle, from the first few of its points.

    In place of the error stands how far rounding may move it. The points of top pairs are fixed,
    and those of Z + jets are steered a little by earlier ones. W + jets are resampled, so that
    another machine may draw independent ones.
    """
    theory, found = load_theory(preset), {}
    for process, (effort, errors) in zip(theory.processes, _ROUGH[preset], strict=True):
        (sigma,), error = process.sigma_obs(theory.model, [{}], effort)
        sigma = sigma[:, ::12, ::10] if process.uses_mass else sigma[:, 0, ::10]
        found[process.name] = np.array([sigma, errors * error * sigma])
    return found


def fitted(weights: Weights) -> Estimate:
    """m_t, k and the signal fraction."""
    result = fit(weights)
    values = result.mt, result.kjes, result.signal_fraction
    return np.array([values, (result.mt_error, result.kjes_error, result.signal_fraction_error)])


def experiments(weights: Weights) -> Estimate:
    """m_t and k in each of some pseudo-experiments."""
    ensemble = pseudo_experiments(weights, size=200, experiments=64)
    return np.array([ensemble.estimates, ensemble.errors])


def stored_weights(preset: str) -> Weights:
    """The CPU's, of ``events_of``."""
    return open_weights(STORED / f"{preset}.parquet").load()


def stored_estimate(preset: str, name: str) -> Estimate:
    """The CPU's "signal" or "background" of ``rough_sigmas``, its "fit" or its "experiments"."""
    return np.array(json.loads((STORED / f"{preset}.json").read_text("utf-8"))[name])


def store(preset: str, weights: Weights) -> None:
    """Make these weights, and what follows from them here, the ones that ship."""
    weights.save(STORED / f"{preset}.parquet")
    weights = stored_weights(preset)
    found = {"fit": fitted(weights), "experiments": experiments(weights)}
    table = {name: each.tolist() for name, each in (found | rough_sigmas(preset)).items()}
    (STORED / f"{preset}.json").write_text(json.dumps(table) + "\n", "utf-8")
