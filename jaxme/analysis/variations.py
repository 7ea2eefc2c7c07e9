"""From each variation to the shifts of everything that is expected of the data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from jaxme.analysis import objects, quick, reweighting
from jaxme.analysis.cache import Integrals
from jaxme.analysis.composition import mixed
from jaxme.analysis.expectation import Expected, Mixture, Portion, expect, joined, make_portion
from jaxme.analysis.patch import Patch, log_probabilities
from jaxme.analysis.plan import SIGNAL, Change, Plan, Systematic
from jaxme.analysis.pools import Pool, Selected, changed, with_other_factors
from jaxme.analysis.samples import Samples
from jaxme.detector.events import Events
from jaxme.detector.raw import RawEvents
from jaxme.processes import jet_response
from jaxme.settings import Config
from jaxme.settings.parameters import JET_MASS_SCALE, Parameter, design, sheared

#: Beyond these, a variation of jets is integrated again. Each is the r.m.s. over the jets that
#: move: of the shifts x, and of the smearing over that of the response's own steps u.
_LARGEST_SHIFT, _LARGEST_SMEARING = 0.04, 1.25
#: An event is integrated again if the terms beyond the first order change its ln P by more than
#: this anywhere on the patch, or by amounts that differ over the patch by more than the second.
_LARGEST_TERMS, _LARGEST_TILT = 1.0, 0.2
Made = TypeVar("Made")


class Shift(NamedTuple):
    """A difference between two ``Expected``."""

    value: np.ndarray
    noise: np.ndarray
    within_patch: bool = True


def difference(after: Expected, before: Expected) -> Shift:
    return Shift(after.value - before.value, after.noise - before.noise, after.within_patch)


def one_sigma(shifts: Sequence[Shift]) -> Shift:
    """Half of up less down, or the one side that there is."""
    if len(shifts) == 1:
        return shifts[0]
    up, down = shifts
    return Shift((up.value - down.value) / 2, (up.noise - down.noise) / 2)


class Stores(NamedTuple):
    """The three kinds of integral."""

    whole: Integrals  # on the configuration's grid
    response: Integrals  # on the patch, with the response to each jet
    plain: Integrals  # on the patch


def portion_of(patch: Patch, selected: Selected, store: Integrals) -> Portion:
    return make_portion(patch, selected, log_probabilities(patch, store.weights(selected.events)))


def portion_with_masses(
    patch: Patch, selected: Selected, store: Integrals, factor: float
) -> Portion:
    """With every jet's mass times a factor, which is the same as jet_mass_scale over that."""
    logs = log_probabilities(patch, store.weights(selected.events), factor)
    events = replace(selected.events, jet_mass=selected.events.jet_mass * factor)
    return make_portion(patch, selected._replace(events=events), logs)


def _stepped(patch: Patch, steps: quick.Steps, store: Integrals) -> tuple[np.ndarray, np.ndarray]:
    """The references' ``log_probabilities``, moved by their response to each jet.

    Also gives the events for which that series cannot be trusted. A process is judged by its
    share of the event, before or after.
    """
    weights = store.weights(steps.references)
    before = log_probabilities(patch, weights)
    u = jet_response.smearing(steps.references, weights.config)
    parameters = patch.space.parameters
    terms = np.zeros((4, *before.shape[:2], 1 + len(parameters), 4, 4))
    for place, process in enumerate(weights.processes):
        response = jet_response.stored(process, weights.further)
        found = jet_response.log_change(response, steps.exponents, u)
        terms[:, place] = found.reshape(4, len(weights), 1 + len(parameters), -1, 4)
    # The change is linear in each parameter.
    rows = design(parameters)
    units = list(map(Parameter.to_unit, parameters, rows.T))
    levers = [np.ones(len(rows)), *sheared(parameters, units, 1)]
    after = before + np.einsum("pelmk,lr->permk", terms.sum(axis=0), levers).reshape(before.shape)

    nominal = np.s_[:, :, : 4 * 4]
    with np.errstate(invalid="ignore"):
        share = np.maximum(*(softmax(each[nominal], axis=0) for each in (before, after))).max(
            axis=2
        )
    size = np.abs(terms[1:, :, :, 0]).max(axis=(3, 4)).sum(axis=0)
    tilt = np.ptp(terms[1:, :, :, 0], axis=(3, 4)).sum(axis=0)
    doubtful = (share * size > _LARGEST_TERMS) | (share * tilt > _LARGEST_TILT)
    # A density that is not a number, or was zero, has no series at all.
    return after, (doubtful | ~np.isfinite(after).all(axis=2)).any(axis=0)


def stepped_portion(patch: Patch, steps: quick.Steps, stores: Stores) -> Portion:
    """From the response to each jet, or where that fails from a new integral."""
    logs, doubtful = _stepped(patch, steps, stores.response)
    if doubtful.any():
        again = stores.plain.weights(steps.varied.events[doubtful])
        logs[:, doubtful] = log_probabilities(patch, again)
    return make_portion(patch, steps.varied, logs)


def is_small(steps: quick.Steps, config: Config) -> bool:
    """Whether the response to each jet reaches that far."""
    shifted, smeared = steps.exponents
    moved = (shifted != 0) | (smeared != 0)
    reach = jet_response.smearing(steps.references, config).smeared[moved]
    shifts = (shifted**2).sum() <= _LARGEST_SHIFT**2 * moved.sum()
    return bool(shifts and (smeared**2).sum() <= _LARGEST_SMEARING**2 * (reach**2).sum())


@dataclass(frozen=True)
class Varier:
    """Makes varied samples. ``config`` has the detector as it was learned."""

    plan: Plan
    config: Config
    samples: Samples
    patch: Patch
    stores: Stores

    def _bound(
        self, fn: Callable[..., Made], systematic: Systematic, sign: int
    ) -> list[Callable[[RawEvents], Made]]:
        """``fn`` of raw events, for each version whose mean is the variation."""
        bound = partial(fn, systematic=systematic, config=self.config)
        return [partial(bound, direction=each) for each in objects.directions(systematic, sign)]

    def steps(self, systematic: Systematic, sign: int, pool: Pool) -> list[quick.Steps]:
        exponent_fns = self._bound(objects.jet_exponents, systematic, sign)
        return [quick.steps(pool, self.config, fn) for fn in exponent_fns]

    def changed(self, systematic: Systematic, sign: int, pool: Pool) -> list[Selected]:
        """The versions with changed objects."""
        change_fns = self._bound(objects.varied, systematic, sign)
        return [changed(pool, self.config, fn) for fn in change_fns]

    def weights(self, systematic: Systematic, sign: int, name: str) -> np.ndarray:
        """Of a sample's selected events, under a variation that changes nothing else."""
        pool = self.samples.nominal[name]
        if systematic.rescales:
            return with_other_factors(pool, self.config, systematic, sign)
        if systematic.normalisation is not None:
            return pool.nominal.events.weight * (1 + sign * systematic.normalisation)
        return reweighting.column_weights(systematic, sign, pool.nominal)

    def needs_no_integral(self, systematic: Systematic) -> bool:
        """Jets' masses need none if no density reads them, or if jet_mass_scale does the same."""
        if not (systematic.changes and all(each.of_mass for each in systematic.changes)):
            return False
        if not self.config.detector.showers.reads_masses:
            return True
        is_plain = systematic.jets == (Change(mass_scale=systematic.jets[0].amount),)
        return is_plain and systematic.quick and JET_MASS_SCALE in self.patch.space.names

    def is_quick(self, systematic: Systematic) -> bool:
        """Whether the response to each jet serves for it."""
        possible = jet_response.is_possible(self.stores.whole.job.theory)
        only_jets = systematic.jets == systematic.changes and not systematic.changes_masses
        if not (systematic.jets and only_jets and systematic.quick and possible):
            return False
        if systematic.name not in self._small:
            pools = [pool for name, pool in self.samples.nominal.items() if systematic.varies(name)]
            steps = (self.steps(systematic, 1, pool)[0] for pool in pools)
            self._small[systematic.name] = all(is_small(each, self.config) for each in steps)
        return self._small[systematic.name]

    @cached_property
    def _small(self) -> dict[str, bool]:
        return {}

    def _uses(self, quickly: bool) -> Iterator[tuple[Systematic, int, Pool]]:
        for each in self.plan.systematics:
            if each.changes and self.is_quick(each) == quickly and not self.needs_no_integral(each):
                pools = [pool for name, pool in self.samples.nominal.items() if each.varies(name)]
                yield from ((each, sign, pool) for sign in each.signs for pool in pools)

    def integrate(self) -> None:
        """All that the changes of objects need, in one run of each kind."""

        def references() -> Iterator[Events]:
            for use in self._uses(quickly=True):
                yield use[2].nominal.events
                yield from (each.references for each in self.steps(*use))

        def varied() -> Iterator[Events]:
            for use in self._uses(quickly=False):
                yield use[2].nominal.events
                yield from (each.events for each in self.changed(*use))
            for use in self._uses(quickly=True):
                for each in self.steps(*use):
                    yield each.varied.events[_stepped(self.patch, each, self.stores.response)[1]]

        self.stores.response.fill(references(), "their response to each jet")
        self.stores.plain.borrow(self.stores.response)
        self.stores.plain.fill(varied(), "the variations that need new integrals")

    @cached_property
    def nominal(self) -> dict[str, Portion]:
        """The samples with their own weights."""
        pools = self.samples.nominal.items()
        return {name: portion_of(self.patch, p.nominal, self.stores.whole) for name, p in pools}

    def _with_masses(self, systematic: Systematic, sign: int, pool: Pool) -> list[Portion]:
        """No cut reads them, so the same events are selected."""
        if self.config.detector.showers.reads_masses:
            factor = 1 + sign * systematic.jets[0].amount
            return [portion_with_masses(self.patch, pool.nominal, self.stores.whole, factor)]
        logs = log_probabilities(self.patch, self.stores.whole.weights(pool.nominal.events))
        return [make_portion(self.patch, s, logs) for s in self.changed(systematic, sign, pool)]

    def with_objects(self, systematic: Systematic, sign: int, name: str) -> tuple[Portion, Portion]:
        """One sample before and after, from integrals of one kind."""
        pool = self.samples.nominal[name]
        if self.needs_no_integral(systematic):
            store, after = self.stores.whole, self._with_masses(systematic, sign, pool)
        elif self.is_quick(systematic):
            store = self.stores.response
            steps = self.steps(systematic, sign, pool)
            after = [stepped_portion(self.patch, each, self.stores) for each in steps]
        else:
            store = self.stores.plain
            after = [portion_of(self.patch, s, store) for s in self.changed(systematic, sign, pool)]
        return portion_of(self.patch, pool.nominal, store), joined(after).times(1 / len(after))

    def pairs(
        self, systematic: Systematic, yields: Mapping[str, float]
    ) -> Iterator[tuple[Mixture, Mixture]]:
        """The mixture before and after: up and then any down, or for each member of a set."""
        mixture = mixed(self.nominal, yields)
        names = [name for name in mixture if systematic.varies(name)]
        selected = {name: self.samples.nominal[name].nominal for name in names}

        def reweighted(name: str, weights: np.ndarray) -> Portion:
            own = self.nominal[name]
            return own._replace(weight=weights[own.row]).times(yields[name] / own.weight.sum())

        if systematic.pdf:
            masses = {SIGNAL: self.plan.nominal_mass}
            members = [
                reweighting.member_weights(systematic, selected[n], self.config, masses.get(n))
                for n in names
            ]
            for weights in zip(*members, strict=True):
                yield (
                    mixture,
                    mixture | {n: reweighted(n, w) for n, w in zip(names, weights, strict=True)},
                )
            return
        for sign in systematic.signs:
            before, after = dict(mixture), dict(mixture)
            for name in names:
                if systematic.files:
                    other = self.samples.others[systematic.name, sign].nominal
                    after |= mixed({name: portion_of(self.patch, other, self.stores.whole)}, yields)
                elif systematic.changes:
                    pair = self.with_objects(systematic, sign, name)
                    factor = yields[name] / pair[0].weight.sum()
                    before[name], after[name] = (portion.times(factor) for portion in pair)
                else:
                    after[name] = reweighted(name, self.weights(systematic, sign, name))
            yield before, after

    def shifts(
        self, systematic: Systematic, yields: Mapping[str, float], calibrated: Patch
    ) -> list[Shift]:
        """In the order of ``pairs``."""
        found = []
        baseline = None
        for before, after in self.pairs(systematic, yields):
            baseline = baseline or expect(calibrated, before)
            found.append(difference(expect(calibrated, after), baseline))
        return found
