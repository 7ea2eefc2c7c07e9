"""Histograms of the simulation: at the fitted values, and how far the variations move them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import SIGNAL, Systematic
from jaxme.analysis.variations import Varier
from jaxme.detector.events import Events
from jaxme.inference.effective import effective_size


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


def _shares(findings: Findings, name: str) -> dict[tuple[float, float], float]:
    """c in h(m_t, k) = sum of c h(point): the nominal point, and along each axis a fitted slope."""
    nominal = findings.varier.plan.nominal_mass, 1.0
    points = {key: each[name].events for key, each in findings.points.items() if len(key) == 2}
    shares = {nominal: 1.0}
    for axis in (0, 1) if name == SIGNAL else (1,):
        line = [key for key in points if key[1 - axis] == nominal[1 - axis] and len(points[key])]
        x = np.array([key[axis] for key in line])
        # The samples in k are parts of the nominal one, and only their difference is paired.
        sizes = [effective_size(points[key].weight) if axis == 0 else 1 for key in line]
        levers = sizes * (x - np.average(x, weights=sizes))
        step = (shown_at(findings)[axis] - nominal[axis]) / (levers @ x or np.inf)
        for key, lever in zip(line, levers, strict=True):
            shares[key] = shares.get(key, 0) + step * lever
    return shares


def simulated(findings: Findings, quantity: Quantity) -> dict[str, Counts]:
    """Each sample at its yield and at ``shown_at``, with the signal last."""
    found = {}
    for name in sorted(findings.varier.samples.nominal, key=lambda name: name == SIGNAL):
        parts = []
        for point, share in _shares(findings, name).items():
            events = findings.points[point][name].events
            factor = share * findings.composition.yields[name] / events.weight.sum()
            parts.append(filled(quantity, events, factor * events.weight))
        found[name] = Counts(*np.sum(parts, axis=0))
    return found


def _varied(
    varier: Varier, systematic: Systematic, sign: int, name: str
) -> Iterator[tuple[Events, np.ndarray]]:
    """A sample's events and weights, as shares of its nominal yield."""
    pool = varier.samples.nominal[name]
    events, total = pool.nominal.events, pool.nominal.events.weight.sum()
    if not systematic.varies(name):
        yield events, events.weight / total
    elif systematic.files:
        other = varier.samples.others[systematic.name, sign].nominal.events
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


def systematic_variances(findings: Findings, quantities: Sequence[Quantity]) -> list[np.ndarray]:
    """For each quantity: the variations' sizes in each bin, squared and added, before any profile.

    Sets of parton densities are left out.
    """
    varier, yields = findings.varier, findings.composition.yields
    pools = {name: pool.nominal.events for name, pool in varier.samples.nominal.items()}
    nominal = [(e, e.weight * yields[name] / e.weight.sum()) for name, e in pools.items()]
    before = [_total(quantity, nominal, yields) for quantity in quantities]
    variances = [np.zeros_like(each) for each in before]
    for systematic in (each for each in varier.plan.systematics if not each.pdf):
        sides = [
            [(e, yields[n] * w) for n in pools for e, w in _varied(varier, systematic, sign, n)]
            for sign in systematic.signs
        ]
        for quantity, own, variance in zip(quantities, before, variances, strict=True):
            if not (systematic.changes and quantity.needs_densities):
                sizes = [np.abs(_total(quantity, side, yields) - own) for side in sides]
                variance += np.mean(sizes, axis=0) ** 2
    return variances
