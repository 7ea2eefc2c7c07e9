"""An analysis's own calibration, from pseudo-experiments of the data's size and composition."""

import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis import cache
from jaxme.analysis.buckets import parts_of_at_most, slice_count
from jaxme.analysis.integrals import Integrals, content_keys
from jaxme.analysis.plan import SIGNAL, Plan
from jaxme.analysis.points import Points, all_events, nominal_pools, points_in_slice
from jaxme.analysis.pools import Selected
from jaxme.analysis.samples import Samples
from jaxme.detector.events import Events
from jaxme.inference import calibration
from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import Constraints, check_constraints
from jaxme.inference.ensemble import Ensemble, Influences, folded, of_slices
from jaxme.inference.experiments import run_experiments
from jaxme.inference.response import Truth
from jaxme.io.calibration import load_calibration, save_calibration
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Weights, sigmas_of
from jaxme.progress import AdvanceFn, stage
from jaxme.settings.parameters import design

#: Beyond the larger size a fit's response no longer changes, and only costs more.
_SIZES = (50, 2000)
#: At one point, in one slice. Fewer would hardly scatter about their own mean.
_LEAST_EXPERIMENTS = 8
#: Of the events at one point in a slice, times their nodes. Each takes about 20 bytes.
_MOST_TERMS = 2**25
#: Of a point's fits, by the grid's edge. Slices scatter, so the edge flattens their mean sooner.
_MOST_CUT = {False: 0.5, True: 0.25}


def constraints_for(plan: Plan, model: Weights | BoundTheory, kjes: float = 1.0) -> Constraints:
    """With two leptons k is held. The further parameters have any priors, and all else is free."""
    fixed = {} if model.config.selection.measures_scale else {"kjes": kjes}
    return check_constraints(model.config, model.parameters, fixed | plan.fixed, plan.priors)


def integrate_samples(plan: Plan, samples: Samples, store: Integrals) -> str:
    """All the simulated ones. Returns a digest of the events at the true points."""
    digests = []

    def needed() -> Iterator[Events]:
        for point, name, (events, *_) in all_events(plan, samples, store.header.config):
            digests.append(cache.digest(point, name == SIGNAL, content_keys(events), events.weight))
            yield events
        for sample in samples.others.values():
            yield from (each.events for each in sample.selections())

    store.fill(needed(), "the calibration and other samples")
    return cache.digest(digests)


class Ingredients(NamedTuple):
    """What pseudo-experiments are made of."""

    plan: Plan
    samples: Samples
    events_digest: str
    yields: Mapping[str, float]
    store: Integrals

    @property
    def slices(self) -> int:
        grid, samples = self.store.header.config.grid, self.samples
        grid = (self.constraints.parameters and self.store.job.theory.thinned) or grid
        nodes = (
            len(grid.mt_values) * len(grid.kjes_values) * len(design(self.constraints.parameters))
        )
        events = max(len(each.roster.weight) for each in samples.signals.values())
        events += sum(len(s.roster.weight) for name, s in samples.nominal.items() if name != SIGNAL)
        return slice_count(samples.calibrating(), parts_of_at_most(_MOST_TERMS, events * nodes))

    @property
    def fraction(self) -> float:
        return self.yields[SIGNAL] / sum(self.yields.values())

    @property
    def constraints(self) -> Constraints:
        return constraints_for(self.plan, self.store.job.theory)

    def points(self, index: int) -> Points:
        """In one slice."""
        pools, config = nominal_pools(self.samples, index, self.slices), self.store.header.config
        return points_in_slice(self.plan, self.samples, config, pools, index, self.slices)

    def pools(self, point: Mapping[str, Selected]) -> list[Weights]:
        """The signal, and any backgrounds as one pool, each weighted to its yield."""
        parts: list[Weights] = []
        for name, selected in point.items():
            if name != SIGNAL and self.yields[name] > 0 and len(selected.events):
                weights = self.store.weights(selected.events)
                factor = self.yields[name] / weights.weight.sum()
                numbered = selected.tag + len(parts)  # Two backgrounds' ids may be of two types.
                parts.append(replace(weights, weight=weights.weight * factor, event=numbered))
        return [self.store.weights(point[SIGNAL].events), *([Weights.join(parts)] if parts else [])]

    def by_channel(self) -> dict[str, tuple[float, int]]:
        """Each channel's true signal fraction, and the size of its experiments."""
        found = {}
        cuts = self.plan.config.selection
        for channel in cuts.channels:
            index = cuts.all_channels.index(channel)
            expected = {}
            for name, sample in self.samples.nominal.items():
                own = sample.roster
                share = own.weight[own.channel == index].sum() / own.weight.sum()
                expected[name] = self.yields[name] * max(share, 0)
            size = int(np.clip((self.samples.data.roster.channel == index).sum(), *_SIZES))
            found[channel] = round(expected[SIGNAL] / sum(expected.values()), 6), size
        return found

    def name(self, *more: object) -> str:
        """Changes with anything that the experiments depend on."""
        plan, theory = self.plan, cache.theory_digest(self.store.job.theory)
        settings = list(self.yields.values()), self.by_channel(), plan.priors, self.slices
        sigmas = sigmas_of(self.store.header).values()
        drawn = plan.experiments, plan.seed, more
        return cache.digest(theory, self.events_digest, settings, drawn, *sigmas)


def _ensemble(constraints: Constraints, pools: list[Weights], options: dict[str, Any]) -> Ensemble:
    return calibration.ensemble_at(pools, constraints, **options)


def _in_slice(
    given: Ingredients, truths: Mapping[Any, Truth], index: int, advance_fn: AdvanceFn
) -> list[Ensemble]:
    """For each true point in rising order, and in it for each channel."""
    points, by_channel = given.points(index), given.by_channel()
    count = max(math.ceil(given.plan.experiments / given.slices), _LEAST_EXPERIMENTS)

    def tasks() -> Iterator[tuple[Any, ...]]:
        for number, key in enumerate(sorted(truths, key=truths.__getitem__), index * len(truths)):
            both, seed = given.pools(points[key]), (given.plan.seed, number)
            for channel, (share, size) in by_channel.items():
                pools = calibration.in_channel(both[: 1 + (share < 1)], truths[key], channel)
                options = {"channel": channel, "signal_fraction": share, "size": size}
                yield pools, options | {"seed": seed, "experiments": count, "fluctuate": False}

    found = {}
    for number, run in given.store.workers.each(_ensemble, given.constraints, tasks()):
        found[number] = run
        advance_fn(1)
    return [found[number] for number in sorted(found)]


def _as_record(run: Ensemble) -> tuple[Any, ...]:
    *first, influences, last = vars(folded(run)).values()
    return *first, *influences, last


def _from_record(record: tuple[Any, ...]) -> Ensemble:
    *first, keys, moves, last = record
    run = Ensemble(*first, Influences(keys, moves), last)  # type: ignore[call-arg]
    return replace(run, names=tuple(map(str, run.names)), left_out=int(run.left_out))


def _ensembles(given: Ingredients, truths: Mapping[Any, Truth], folder: Path) -> list[Ensemble]:
    """Those of ``_in_slice``, over all slices. Each slice is saved as it comes."""
    each = len(truths) * len(given.by_channel())
    with stage("pseudo-experiments", given.slices * each) as advance_fn:
        if given.slices == 1:
            return _in_slice(given, truths, 0, advance_fn)

        def records(index: int) -> cache.Lists:
            runs = _in_slice(given, truths, index, lambda _: None)
            return {"runs": list(map(_as_record, runs))}

        progress, found = cache.progress_folder(folder, given.name()), []
        for index in range(given.slices):
            saved = cache.kept_lists(progress / f"{index}.npz", partial(records, index))
            found.append(list(map(_from_record, saved["runs"])))
            advance_fn(each)
    return [of_slices(runs) for runs in zip(*found, strict=True)]


def _first_pools(given: Ingredients) -> tuple[dict[Any, Weights], dict[float, Weights]]:
    """The signal and the background of the first slice."""
    signal: dict[Any, Weights] = {}
    background: dict[float, Weights] = {}
    for key, point in given.points(0).items():
        signal[key], *others = given.pools(point)
        if others:
            background[key[1]] = others[0]
    return signal, background


def _checked_truths(given: Ingredients) -> dict[Any, Truth]:
    """The true values of each point."""
    signal, background = _first_pools(given)
    points = calibration.checked_points(signal, background, given.constraints)
    return dict(zip(signal, points, strict=True))


def calibration_of(given: Ingredients, folder: Path) -> Calibration:
    """It holds for each channel's own signal fraction alone."""

    def make() -> Calibration:
        logging.getLogger("jaxme").info("calibrating")
        truths = _checked_truths(given)
        runs = _ensembles(given, truths, folder)
        signal, background = _first_pools(given)
        points = {truths[key]: pool for key, pool in signal.items()}
        by_channel = given.by_channel()
        ensembles = {
            channel: dict(zip(sorted(points), runs[place :: len(by_channel)], strict=True))
            for place, channel in enumerate(by_channel)
        }
        most_cut = _MOST_CUT[given.slices > 1]
        for channel, own in ensembles.items():
            for truth, run in own.items():
                calibration.within_grid(run, truth, channel, most_cut)
        size = max(size for _, size in by_channel.values())
        drawn = given.constraints, given.fraction, size, given.plan.seed
        return calibration.calibration_from(ensembles, points, background, *drawn)

    path = folder / f"calibration-{given.name()}.json"
    return cache.kept(path, make, save_calibration, load_calibration)


def expected_errors(given: Ingredients, folder: Path) -> np.ndarray:
    """The uncalibrated error on m_t of experiments with all channels, at the data's size."""
    effective = given.samples.data.effective

    def make() -> list[float]:
        pools = given.pools(given.points(0)[given.plan.nominal_mass, 1.0])
        size = int(np.clip(effective, _SIZES[0], 2 * _SIZES[1]))
        run_fn = partial(
            run_experiments,
            signal_fraction=given.fraction,
            size=size,
            experiments=given.plan.experiments,
            fluctuate=False,
            seed=given.plan.seed,
        )
        ensemble = given.store.workers.call(run_fn, pools, given.constraints)
        return list(ensemble.errors[:, 0] * np.sqrt(size / effective))

    path = folder / f"errors-{given.name(effective)}.json"
    return np.array(cache.kept(path, make, cache.save_json, cache.load_json))
