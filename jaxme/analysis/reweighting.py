"""Varied event weights: from columns, or from the members of a set of parton densities.

They change a sample's shape, and keep its yield.
"""

import re
from collections.abc import Iterator

import numpy as np

from jaxme.analysis.buckets import Sample
from jaxme.analysis.corrections import is_placeholder
from jaxme.analysis.pdf_sets import LOWEST_SCALE, luminosities
from jaxme.analysis.plan import Systematic
from jaxme.analysis.pools import FACTOR, Selected
from jaxme.detector.repeats import event_ids, event_label
from jaxme.errors import InputError
from jaxme.inference.effective import check_spread
from jaxme.io.events.chunk import INCOMING
from jaxme.io.lhapdf import ErrorSet, read_error_set
from jaxme.settings import Config

#: NanoAOD stores these as factors on the event's weight.
_FACTORS = ("PSWeight", "LHEScaleWeight", "LHEPdfWeight", "LHEReweightingWeight")
#: No variation changes a sample's total by more than this factor.
_PLAUSIBLE = 3.0
#: Up to this share of the events may have no varied weight.
_MOST_EMPTY = 0.1


def _parse(name: str) -> tuple[str, int | None]:
    """The column, and the place in its list for a name such as PSWeight[2]."""
    match = re.fullmatch(r"(.+)\[(\d{1,9})\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def columns_for(systematic: Systematic) -> list[str]:
    """What must be read besides the events."""
    if systematic.pdf:
        return [systematic.members or INCOMING]
    return [_parse(name)[0] for name in systematic.weights]


def _label(of: Selected, row: int | np.integer) -> str:
    return event_label(event_ids(vars(of.events), int(row)))


def _is_empty(column: str, of: Selected) -> np.ndarray:
    """The events that have nothing in a column, and so keep their own weight."""
    empty = np.isnan(of.extras[column]).all(axis=1)
    if empty.mean() > _MOST_EMPTY:
        raise InputError(f"{column} is empty in {empty.sum()} of the {len(empty)} selected events")
    return empty


def _check_numbers(name: str, values: np.ndarray, empty: np.ndarray, of: Selected) -> None:
    for row in np.flatnonzero(~np.isfinite(values) & ~empty)[:1]:
        raise InputError(f"{_label(of, row)} has no number for {name}")
    for row in np.flatnonzero(is_placeholder(values))[:1]:
        raise InputError(
            f"{_label(of, row)} has {values[row]:g} for {name}, which is a placeholder"
        )


def _factors_of(systematic: Systematic, name: str, values: np.ndarray, of: Selected) -> np.ndarray:
    """The events' varied weights over their own. ``values`` are those, or replace the weights.

    What replaces a weight follows its sign and its size from event to event. A factor does not.
    """
    scaled = of.extras[FACTOR][:, 0]
    own = of.events.weight / np.where(scaled != 0, scaled, 1)  # A scale factor may be 0.
    are_factors = _parse(name)[0] in _FACTORS if systematic.factors is None else systematic.factors
    with np.errstate(all="ignore"):
        factors = values if are_factors else values / own
        known = np.isfinite(factors) & (factors != 0) & (own != 0)
        spreads = [
            np.log(np.abs(each[known])).std() if known.any() else 0 for each in (values, factors)
        ]
    ratio = np.average(factors[known], weights=np.abs(own[known])) if known.any() else 0.0
    problem = ""
    if not 1 / _PLAUSIBLE < ratio < _PLAUSIBLE:
        problem = f"makes the sample {ratio:.3g} times as large"
    if (negative := known & (own < 0)).any() and np.mean(factors[negative] < 0) > 0.5:
        problem = "makes the negative weights positive"
    elif systematic.factors is None and spreads[1] > 2 * spreads[0] + 0.01:
        problem = problem or "does not follow it from event to event"
    if problem:
        now, remedy = ("a factor on", "false") if are_factors else ("replacing", "true")
        raise InputError(
            f"{name}, taken as {now} the event's weight, {problem}. Should it have "
            f"factors = {remedy}?"
        )
    return factors


def _varied(name: str, weights: np.ndarray, of: Selected) -> np.ndarray:
    """With the nominal sum. They are the nominal ones, bit for bit, if they have no other shape."""
    nominal = of.events.weight
    check_spread(name, weights, of.events.event)
    if not weights.sum() > 0:
        raise InputError(f"the weights of {name} do not add up to more than 0")
    weights = weights * (nominal.sum() / weights.sum())
    return nominal if np.allclose(weights, nominal, rtol=1e-6, atol=0) else weights


def _as_weights(
    systematic: Systematic, name: str, values: np.ndarray, empty: np.ndarray, of: Selected
) -> np.ndarray:
    _check_numbers(name, values, empty, of)
    nominal, factors = of.events.weight, _factors_of(systematic, name, values, of)
    # An event of no weight has no ratio, but may get a weight.
    weights = np.where(
        np.isinf(factors), values * of.extras[FACTOR][:, 0], nominal * np.nan_to_num(factors)
    )
    return _varied(name, np.where(empty, nominal, weights), of)


def column_weights(systematic: Systematic, sign: int, selected: Selected) -> np.ndarray:
    """The weights of the variation up or down."""
    name = systematic.weights[0 if sign > 0 else 1]
    column, place = _parse(name)
    values, empty = selected.extras[column], _is_empty(column, selected)
    count = values.shape[1]
    if (place is None and count > 1) or (place or 0) >= count:
        raise InputError(f"{name} names no one weight: give {column}[0] to {column}[{count - 1}]")
    return _as_weights(systematic, name, values[:, place or 0], empty, selected)


def member_weights(
    systematic: Systematic, selected: Selected, config: Config, mt: float | None
) -> Iterator[np.ndarray]:
    """For each member but the central one, w f_member(x1) f_member(x2) / f_0(x1) f_0(x2).

    ``mt`` is the sample's top mass, if it is of top pairs.
    """
    members, column = read_error_set(systematic.pdf), systematic.members
    empty = _is_empty(column or INCOMING, selected)
    if not column:
        values = luminosities(members, selected.extras[INCOMING], config, mt)
    elif _lacks_central(column, selected.extras[column][~empty], members):
        for place, each in enumerate(selected.extras[column].T):
            yield _as_weights(systematic, f"{column}[{place}]", each, empty, selected)
        return
    else:
        values = iter(selected.extras[column].T)
    central = next(values)
    _check_numbers(f"the central member of {systematic.pdf}", central, empty, selected)
    for row in np.flatnonzero(central == 0)[:1]:
        raise InputError(
            f"{_label(selected, row)} has no weight under the central member of {systematic.pdf}"
        )
    for number, member in enumerate(values, 1):
        name = f"member {number} of {systematic.pdf}"
        _check_numbers(name, member, empty, selected)
        yield _varied(name, selected.events.weight * np.where(empty, 1, member / central), selected)


def _lacks_central(column: str, values: np.ndarray, members: ErrorSet) -> bool:
    """A first weight that is 1 throughout is the central one, and then another is missing."""
    lacks = values.shape[1] == members.size - 1 and not np.allclose(values[:, 0], 1, atol=1e-4)
    if values.shape[1] != members.size and not lacks:
        raise InputError(
            f"{column} has {values.shape[1]} weights an event, but {members.name} has "
            f"{members.size} members with the central one"
        )
    return lacks


def doubts(systematic: Systematic, sample: Sample, mt: float | None) -> Iterator[str]:
    """What had to be assumed about the events."""
    for column in dict.fromkeys(columns_for(systematic)):
        count, chosen, low = 0, 0, np.zeros(0)
        for pool in sample.pools():
            chosen += _is_empty(column, pool.nominal).sum()
            count += sum(np.isnan(p.raw.extras[column]).all(axis=1).sum() for p in pool.parts)
            if column == INCOMING and mt:
                scales = pool.nominal.extras[column][:, -1]
                low = np.append(low, scales[scales < LOWEST_SCALE])
        if chosen:
            yield (
                f"{count} event(s) have an empty {column}, and keep their own weight. {chosen} of "
                "them are selected"
            )
        if len(low):
            yield (
                f"{len(low)} event(s) have a scale from {low.min():.3g} to {LOWEST_SCALE:g} GeV, "
                "too low to be a top pair's factorisation scale. The top mass was taken for it"
            )
