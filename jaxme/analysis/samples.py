"""Read an analysis's samples and try every variation on them, before anything is integrated."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from jaxme.analysis import scale_factors
from jaxme.analysis.buckets import Sample, is_copy, read_sample
from jaxme.analysis.file import label
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import SIGNAL, Plan, ScaleFactor, Source, Systematic
from jaxme.analysis.pools import FACTOR, has_soft_jets, is_changed_by
from jaxme.analysis.trials import columns_for, flavour_doubts, trial
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events, concatenate
from jaxme.detector.repeats import fingerprints
from jaxme.errors import InputError
from jaxme.inference.effective import LEAST_EVENTS, check_spread, effective_size
from jaxme.inference.pools import check_true_mass
from jaxme.settings import Config

#: Events for each pb of cross section and each 1/fb of luminosity
_PER_PB_AND_INVERSE_FB = 1000.0
#: A detector is learned in memory, and more events than these would not improve it.
_MOST_TRAINING = 200_000


@dataclass(frozen=True)
class Samples:
    """Everything that an analysis reads."""

    data: Sample
    signals: dict[tuple[Any, ...], Sample]  # by their ``truth``
    nominal: dict[str, Sample]  # the signal of the nominal mass, and the backgrounds
    others: dict[tuple[str, int], Sample]  # by the variation's name and sign
    training: tuple[Events, CutFlow] | None
    yields: dict[str, float]  # of the backgrounds that have one
    warnings: list[str]

    def calibrating(self) -> list[Sample]:
        backgrounds = [each for name, each in self.nominal.items() if name != SIGNAL]
        return [*self.signals.values(), *backgrounds]

    def simulated(self) -> list[Sample]:
        return [*self.calibrating(), *self.others.values()]

    def all(self) -> list[Sample]:
        return [self.data, *self.simulated()]


def read_samples(plan: Plan, mistakes: Mistakes, scratch: Path | None = None) -> Samples:
    """Raises all ``mistakes``, these and the earlier ones. The events go to ``scratch``."""
    warnings: list[str] = []

    def read(name: str, sources: Sequence[Source], role: str, is_nominal: bool) -> Sample | None:
        """``role`` is the signal or background that it is, or stands in for."""
        factors = scale_factors.for_sample(plan.scale_factors, role)
        extras: dict[str, str] = {}
        for each in (s for s in plan.systematics[::-1] if is_nominal and s.varies(role)):
            with mistakes.at(where := label("systematics", each.name)):
                extras |= dict.fromkeys(columns_for(each, plan, role), where)
        for entry in factors:
            with mistakes.at(where := label("scale_factors", entry.name)):
                extras |= dict.fromkeys(scale_factors.columns_for([entry]), where)
        with mistakes.at(name):
            read_fn = partial(read_sample, name, sources, plan.config, scratch=scratch)
            found = _read_with(read_fn, extras, factors, mistakes)
            doubts = flavour_doubts(factors, role, next(found.pools()))
            warnings.extend(f"scale factors: {text}" for text in doubts)
            return _checked(found, plan.config)
        return None

    data = None
    if plan.data:
        with mistakes.at("data"):
            data = _read_data(plan, scratch)
    signals: dict[tuple[Any, ...], Sample] = {}
    nominal: dict[str, Sample] = {}
    others: dict[tuple[str, int], Sample] = {}
    for signal in plan.signals:
        is_nominal = signal.truth == (plan.nominal_mass, 1.0)
        varied = "".join(f", {name} = {value:g}" for name, value in signal.parameters.items())
        if sample := read(f"signal at {signal.mt:g} GeV{varied}", signal.files, SIGNAL, is_nominal):
            with mistakes.at(sample.name):
                check_true_mass("its files", sample.roster.true_mt, signal.truth[0])
            signals[signal.truth] = sample
            nominal |= {SIGNAL: sample} if is_nominal else {}
    for background in plan.backgrounds:
        if sample := read(background.name, background.files, background.name, True):
            nominal[background.name] = sample
    for each in plan.systematics:
        for sign, files in ((1, each.files), (-1, each.down_files)):
            name, role = each.name + " (down)" * (sign < 0), (*each.samples, SIGNAL)[0]
            if files and (sample := read(name, files, role, False)):
                others[each.name, sign] = sample
    training = None
    if plan.training:
        with mistakes.at("training"):
            training = _read_training(plan, scratch)
    for each in plan.systematics:
        with mistakes.at(label("systematics", each.name)):
            warnings += trial(each, nominal, others, plan)
    replacing = [others[key] for key in others if _named(plan, key[0]).varies(SIGNAL)]
    yields = _yields(plan, nominal)
    _check_signals(plan, list(signals.values()), replacing, mistakes)
    if data and sum(yields.values()) >= (total := data.roster.weight.sum()):
        mistakes.add(
            "[[background]]",
            f"their {sum(yields.values()):g} events leave no signal among the {total:g} selected "
            "in the data",
        )
    mistakes.report()
    assert data is not None
    samples = Samples(data, signals, nominal, others, training, yields, warnings)
    warnings += _doubts(plan, samples, replacing)
    warnings += _idle_factors(plan, samples)
    return samples


def _named(plan: Plan, name: str) -> Systematic:
    return next(each for each in plan.systematics if each.name == name)


def _read_training(plan: Plan, scratch: Path | None) -> tuple[Events, CutFlow]:
    sample = read_sample("training", plan.training, plan.config, scratch=scratch)
    parts: list[Events] = []
    for selected in sample.selections():
        if (count := sum(map(len, parts))) >= _MOST_TRAINING:
            sample.flow.note(f"{count} of its events, chosen at random, are enough to learn from")
            break
        parts.append(selected.events)
    return concatenate(parts), sample.flow


def _read_data(plan: Plan, scratch: Path | None) -> Sample:
    """They need not have the weight that is mapped for the simulation."""
    sources = []
    for source in plan.data:
        given = source.input or plan.config.input
        if weight := given.columns.weight:
            given = replace(given, columns=replace(given.columns, weight=f"{weight}|none"))
        sources.append(replace(source, input=given))
    sample = _positive(read_sample("data", sources, plan.config, scratch=scratch))
    if (factor := next(sample.selections()).extras[FACTOR][0, 0]) != 1:
        raise InputError(f"their weights reach {1 / factor:.0e}, which counts no events")
    return sample


def _positive(sample: Sample) -> Sample:
    if not sample.roster.weight.sum() > 0:
        raise InputError("the weights of its selected events do not add up to more than 0")
    return sample


def _checked(sample: Sample, config: Config) -> Sample:
    events = sample.roster
    for index, channel in enumerate(config.selection.all_channels):
        own = events.channel == index
        check_spread(f"its {channel} events", events.weight[own], events.event[own])
    return _positive(sample)


def _read_with(
    read_fn: Callable[..., Sample],
    extras: Mapping[str, str],
    factors: Sequence[ScaleFactor],
    mistakes: Mistakes,
) -> Sample:
    """After a fault, each column and scale factor is tried alone, and its entry is blamed."""
    try:
        return read_fn(list(extras), factors)
    except InputError:
        if not extras and not factors:
            raise
    read_fn()
    columns, sound = [], []
    for column, user in extras.items():
        with mistakes.at(user):
            read_fn([column])
            columns.append(column)
    for entry in factors:
        with mistakes.at(label("scale_factors", entry.name)):
            if set(own := scale_factors.columns_for([entry])) <= set(columns):
                read_fn(own, [entry])
                sound.append(entry)
    return read_fn(columns, sound)


def _idle_factors(plan: Plan, samples: Samples) -> Iterator[str]:
    for entry in plan.scale_factors:
        pools = (pool for sample in samples.nominal.values() for pool in sample.pools())
        parts = (part for pool in pools for part in pool.parts if entry in part.scaling.factors)
        if not any(is_changed_by(part, entry, plan.config) for part in parts):
            yield f"the scale factor {entry.name!r} changes no selected event: check its ranges"


def _yields(plan: Plan, nominal: Mapping[str, Sample]) -> dict[str, float]:
    """As given, or the luminosity times the cross section of the selected events."""
    per_pb = _PER_PB_AND_INVERSE_FB * (plan.luminosity or 0)
    return {
        each.name: each.events or float(per_pb * nominal[each.name].roster.weight.sum())
        for each in plan.backgrounds
        if plan.has_yield(each) and each.name in nominal
    }


def _check_signals(
    plan: Plan, masses: list[Sample], replacing: list[Sample], mistakes: Mistakes
) -> None:
    cuts = plan.config.selection
    for sample in (*masses, *replacing):
        for channel in cuts.channels:
            events = sample.roster
            weight = events.weight[events.channel == cuts.all_channels.index(channel)]
            count, size = len(weight), effective_size(weight)
            if count < LEAST_EVENTS or size < LEAST_EVENTS / 4:
                mistakes.add(
                    sample.name,
                    f"{count} {channel} events pass the selection, with an effective size of "
                    f"{size:.0f}, and at least {LEAST_EVENTS} are needed. For one channel alone, "
                    "set selection.leptons",
                )
    for one, other in combinations(masses, 2):
        if is_copy(one, other):
            mistakes.add(other.name, f"it holds the same events as the {one.name}")


def _doubts(plan: Plan, samples: Samples, replacing: list[Sample]) -> Iterator[str]:
    for sample in samples.nominal.values():
        if not any(has_soft_jets(each, plan.config) for each in sample.pools()):
            yield (
                f"{sample.name} has no jet below the cut, so no event can enter when its jets are "
                "scaled up. That biases the calibration in k and the jet variations"
            )
    for sample in replacing:
        try:
            check_true_mass(sample.name, sample.roster.true_mt, plan.nominal_mass)
        except InputError as error:
            yield f"{error} for the nominal sample, so its shift includes that difference"
    apart = {"data": samples.data.roster.fingerprint}
    apart |= {"training": fingerprints(samples.training[0])} if samples.training else {}
    for sample in samples.simulated():
        prints = sample.roster.fingerprint
        if sample.effective < len(prints) / 4:
            size = f"an effective size of {sample.effective:.0f}"
            yield f"{sample.name}: its {len(prints)} events have {size}"
        for name, other in apart.items():
            if count := np.isin(other, prints).sum():
                yield (
                    f"{count} events are both in the {name} and in the simulated sample "
                    f"{sample.name!r}, which hides their errors"
                )
