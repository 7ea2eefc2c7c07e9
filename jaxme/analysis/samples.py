"""Read an analysis's samples and try every variation on them, before anything is integrated."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from jaxme.analysis import objects, reweighting
from jaxme.analysis.file import label
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import SIGNAL, Plan, Systematic
from jaxme.analysis.pools import Pool, changed, has_soft_jets, read_pool
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events
from jaxme.errors import InputError
from jaxme.io.events.read import read_events

#: Fewer selected events than this, in a channel of a signal sample, give no usable response.
_LEAST_EVENTS = 20
_TRUE_FLAVOURS = ("b", "not b", "c", "light")


@dataclass(frozen=True)
class Samples:
    """Everything that an analysis reads."""

    data: Pool
    signals: dict[float, Pool]
    nominal: dict[str, Pool]  # the signal of the nominal mass, and the backgrounds
    others: dict[tuple[str, int], Pool]  # by the variation's name and sign
    training: tuple[Events, CutFlow] | None
    warnings: list[str]

    def pools(self) -> list[Pool]:
        backgrounds = [pool for name, pool in self.nominal.items() if name != SIGNAL]
        return [self.data, *self.signals.values(), *backgrounds, *self.others.values()]


def read_samples(plan: Plan, mistakes: Mistakes) -> Samples:
    """Raises all ``mistakes``, these and the earlier ones."""

    def read(name: str, files: Sequence[str], role: str = "") -> Pool | None:
        users = [each for each in plan.systematics if role and each.varies(role)]
        extras = list(dict.fromkeys(c for each in users for c in reweighting.columns_for(each)))
        with mistakes.at(name):
            pool = _read_with(name, files, plan, extras, mistakes)
            if not pool.nominal.events.weight.sum() > 0:
                raise InputError("the weights of its selected events do not add up to more than 0")
            return pool
        return None

    data = read("data", plan.data) if plan.data else None
    signals: dict[float, Pool] = {}
    nominal: dict[str, Pool] = {}
    others: dict[tuple[str, int], Pool] = {}
    for signal, mt in zip(plan.signals, plan.masses, strict=True):
        role = SIGNAL if mt == plan.nominal_mass else ""
        if pool := read(f"signal at {mt:g} GeV", signal.files, role):
            signals[mt] = pool
            nominal |= {SIGNAL: pool} if role else {}
    for background in plan.backgrounds:
        if pool := read(background.name, background.files, background.name):
            nominal[background.name] = pool
    for each in plan.systematics:
        for sign, files in ((1, each.files), (-1, each.down_files)):
            if files and (pool := read(each.name + " (down)" * (sign < 0), files)):
                others[each.name, sign] = pool
    training = None
    if plan.training:
        with mistakes.at("training"):
            training = read_events(list(plan.training), plan.config)
    warnings = []
    for each in plan.systematics:
        with mistakes.at(label("systematics", each.name)):
            warnings += _try(each, nominal, plan)
    replacing = [others[key] for key in others if _named(plan, key[0]).varies(SIGNAL)]
    _check_sizes(plan, data, [*signals.values(), *replacing], mistakes)
    mistakes.report()
    assert data is not None
    warnings += _doubts(plan, signals, nominal)
    return Samples(data, signals, nominal, others, training, warnings)


def _named(plan: Plan, name: str) -> Systematic:
    return next(each for each in plan.systematics if each.name == name)


def _read_with(
    name: str, files: Sequence[str], plan: Plan, extras: list[str], mistakes: Mistakes
) -> Pool:
    """If a column is at fault, each one is tried alone, so that all of them are reported."""
    try:
        return read_pool(name, files, plan.config, extras)
    except InputError:
        if not extras:
            raise
    read_pool(name, files, plan.config)
    good = []
    for column in extras:
        user = next(each for each in plan.systematics if column in reweighting.columns_for(each))
        with mistakes.at(label("systematics", user.name)):
            read_pool(name, files, plan.config, [column])
            good.append(column)
    return read_pool(name, files, plan.config, good)


def _try(systematic: Systematic, nominal: dict[str, Pool], plan: Plan) -> list[str]:
    """Apply a variation as far as that takes no integral. Returns its warnings."""
    warnings: list[str] = []
    pools = {name: pool for name, pool in nominal.items() if systematic.varies(name)}
    for name, pool in pools.items():
        if not set(reweighting.columns_for(systematic)) <= set(pool.nominal.extras):
            continue  # It has been reported.
        if systematic.pdf:
            for _ in reweighting.member_weights(systematic, pool.nominal, plan.config):
                pass
        for sign in systematic.signs if systematic.weights else ():
            reweighting.column_weights(systematic, sign, pool.nominal)
        warnings += _flavour_doubts(systematic, name, pool)
    if systematic.changes and pools:
        same = [_try_objects(systematic, pool, plan) for pool in pools.values()]
        if all(same) and any(change.amount for change in systematic.changes):
            warnings.append("it changes no selected event; check its ranges and flavour")
    return [f"{systematic.name}: {text}" for text in warnings]


def _try_objects(systematic: Systematic, pool: Pool, plan: Plan) -> bool:
    """Says whether the selected events stay as they were."""
    same = True
    for sign in systematic.signs:
        change_fn = partial(
            objects.varied,
            systematic=systematic,
            direction=objects.Direction(sign),
            config=plan.config,
        )
        events = changed(pool, plan.config, change_fn).events
        if not len(events):
            raise InputError(f"no event of {pool.name} passes the selection after it")
        for key in ("jet_pt", "lepton_pt", "lepton2_pt", "met_pt"):
            values = getattr(events, key), getattr(pool.nominal.events, key)
            same &= values[0] is None or np.array_equal(*values, equal_nan=True)
    return same


def _flavour_doubts(systematic: Systematic, name: str, pool: Pool) -> Iterator[str]:
    flavours = {change.flavour for change in systematic.jets} & set(_TRUE_FLAVOURS)
    raws = [part.raw for part in pool.parts if part.raw.jet_flavour is None]
    if not flavours or not raws:
        return
    no_truth = any(objects.true_flavours(raw) is None for raw in raws)
    if name == SIGNAL and (no_truth or "c" in flavours):
        raise InputError(
            f"{pool.name} has no jet_flavour. Add that column, name it in "
            'input.columns.jet_flavour, or vary flavour = "tagged"'
        )
    stand_in = "all its jets count as light" if no_truth else "its b jets are those with a b's role"
    yield f"{pool.name} has no jet_flavour, so {stand_in}"


def _check_sizes(plan: Plan, data: Pool | None, signals: list[Pool], mistakes: Mistakes) -> None:
    cuts = plan.config.selection
    for pool in signals:
        for channel in cuts.channels:
            count = (pool.nominal.events.channel == cuts.all_channels.index(channel)).sum()
            if count < _LEAST_EVENTS:
                mistakes.add(
                    pool.name,
                    f"{count} {channel} events pass the selection, and at least {_LEAST_EVENTS} "
                    "are needed. For one channel alone, set selection.leptons",
                )
    expected = sum(each.events or 0 for each in plan.backgrounds)
    if data and expected >= (total := data.nominal.events.weight.sum()):
        mistakes.add(
            "[[background]]",
            f"their {expected:g} events leave no signal among the {total:g} selected in the data",
        )


def _doubts(plan: Plan, signals: dict[float, Pool], nominal: dict[str, Pool]) -> Iterator[str]:
    for pool in nominal.values():
        if not has_soft_jets(pool, plan.config):
            yield (
                f"{pool.name} has no jet below the cut, so no event can enter when its jets are "
                "scaled up. That biases the calibration in k and the jet variations"
            )
    simulated = {file for pool in (*signals.values(), *nominal.values()) for file in pool.files}
    for name, files in (("data", plan.data), ("training", plan.training)):
        if shared := sorted(simulated & set(files)):
            yield f"{shared[0]} is both {name} and a calibration sample, which hides their errors"
