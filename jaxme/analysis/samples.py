"""Read an analysis's samples and try every variation on them, before anything is integrated."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from jaxme.analysis import scale_factors
from jaxme.analysis.file import label
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import SIGNAL, Plan, ScaleFactor, Source, Systematic
from jaxme.analysis.pools import FACTOR, Pool, has_soft_jets, is_changed_by, is_copy, read_pool
from jaxme.analysis.trials import columns_for, flavour_doubts, trial
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events
from jaxme.detector.repeats import fingerprints
from jaxme.errors import InputError
from jaxme.inference.effective import LEAST_EVENTS, check_spread, effective_size
from jaxme.inference.pools import check_true_mass
from jaxme.settings import Config

#: Events for each pb of cross section and each 1/fb of luminosity
_PER_PB_AND_INVERSE_FB = 1000.0


@dataclass(frozen=True)
class Samples:
    """Everything that an analysis reads."""

    data: Pool
    signals: dict[tuple[Any, ...], Pool]  # by their ``truth``
    nominal: dict[str, Pool]  # the signal of the nominal mass, and the backgrounds
    others: dict[tuple[str, int], Pool]  # by the variation's name and sign
    training: tuple[Events, CutFlow] | None
    yields: dict[str, float]  # of the backgrounds that have one
    warnings: list[str]

    def pools(self) -> list[Pool]:
        backgrounds = [pool for name, pool in self.nominal.items() if name != SIGNAL]
        return [self.data, *self.signals.values(), *backgrounds, *self.others.values()]


def read_samples(plan: Plan, mistakes: Mistakes) -> Samples:
    """Raises all ``mistakes``, these and the earlier ones."""
    warnings: list[str] = []

    def read(name: str, sources: Sequence[Source], sample: str, is_nominal: bool) -> Pool | None:
        """``sample`` is the signal or background that it is, or stands in for."""
        factors = scale_factors.for_sample(plan.scale_factors, sample)
        extras: dict[str, str] = {}
        for each in (s for s in plan.systematics[::-1] if is_nominal and s.varies(sample)):
            with mistakes.at(where := label("systematics", each.name)):
                extras |= dict.fromkeys(columns_for(each, plan, sample), where)
        for entry in factors:
            with mistakes.at(where := label("scale_factors", entry.name)):
                extras |= dict.fromkeys(scale_factors.columns_for([entry]), where)
        with mistakes.at(name):
            pool = _read_with(name, sources, plan, extras, factors, mistakes)
            warnings.extend(f"scale factors: {t}" for t in flavour_doubts(factors, sample, pool))
            return _checked(pool, plan.config)
        return None

    data = None
    if plan.data:
        with mistakes.at("data"):
            data = _read_data(plan)
    signals: dict[tuple[Any, ...], Pool] = {}
    nominal: dict[str, Pool] = {}
    others: dict[tuple[str, int], Pool] = {}
    for signal in plan.signals:
        is_nominal = signal.truth == (plan.nominal_mass, 1.0)
        varied = "".join(f", {name} = {value:g}" for name, value in signal.parameters.items())
        if pool := read(f"signal at {signal.mt:g} GeV{varied}", signal.files, SIGNAL, is_nominal):
            with mistakes.at(pool.name):
                check_true_mass("its files", pool.nominal.events.true_mt, signal.truth[0])
            signals[signal.truth] = pool
            nominal |= {SIGNAL: pool} if is_nominal else {}
    for background in plan.backgrounds:
        if pool := read(background.name, background.files, background.name, True):
            nominal[background.name] = pool
    for each in plan.systematics:
        for sign, files in ((1, each.files), (-1, each.down_files)):
            name, sample = each.name + " (down)" * (sign < 0), (*each.samples, SIGNAL)[0]
            if files and (pool := read(name, files, sample, False)):
                others[each.name, sign] = pool
    training = None
    if plan.training:
        with mistakes.at("training"):
            pool = read_pool("training", plan.training, plan.config)
            training = pool.nominal.events, pool.flow
    for each in plan.systematics:
        with mistakes.at(label("systematics", each.name)):
            warnings += trial(each, nominal, others, plan)
    replacing = [others[key] for key in others if _named(plan, key[0]).varies(SIGNAL)]
    yields = _yields(plan, nominal)
    _check_signals(plan, list(signals.values()), replacing, mistakes)
    if data and sum(yields.values()) >= (total := data.nominal.events.weight.sum()):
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


def _read_data(plan: Plan) -> Pool:
    """They need not have the weight that is mapped for the simulation."""
    sources = []
    for source in plan.data:
        given = source.input or plan.config.input
        if weight := given.columns.weight:
            given = replace(given, columns=replace(given.columns, weight=f"{weight}|none"))
        sources.append(replace(source, input=given))
    pool = _positive(read_pool("data", sources, plan.config))
    if (factor := pool.nominal.extras[FACTOR][0, 0]) != 1:
        raise InputError(f"their weights reach {1 / factor:.0e}, which counts no events")
    return pool


def _positive(pool: Pool) -> Pool:
    if not pool.nominal.events.weight.sum() > 0:
        raise InputError("the weights of its selected events do not add up to more than 0")
    return pool


def _checked(pool: Pool, config: Config) -> Pool:
    events = pool.nominal.events
    for index, channel in enumerate(config.selection.all_channels):
        own = events.channel == index
        check_spread(f"its {channel} events", events.weight[own], events.event[own])
    return _positive(pool)


def _read_with(
    name: str,
    sources: Sequence[Source],
    plan: Plan,
    extras: Mapping[str, str],
    factors: Sequence[ScaleFactor],
    mistakes: Mistakes,
) -> Pool:
    """After a fault, each column and scale factor is tried alone, and its entry is blamed."""
    read_fn = partial(read_pool, name, sources, plan.config)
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
        parts = [
            p for pool in samples.nominal.values() for p in pool.parts if entry in p.scaling.factors
        ]
        if not any(is_changed_by(part, entry, plan.config) for part in parts):
            yield f"the scale factor {entry.name!r} changes no selected event: check its ranges"


def _yields(plan: Plan, nominal: Mapping[str, Pool]) -> dict[str, float]:
    """As given, or the luminosity times the cross section of the selected events."""
    per_pb = _PER_PB_AND_INVERSE_FB * (plan.luminosity or 0)
    return {
        each.name: each.events or float(per_pb * nominal[each.name].nominal.events.weight.sum())
        for each in plan.backgrounds
        if plan.has_yield(each) and each.name in nominal
    }


def _check_signals(
    plan: Plan, masses: list[Pool], replacing: list[Pool], mistakes: Mistakes
) -> None:
    cuts = plan.config.selection
    for pool in (*masses, *replacing):
        for channel in cuts.channels:
            events = pool.nominal.events
            weight = events.weight[events.channel == cuts.all_channels.index(channel)]
            count, size = len(weight), effective_size(weight)
            if count < LEAST_EVENTS or size < LEAST_EVENTS / 4:
                mistakes.add(
                    pool.name,
                    f"{count} {channel} events pass the selection, with an effective size of "
                    f"{size:.0f}, and at least {LEAST_EVENTS} are needed. For one channel alone, "
                    "set selection.leptons",
                )
    for one, other in combinations(masses, 2):
        if is_copy(one, other):
            mistakes.add(other.name, f"it holds the same events as the {one.name}")


def _doubts(plan: Plan, samples: Samples, replacing: list[Pool]) -> Iterator[str]:
    for pool in samples.nominal.values():
        if not has_soft_jets(pool, plan.config):
            yield (
                f"{pool.name} has no jet below the cut, so no event can enter when its jets are "
                "scaled up. That biases the calibration in k and the jet variations"
            )
    for pool in replacing:
        try:
            check_true_mass(pool.name, pool.nominal.events.true_mt, plan.nominal_mass)
        except InputError as error:
            yield f"{error} for the nominal sample, so its shift includes that difference"
    apart = {"data": samples.data.nominal.events}
    apart |= {"training": samples.training[0]} if samples.training else {}
    for pool in samples.pools()[1:]:
        events = pool.nominal.events
        if (size := effective_size(events.weight)) < len(events) / 4:
            yield f"{pool.name}: its {len(events)} events have an effective size of {size:.0f}"
        for name, other in apart.items():
            if count := np.isin(fingerprints(other), fingerprints(events)).sum():
                yield (
                    f"{count} events are both in the {name} and in the simulated sample "
                    f"{pool.name!r}, which hides their errors"
                )
