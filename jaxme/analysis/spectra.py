"""Histograms of the simulation: at the fitted values, and how far the variations move them."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import SIGNAL, Systematic
from jaxme.analysis.points import Point, all_events
from jaxme.analysis.variations import Varier
from jaxme.detector.events import Events

#: The bands are from so many slices at most.
_MOST_SLICES = 4


class Quantity(NamedTuple):
    name: str
    label: str
    bins: tuple[int, float, float]
    values_fn: Callable[[Events], np.ndarray]
    #: Events with varied objects have no densities of their own, so those leave its band alone.
    needs_densities: bool = False


class Counts(NamedTuple):
    values: np.ndarray
    variances: np.ndarray


def filled(quantity: Quantity, events: Events, weights: np.ndarray) -> Counts:
    """What lies outside the axis counts in its outer bins."""
    count, low, high = quantity.bins
    places = np.digitize(quantity.values_fn(events), np.linspace(low, high, count + 1)[1:-1])
    return Counts(*(np.bincount(places, each, count) for each in (weights, weights**2)))


def shown_at(findings: Findings) -> tuple[float, float]:
    """The fitted m_t and k. The simulation at the true mass would give a blinded one away."""
    result = findings.result
    return findings.varier.plan.nominal_mass if result.blinded else result.mt, result.fit.kjes


def _summed(samples: Iterable[Events], quantities: Sequence[Quantity]) -> np.ndarray:
    """``Counts`` as an array, with the quantities' bins end to end."""
    each = (np.hstack([filled(q, e, e.weight) for q in quantities]) for e in samples if len(e))
    return sum(each, np.zeros((2, sum(q.bins[0] for q in quantities))))


def _by_quantity(bins: np.ndarray, quantities: Sequence[Quantity]) -> list[np.ndarray]:
    return np.split(bins, np.cumsum([each.bins[0] for each in quantities])[:-1], axis=-1)


def _split(bins: np.ndarray, quantities: Sequence[Quantity]) -> list[Counts]:
    return [Counts(*each) for each in _by_quantity(bins, quantities)]


def observed(findings: Findings, quantities: Sequence[Quantity]) -> list[Counts]:
    """The data, for each quantity."""
    data = (each.events for each in findings.slices.samples.data.selections())
    return _split(_summed(data, quantities), quantities)


def _shares(findings: Findings, sizes: Mapping[Point, float], name: str) -> dict[Point, float]:
    """c in h(m_t, k) = sum of c h(point): the nominal point, and along each axis a fitted slope."""
    nominal = findings.varier.plan.nominal_mass, 1.0
    shares: dict[Point, float] = {nominal: 1.0}
    for axis in (0, 1) if name == SIGNAL else (1,):
        line = [key for key in sizes if key[1 - axis] == nominal[1 - axis]]
        x = np.array([key[axis] for key in line])
        # The samples in k are parts of the nominal one, and only their difference is paired.
        counted = [sizes[key] if axis == 0 else 1 for key in line]
        levers = counted * (x - np.average(x, weights=counted))
        step = (shown_at(findings)[axis] - nominal[axis]) / (levers @ x or np.inf)
        for key, lever in zip(line, levers, strict=True):
            shares[key] = shares.get(key, 0) + step * lever
    return shares


def simulated(findings: Findings, quantities: Sequence[Quantity]) -> list[dict[str, Counts]]:
    """For each quantity: each sample at its yield and at ``shown_at``, with the signal last."""
    slices = findings.slices
    sums: dict[str, dict[Point, np.ndarray]] = defaultdict(dict)
    for point, name, (events, *_) in all_events(
        slices.plan, slices.samples, findings.varier.config
    ):
        if len(point) == 2 and len(events):
            sums[name][point] = sums[name].get(point, 0) + _summed([events], quantities)
    found = {}
    for name in sorted(sums, key=lambda name: name == SIGNAL):
        totals = {
            key: bins[:, : quantities[0].bins[0]].sum(axis=1) for key, bins in sums[name].items()
        }
        sizes = {key: total**2 / squares for key, (total, squares) in totals.items()}
        parts = []
        for point, share in _shares(findings, sizes, name).items():
            factor = share * findings.composition.yields[name] / totals[point][0]
            parts.append(sums[name][point] * [[factor], [factor**2]])
        found[name] = _split(np.sum(parts, axis=0), quantities)
    return [dict(zip(found, each, strict=True)) for each in zip(*found.values(), strict=True)]


def _varied(
    varier: Varier, systematic: Systematic, sign: int, name: str
) -> Iterator[tuple[Events, np.ndarray]]:
    """A sample's events and weights, as shares of its nominal yield."""
    pool = varier.pools[name]
    events, total = pool.nominal.events, pool.nominal.events.weight.sum()
    if not systematic.varies(name):
        yield events, events.weight / total
    elif systematic.files:
        other = varier.others[systematic.name, sign].events
        yield other, other.weight / other.weight.sum()
    elif systematic.changes:
        versions = varier.changed(systematic, sign, pool)
        yield from ((v.events, v.events.weight / total / len(versions)) for v in versions)
    else:
        yield events, varier.weights(systematic, sign, name) / total


def _total(
    quantity: Quantity, samples: Sequence[tuple[Events, np.ndarray]], yields: Mapping[str, float]
) -> np.ndarray:
    """Scaled to the data, since the fit reads only shapes."""
    values = np.sum([filled(quantity, *each).values for each in samples], axis=0)
    return values * sum(yields.values()) / values.sum()


def _changes(
    varier: Varier, yields: Mapping[str, float], quantities: Sequence[Quantity]
) -> Iterator[np.ndarray]:
    """In one slice, for each variation: (sides, bins), with the quantities' bins end to end."""
    pools = {name: pool.nominal.events for name, pool in varier.pools.items()}
    nominal = [(e, e.weight * yields[name] / e.weight.sum()) for name, e in pools.items()]
    before = [_total(quantity, nominal, yields) for quantity in quantities]
    for systematic in (each for each in varier.plan.systematics if not each.pdf):
        sides = []
        for sign in systematic.signs:
            side = [
                (e, yields[n] * w) for n in pools for e, w in _varied(varier, systematic, sign, n)
            ]
            after = [
                own if systematic.changes and each.needs_densities else _total(each, side, yields)
                for each, own in zip(quantities, before, strict=True)
            ]
            sides.append(np.hstack(after) - np.hstack(before))
        yield np.array(sides)


def systematic_variances(findings: Findings, quantities: Sequence[Quantity]) -> list[np.ndarray]:
    """For each quantity: the variations' sizes in each bin, squared and added, before any profile.

    Sets of parton densities are left out.
    """
    more = map(findings.slices.varier, range(1, min(len(findings.slices), _MOST_SLICES)))
    yields = findings.composition.yields
    by_slice = [list(_changes(each, yields, quantities)) for each in chain([findings.varier], more)]
    sizes = (np.abs(np.mean(each, axis=0)).mean(axis=0) for each in zip(*by_slice, strict=True))
    variances = sum((each**2 for each in sizes), np.zeros(sum(q.bins[0] for q in quantities)))
    return _by_quantity(variances, quantities)
