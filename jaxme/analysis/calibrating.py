"""An analysis's own calibration, from pseudo-experiments of the data's size and composition."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.cache import (
    Integrals,
    content_keys,
    digest,
    kept,
    load_json,
    save_json,
    theory_digest,
)
from jaxme.analysis.plan import SIGNAL, Plan
from jaxme.analysis.pools import Selected, rescaled
from jaxme.analysis.samples import Samples
from jaxme.detector.events import Events
from jaxme.inference.calibration import Calibration, calibrate
from jaxme.inference.constraints import Constraints, check_constraints
from jaxme.inference.effective import effective_size
from jaxme.inference.experiments import run_experiments
from jaxme.io.calibration import load_calibration, save_calibration
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Weights, sigmas_of
from jaxme.progress import stage
from jaxme.settings import Config

#: By true (m_t, k) with any parameter's name and value, and then by sample
Points = dict[tuple[Any, ...], dict[str, Selected]]
_SCALE_STEP = 0.05
#: The samples in k need only give a slope. They take a quarter of the events, or at least so many.
_LEAST_SCALED = {True: 2000, False: 700}
#: Beyond the larger size a fit's response no longer changes, and only costs more.
_SIZES = (50, 2000)


def constraints_for(plan: Plan, model: Weights | BoundTheory, kjes: float = 1.0) -> Constraints:
    """With two leptons k is held. The further parameters have any priors, and all else is free."""
    fixed = {} if model.config.selection.measures_scale else {"kjes": kjes}
    return check_constraints(model.config, model.parameters, fixed | plan.fixed, plan.priors)


def calibration_points(plan: Plan, samples: Samples, config: Config) -> Points:
    """Every signal sample at k = 1, and the nominal one with its jets scaled down and up."""
    nominal = {name: pool.nominal for name, pool in samples.nominal.items()}
    points = {key: nominal | {SIGNAL: pool.nominal} for key, pool in samples.signals.items()}
    scales = config.grid.kjes_values
    step = min(_SCALE_STEP, (1 - scales[0]) / 2, (scales[-1] - 1) / 2)
    for kjes in (round(1 - step, 6), round(1 + step, 6)):
        points[plan.nominal_mass, kjes] = {}
        for name, pool in samples.nominal.items():
            share = max(
                0.25, _LEAST_SCALED[name == SIGNAL] / effective_size(pool.nominal.events.weight)
            )
            points[plan.nominal_mass, kjes][name] = rescaled(pool, config, kjes, share)
    return points


class Ingredients(NamedTuple):
    """What pseudo-experiments are made of."""

    plan: Plan
    points: Points
    yields: Mapping[str, float]
    data: Events
    store: Integrals

    def background(self, point: tuple[Any, ...]) -> Weights | None:
        """All backgrounds as one pool, each weighted to its yield."""
        parts: list[Weights] = []
        for name, selected in self.points[point].items():
            if name != SIGNAL and self.yields[name] > 0 and len(selected.events):
                weights = self.store.weights(selected.events)
                factor = self.yields[name] / weights.weight.sum()
                numbered = selected.tag + len(parts)  # Two backgrounds' ids may be of two types.
                parts.append(replace(weights, weight=weights.weight * factor, event=numbered))
        return Weights.join(parts) if parts else None

    def by_channel(self) -> dict[str, tuple[float, int]]:
        """Each channel's true signal fraction, and the size of its experiments."""
        nominal = self.points[self.plan.nominal_mass, 1.0]
        found = {}
        cuts = self.plan.config.selection
        for channel in cuts.channels:
            index = cuts.all_channels.index(channel)
            expected = {}
            for name, (events, *_) in nominal.items():
                share = events.weight[events.channel == index].sum() / events.weight.sum()
                expected[name] = self.yields[name] * max(share, 0)
            size = int(np.clip((self.data.channel == index).sum(), *_SIZES))
            found[channel] = round(expected[SIGNAL] / sum(expected.values()), 6), size
        return found

    def name(self, *more: object) -> str:
        """Changes with anything that the experiments depend on."""
        arrays = [
            array
            for samples in self.points.values()
            for each in samples.values()
            for array in (content_keys(each.events), each.events.weight)
        ]
        settings = (
            list(self.points),
            list(self.yields.values()),
            self.by_channel(),
            self.plan.priors,
        )
        arrays += sigmas_of(self.store.header).values()
        theory = theory_digest(self.store.job.theory)
        return digest(theory, settings, self.plan.experiments, self.plan.seed, more, *arrays)


def calibration_of(given: Ingredients, cache: Path) -> Calibration:
    def make() -> Calibration:
        logging.getLogger("jaxme").info("calibrating")
        signal = {p: given.store.weights(each[SIGNAL].events) for p, each in given.points.items()}
        backgrounds = {point[1]: given.background(point) for point in given.points}
        by_channel = given.by_channel()
        fraction = given.yields[SIGNAL] / sum(given.yields.values())
        with stage("pseudo-experiments", len(signal) * len(by_channel)) as advance_fn:
            return calibrate(
                signal,
                {kjes: pool for kjes, pool in backgrounds.items() if pool is not None},
                constraints_for(given.plan, given.store.job.theory),
                signal_fraction=fraction,
                size=max(size for _, size in by_channel.values()),
                experiments=given.plan.experiments,
                fluctuate=False,
                seed=given.plan.seed,
                progress_fn=lambda done, total: advance_fn(1),
                by_channel=by_channel,
            )

    return kept(
        cache / f"calibration-{given.name()}.json", make, save_calibration, load_calibration
    )


def expected_errors(given: Ingredients, cache: Path) -> np.ndarray:
    """The uncalibrated error on m_t of experiments with all channels, at the data's size."""
    effective = effective_size(given.data.weight)

    def make() -> list[float]:
        point = given.plan.nominal_mass, 1.0
        pools = [given.store.weights(given.points[point][SIGNAL].events), given.background(point)]
        size = int(np.clip(effective, _SIZES[0], 2 * _SIZES[1]))
        ensemble = run_experiments(
            [pool for pool in pools if pool is not None],
            constraints_for(given.plan, given.store.job.theory),
            signal_fraction=given.yields[SIGNAL] / sum(given.yields.values()),
            size=size,
            experiments=given.plan.experiments,
            fluctuate=False,
            seed=given.plan.seed,
        )
        return list(ensemble.errors[:, 0] * np.sqrt(size / effective))

    path = cache / f"errors-{given.name(effective)}.json"
    return np.array(kept(path, make, save_json, load_json))
