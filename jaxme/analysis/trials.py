"""Trying each variation on the samples, as far as that takes no integral."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from jaxme.analysis import corrections, objects, reweighting, scale_factors
from jaxme.analysis.buckets import Sample, is_copy
from jaxme.analysis.plan import GENERIC_RESOLUTION, SIGNAL, TRUE_FLAVOURS, OfSome, Plan, Systematic
from jaxme.analysis.pools import Pool, changed, with_other_factors
from jaxme.errors import InputError

_WHY_NOTHING = {
    "objects": "check its size, ranges and flavour",
    "weights": "its weights are the nominal ones, but for a constant. A yield takes normalisation",
    "pdf": "every member gives the nominal weights, but for a constant",
    "files": "its files hold the events of the nominal sample",
    "normalisation": "its size is 0",
    "scale_factor": "check its inputs, and the scale factor's ranges and samples",
    "tag_efficiency": "check its size, ranges and flavour",
}


def columns_for(systematic: Systematic, plan: Plan, sample: str) -> list[str]:
    """What must be read besides that sample's events."""
    inputs = [name for each in systematic.corrected for name in corrections.columns_for(each)]
    scaling = scale_factors.Scaling(scale_factors.for_sample(plan.scale_factors, sample))
    for sign in systematic.signs if systematic.scale_factor else ():
        inputs += scale_factors.columns_for(scaling.varied(systematic, sign).factors)
    return [*reweighting.columns_for(systematic), *inputs]


def trial(
    systematic: Systematic,
    nominal: Mapping[str, Sample],
    others: Mapping[tuple[str, int], Sample],
    plan: Plan,
) -> list[str]:
    """Returns its warnings."""
    warnings: list[str] = []
    same: list[bool] = []
    for name, sample in nominal.items():
        if not systematic.varies(name):
            continue
        first = next(sample.pools())
        if set(columns_for(systematic, plan, name)) - set(first.nominal.extras):
            continue  # A column that is missing has been reported.
        mt = plan.nominal_mass if name == SIGNAL else None
        warnings += flavour_doubts([*systematic.jets, *systematic.tag_efficiency], name, first)
        if systematic.changes:
            same += (_try_objects(systematic, pool, plan) for pool in sample.pools())
        elif systematic.rescales:
            same += (_try_factors(systematic, pool, plan) for pool in sample.pools())
        elif systematic.files:
            sides = [others.get((systematic.name, sign)) for sign in systematic.signs]
            same.append(any(side and is_copy(side, sample) for side in sides))
        elif systematic.normalisation is not None:
            same.append(not systematic.normalisation)
        else:
            same += (_try_weights(systematic, pool, plan, mt) for pool in sample.pools())
            warnings += reweighting.doubts(systematic, sample, mt)
    if same and all(same):
        warnings.append(f"it changes no selected event: {_WHY_NOTHING[systematic.kind]}")
    if systematic.widens_jets and systematic.jet_resolution is None:
        terms = GENERIC_RESOLUTION.stochastic, GENERIC_RESOLUTION.constant
        warnings.append(
            "the jets' own resolution was taken to be the presets', with a stochastic term of {:g} "
            "and a constant one of {:g}. Give your detector's as jet_resolution".format(*terms)
        )
    return [f"{systematic.name}: {text}" for text in warnings]


def _try_factors(systematic: Systematic, pool: Pool, plan: Plan) -> bool:
    """Says whether the weights stay as they were."""
    varied = [with_other_factors(pool, plan.config, systematic, s) for s in systematic.signs]
    return bool((np.array(varied) == pool.nominal.events.weight).all())


def _try_weights(systematic: Systematic, pool: Pool, plan: Plan, mt: float | None) -> bool:
    """Says whether the weights stay as they were."""
    own = pool.nominal.events.weight
    if systematic.pdf:
        members = reweighting.member_weights(systematic, pool.nominal, plan.config, mt)
        return sum(weights is not own for weights in members) == 0
    sides = [reweighting.column_weights(systematic, s, pool.nominal) for s in systematic.signs]
    return all(weights is own for weights in sides)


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
        for key in ("jet_pt", "jet_mass", "lepton_pt", "lepton2_pt", "met_pt"):
            values = getattr(events, key), getattr(pool.nominal.events, key)
            same &= values[0] is None or np.array_equal(*values, equal_nan=True)
    return same


def flavour_doubts(entries: Sequence[OfSome], name: str, pool: Pool) -> Iterator[str]:
    flavours = {each.flavour for each in entries} & set(TRUE_FLAVOURS)
    raws = [part.raw for part in pool.parts if part.raw.jet_flavour is None]
    if not flavours or not raws:
        return
    no_truth = any(objects.true_flavours(raw) is None for raw in raws)
    if name == SIGNAL and (no_truth or flavours & {"c", "b or c"}):
        raise InputError(
            f"{pool.name} has no jet_flavour. Add that column, name it in "
            'input.columns.jet_flavour, or vary flavour = "tagged"'
        )
    stand_in = "all its jets count as light" if no_truth else "its b jets are those with a b's role"
    yield f"{pool.name} has no jet_flavour, so {stand_in}"
