"""From each variation to the shifts of everything that is expected of the data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import softmax

from jaxme.analysis import objects, quick, reweighting
from jaxme.analysis.composition import mixed
from jaxme.analysis.expectation import Expected, Mixture, Portion, joined, make_portion
from jaxme.analysis.integrals import Store, batches, content_keys
from jaxme.analysis.patch import Patch, log_probabilities
from jaxme.analysis.plan import SIGNAL, Change, Plan, Systematic
from jaxme.analysis.pools import Pool, Selected, changed, with_other_factors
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


def _logs(patch: Patch, events: Events, store: Store, mass_factor: float = 1.0) -> np.ndarray:
    parts = [log_probabilities(patch, each, mass_factor) for each in batches(store, events)]
    return np.concatenate(parts, axis=1)


def portion_of(patch: Patch, selected: Selected, store: Store) -> Portion:
    return make_portion(patch, selected, _logs(patch, selected.events, store))


def portion_with_masses(patch: Patch, selected: Selected, store: Store, factor: float) -> Portion:
    """With every jet's mass times a factor, which is the same as jet_mass_scale over that."""
    logs = _logs(patch, selected.events, store, factor)
    events = replace(selected.events, jet_mass=selected.events.jet_mass * factor)
    return make_portion(patch, selected._replace(events=events), logs)


def _stepped(patch: Patch, steps: quick.Steps, store: Store) -> tuple[np.ndarray, np.ndarray]:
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


def stepped_portion(patch: Patch, steps: quick.Steps, response: Store, plain: Store) -> Portion:
    """From the response to each jet, or where that fails from a new integral."""
    logs, doubtful = _stepped(patch, steps, response)
    if doubtful.any():
        logs[:, doubtful] = _logs(patch, steps.varied.events[doubtful], plain)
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
    """Varies the samples of one slice. ``config`` has the detector as it was learned.

    It holds no densities, so that it can go to a worker. A method that needs them is given the
    ``response`` to each jet, and the variation's ``own``: those of its ``whole_grid`` events, or
    of its ``varied`` ones.
    """

    plan: Plan
    config: Config
    patch: Patch
    pools: Mapping[str, Pool]  # the nominal samples
    nominal: Mapping[str, Portion]  # of those, with their own weights
    others: Mapping[tuple[str, int], Selected]  # by the variation's name and sign
    quick_ones: frozenset[str] = frozenset()  # those that the response to each jet serves for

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
        pool = self.pools[name]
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

    def could_be_quick(self, systematic: Systematic) -> bool:
        """If the theory can give a response to each jet."""
        only_jets = systematic.jets == systematic.changes and not systematic.changes_masses
        if not (systematic.jets and only_jets and systematic.quick):
            return False
        steps = (self.steps(systematic, 1, pool)[0] for pool in self._varied_pools(systematic))
        return all(is_small(each, self.config) for each in steps)

    def _varied_pools(self, systematic: Systematic) -> list[Pool]:
        return [pool for name, pool in self.pools.items() if systematic.varies(name)]

    def whole_grid(self, systematic: Systematic) -> list[Events]:
        """Those events, of the samples as they are, whose densities a variation reads."""
        if systematic.files:
            return [self.others[systematic.name, sign].events for sign in systematic.signs]
        pools = self._varied_pools(systematic) if self.needs_no_integral(systematic) else []
        return [pool.nominal.events for pool in pools]

    def migrants(self, systematic: Systematic) -> list[Events]:
        """The references of a quick variation that are no nominal events."""
        found = []
        for pool in self._varied_pools(systematic):
            nominal = content_keys(pool.nominal.events)
            for steps in (
                s for sign in systematic.signs for s in self.steps(systematic, sign, pool)
            ):
                found.append(steps.references[~np.isin(content_keys(steps.references), nominal)])
        return found

    def varied(self, systematic: Systematic, response: Store) -> list[Events]:
        """The events that a change of objects needs integrals of, on the patch."""
        pools, signs = self._varied_pools(systematic), systematic.signs
        if systematic.name in self.quick_ones:
            steps = (s for p in pools for sign in signs for s in self.steps(systematic, sign, p))
            return [each.varied.events[_stepped(self.patch, each, response)[1]] for each in steps]
        versions = (v for p in pools for sign in signs for v in self.changed(systematic, sign, p))
        return [*(pool.nominal.events for pool in pools), *(each.events for each in versions)]

    def _with_masses(
        self, systematic: Systematic, sign: int, pool: Pool, own: Store
    ) -> list[Portion]:
        """No cut reads them, so the same events are selected."""
        if self.config.detector.showers.reads_masses:
            factor = 1 + sign * systematic.jets[0].amount
            return [portion_with_masses(self.patch, pool.nominal, own, factor)]
        logs = _logs(self.patch, pool.nominal.events, own)
        return [make_portion(self.patch, s, logs) for s in self.changed(systematic, sign, pool)]

    def with_objects(
        self, systematic: Systematic, sign: int, name: str, response: Store, own: Store
    ) -> tuple[Portion, Portion]:
        """One sample before and after, from integrals of one kind."""
        pool, store = self.pools[name], own
        if self.needs_no_integral(systematic):
            after = self._with_masses(systematic, sign, pool, own)
        elif systematic.name in self.quick_ones:
            store, steps = response, self.steps(systematic, sign, pool)
            after = [stepped_portion(self.patch, each, response, own) for each in steps]
        else:
            after = [portion_of(self.patch, s, own) for s in self.changed(systematic, sign, pool)]
        return portion_of(self.patch, pool.nominal, store), joined(after).times(1 / len(after))

    def pairs(
        self, systematic: Systematic, yields: Mapping[str, float], response: Store, own: Store
    ) -> Iterator[tuple[Mixture, Mixture]]:
        """The mixture before and after: up and then any down, or for each member of a set."""
        mixture = mixed(self.nominal, yields)
        names = [name for name in mixture if systematic.varies(name)]
        selected = {name: self.pools[name].nominal for name in names}

        def reweighted(name: str, weights: np.ndarray) -> Portion:
            usual = self.nominal[name]
            return usual._replace(weight=weights[usual.row]).times(
                yields[name] / usual.weight.sum()
            )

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
                    other = self.others[systematic.name, sign]
                    after |= mixed({name: portion_of(self.patch, other, own)}, yields)
                elif systematic.changes:
                    pair = self.with_objects(systematic, sign, name, response, own)
                    factor = yields[name] / pair[0].weight.sum()
                    before[name], after[name] = (portion.times(factor) for portion in pair)
                else:
                    after[name] = reweighted(name, self.weights(systematic, sign, name))
            yield before, after
