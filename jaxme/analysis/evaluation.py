"""What the simulation expects of the data: nominally, at each true point and under each variation.

Each is the mean over slices through the samples, so that only one slice is in memory. The slices
are random parts, and every ``Expected`` is linear in the events up to terms of order 1 / events.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis import cache
from jaxme.analysis.buckets import slice_count
from jaxme.analysis.composition import Composition, mixed, with_fraction_moved
from jaxme.analysis.expectation import Expected, expect
from jaxme.analysis.integrals import Excerpt, Integrals, Store, content_keys
from jaxme.analysis.patch import Patch
from jaxme.analysis.plan import Plan, Systematic
from jaxme.analysis.points import Point, nominal_pools, points_in_slice
from jaxme.analysis.pools import Selected
from jaxme.analysis.samples import Samples
from jaxme.analysis.subsets import expected_in
from jaxme.analysis.variations import Shift, Varier, difference, portion_of, portion_with_masses
from jaxme.detector.events import Events
from jaxme.processes import jet_response
from jaxme.progress import stage
from jaxme.settings.parameters import JET_MASS_SCALE

_MASS_STEP = 0.03
_log = logging.getLogger("jaxme")


class Stores(NamedTuple):
    """The three kinds of integral."""

    whole: Integrals  # on the configuration's grid
    response: Integrals  # on the patch, with the response to each jet
    plain: Integrals  # on the patch


@dataclass(frozen=True)
class Slices:
    """Through all of an analysis's simulated samples."""

    plan: Plan
    samples: Samples
    patch: Patch
    stores: Stores
    quick: frozenset[str] = frozenset()

    def __len__(self) -> int:
        """A variation's own sample adds slices only if it needs them, so edits move no shift."""
        others = ([each] for each in self.samples.others.values())
        return max(map(slice_count, [self.samples.calibrating(), *others]))

    def varier(self, index: int) -> Varier:
        whole, pools = self.stores.whole, nominal_pools(self.samples, index, len(self))
        nominal = {name: portion_of(self.patch, p.nominal, whole) for name, p in pools.items()}
        others = {key: s.selected(index, len(self)) for key, s in self.samples.others.items()}
        given = self.plan, whole.header.config, self.patch
        return Varier(*given, pools, nominal, others, self.quick)

    def with_quick_ones(self) -> "Slices":
        """The first slice decides which variations those are."""
        if not jet_response.is_possible(self.stores.whole.job.theory):
            return self
        found = self.each(Varier.could_be_quick, self.varier(0), self.plan.systematics)
        return replace(self, quick=frozenset(each.name for each, is_quick in found if is_quick))

    def each(
        self, fn: Callable[..., Any], shared: Any, systematics: Sequence[Systematic]
    ) -> Iterator[tuple[Systematic, Any]]:
        """``fn(shared, systematic)`` on any cluster, in any order."""
        tasks, files = [(each,) for each in systematics], self.plan.correction_files
        found = self.stores.whole.workers.each(fn, shared, tasks, files) if tasks else ()
        return ((systematics[number], each) for number, each in found)


class Evaluation(NamedTuple):
    nominal: Expected
    points: dict[Point, Expected]  # those with nominal further parameters
    by_jet_masses: np.ndarray | None  # the slope of its value by a factor on every jet's mass
    subsets: dict[str, Expected]  # NaN if there are too few events
    fraction: list[Shift]  # with the signal fraction up and down, if there is a background
    shifts: dict[str, list[Shift]]  # by variation, in the order of ``Varier.pairs``


class _Given(NamedTuple):
    """What the tasks of one slice share."""

    varier: Varier
    response: Store
    composition: Composition
    patch: Patch  # calibrated


def _nominal(given: _Given) -> list[Expected]:
    """And then with the signal fraction up and down."""
    signs = (1, -1) if given.varier.plan.backgrounds else ()
    moved = (with_fraction_moved(given.composition, sign) for sign in signs)
    mixtures = (mixed(given.varier.nominal, y) for y in (given.composition.yields, *moved))
    return [expect(given.patch, each) for each in mixtures]


def _at_point(
    given: _Given, point: Mapping[str, Selected], store: Store, factors: Sequence[float] = (1.0,)
) -> list[Expected]:
    """For each of these factors on every jet's mass."""
    found = []
    for factor in factors:
        portions = {n: portion_with_masses(given.patch, s, store, factor) for n, s in point.items()}
        found.append(expect(given.patch, mixed(portions, given.composition.yields), fitted=False))
    return found


def _in_subsets(given: _Given, names: Sequence[str]) -> list[Expected]:
    varier = given.varier
    mixture = mixed(varier.nominal, given.composition.yields)
    return list(expected_in(names, given.patch, mixture, varier.pools, varier.config.selection))


def _varied(given: _Given, systematic: Systematic, own: Store) -> list[Expected]:
    """Before the variation, and then after each of its ``pairs``."""
    found: list[Expected] = []
    yields = given.composition.yields
    for before, after in given.varier.pairs(systematic, yields, given.response, own):
        found = found or [expect(given.patch, before)]
        found.append(expect(given.patch, after))
    return found


def _do(given: _Given, fn: Callable[..., list[Expected]], *arguments: Any) -> list[Expected]:
    return fn(given, *arguments)


def _keys(samples: Iterable[Events]) -> list[np.ndarray]:
    return [content_keys(events) for events in samples]


def _varied_events(shared: tuple[Varier, Store], systematic: Systematic) -> list[Events]:
    return shared[0].varied(systematic, shared[1])


def integrate(slices: Slices, varier: Varier) -> tuple[Excerpt, dict[str, list[np.ndarray]]]:
    """All that the changes of one slice's objects need, in one run of each kind.

    Returns the response to each jet, and the keys of each variation's other integrals.
    """
    _, response, plain = slices.stores
    changing = [s for s in varier.plan.systematics if s.changes and not varier.needs_no_integral(s)]
    quick = [each for each in changing if each.name in varier.quick_ones]
    references: list[np.ndarray] = []
    keys: dict[str, list[np.ndarray]] = {}

    def with_response() -> Iterator[Events]:
        names = [name for name in varier.pools if any(each.varies(name) for each in quick)]
        references.extend(_keys(nominal := [varier.pools[name].nominal.events for name in names]))
        yield from nominal
        for _, migrants in slices.each(Varier.migrants, varier, quick):
            references.extend(_keys(migrants))
            yield from migrants

    def without() -> Iterator[Events]:
        for systematic, events in slices.each(_varied_events, (varier, excerpt), changing):
            keys[systematic.name] = _keys(events)
            yield from events

    response.fill(with_response(), "their response to each jet")
    excerpt = response.excerpt(references)
    plain.borrow(response)
    plain.fill(without(), "the variations that need new integrals")
    return excerpt, keys


def in_slice(
    slices: Slices, index: int, composition: Composition, patch: Patch, subsets: Sequence[str]
) -> dict[str, list[Expected]]:
    """By the name of each task. That of a point holds its true values, and no name is a user's."""
    varier, (whole, _, plain) = slices.varier(index), slices.stores
    response, keys = integrate(slices, varier)
    given = slices.plan, slices.samples, varier.config, varier.pools, index, len(slices)
    names = []

    def tasks() -> Iterator[tuple[Any, ...]]:
        yield "nominal", _nominal
        if subsets:
            yield "subsets", _in_subsets, subsets
        for key, point in points_in_slice(*given).items():
            if len(key) == 2:
                store = whole.excerpt(_keys(each.events for each in point.values()))
                yield f"point {key[0]} {key[1]}", _at_point, point, store
            if key == (slices.plan.nominal_mass, 1.0) and JET_MASS_SCALE in patch.space.names:
                yield "masses", _at_point, point, store, (1 + _MASS_STEP, 1 - _MASS_STEP)
        for number, each in enumerate(slices.plan.systematics):
            if each.name in keys:
                store = plain.excerpt(keys[each.name])
            else:
                store = whole.excerpt(_keys(varier.whole_grid(each)))
            yield f"variation {number}", _varied, each, store

    def unnamed() -> Iterator[tuple[Any, ...]]:
        for name, *task in tasks():
            names.append(name)
            yield tuple(task)

    shared, files = _Given(varier, response, composition, patch), slices.plan.correction_files
    found = {}
    with stage("variations", len(slices.plan.systematics)) as advance_fn:
        for number, expected in whole.workers.each(_do, shared, unnamed(), files):
            found[number] = expected
            advance_fn(names[number].startswith("variation"))
    return {name: found[number] for number, name in enumerate(names)}


def _means(slices: Iterable[cache.Lists]) -> dict[str, list[Expected]]:
    """A fit counts as within the patch if it is so in most slices."""
    sums: dict[str, list[list[Any]]] = {}
    for count, lists in enumerate(slices, 1):  # noqa: B007
        for name, records in lists.items():
            totals = sums.setdefault(name, [[0.0] * len(Expected._fields) for _ in records])
            for total, record in zip(totals, records, strict=True):
                total[:] = [a + b for a, b in zip(total, record, strict=True)]

    def mean(total: list[Any]) -> Expected:
        found = Expected._make(each / count for each in total)
        return found._replace(within_patch=bool(found.within_patch > 0.5))

    return {name: list(map(mean, totals)) for name, totals in sums.items()}


def evaluate(
    slices: Slices, composition: Composition, patch: Patch, subsets: Sequence[str], progress: Path
) -> Evaluation:
    """``patch`` is calibrated. Each slice is saved in the folder ``progress`` as it comes."""
    systematics = slices.plan.systematics
    _log.info("evaluating %d variation(s)", len(systematics))

    def each_slice() -> Iterator[cache.Lists]:
        for index in range(len(slices)):
            if len(slices) > 1:
                _log.info("slice %d of %d", index + 1, len(slices))
            make_fn = partial(in_slice, slices, index, composition, patch, subsets)
            yield cache.kept_lists(progress / f"{index}.npz", make_fn)

    def differences(before: Expected, *after: Expected) -> list[Shift]:
        return [difference(each, before) for each in after]

    found, by_jet_masses = _means(each_slice()), None
    if "masses" in found:
        by_jet_masses = difference(*found["masses"]).value / (2 * _MASS_STEP)
    points = {name: found[name][0] for name in found if name.startswith("point ")}
    return Evaluation(
        found["nominal"][0],
        {tuple(map(float, name.split()[1:])): each for name, each in points.items()},
        by_jet_masses,
        dict(zip(subsets, found.get("subsets", ()), strict=True)),
        differences(*found["nominal"]),
        {s.name: differences(*found[f"variation {n}"]) for n, s in enumerate(systematics)},
    )
