"""Checks of `jaxme analyse` on an analysis file, such as that of `jaxme init --showered`.

cost       the CPU time of thirty jet variations, over that of the nominal samples' integrals
halves     the shift between two random halves of the nominal sample, in units of its error
coverage   pseudo-experiments that also draw the nuisances, in quadrature and profiled

They use the first slice of the samples.
"""

import tempfile
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import physics_common as common

from jaxme.analysis import budget, objects, quick, reweighting
from jaxme.analysis.composition import mixed
from jaxme.analysis.controls import goodness
from jaxme.analysis.evaluation import Stores, in_slice, integrate
from jaxme.analysis.expectation import expect, joined
from jaxme.analysis.integrals import Integrals
from jaxme.analysis.plan import SIGNAL, SIGNAL_FRACTION, Change, Systematic
from jaxme.analysis.pools import GROUPS
from jaxme.analysis.result import in_quadrature
from jaxme.analysis.variations import one_sigma, stepped_portion
from jaxme.api.analysing import run_analysis
from jaxme.inference.result import Vectors, with_vectors
from jaxme.run.weights import Workers

PARTS = ("cost", "halves", "coverage")


def nominal_mixture(findings):
    """And the calibrated patch."""
    varier = findings.varier
    mixture = mixed(varier.nominal, findings.composition.yields)
    return mixture, varier.patch.calibrated(findings.calibration)


def thirty():
    """Twenty-seven scales of 1 to 2%, by flavour, pT and eta, and three resolutions."""
    momenta = (0, 35), (35, 70), (70, 1000)
    regions = (0, 0.8), (0.8, 1.6), (1.6, 2.5)
    bins = product(("", "b", "not b"), momenta, regions)
    changes = [
        Change(scale=0.01 * (1 + (pt[0] == 0)), flavour=f, pt=pt, eta=eta) for f, pt, eta in bins
    ]
    changes += [Change(resolution=0.1, eta=eta) for eta in regions]
    return tuple(Systematic(str(i), jets=(change,)) for i, change in enumerate(changes))


def cost(findings):
    """From an empty cache, in this process, with the kernels compiled."""
    slices = findings.slices
    samples = [pool.nominal.events for pool in findings.varier.pools.values()]
    for store in slices.stores[:2]:
        with tempfile.TemporaryDirectory() as cache:
            Integrals(Path(cache), store.job, store.header, Workers()).weights(samples[0][:64])
    with tempfile.TemporaryDirectory() as cache:
        stores = Stores(
            *(Integrals(Path(cache), s.job, s.header, Workers()) for s in slices.stores)
        )
        nominal = common.cpu_time(partial(stores.whole.fill, samples, "the nominal run"))[1]
        plan = replace(slices.plan, systematics=thirty())
        slices = replace(slices, plan=plan, stores=stores._replace(whole=slices.stores.whole))
        slices = slices.with_quick_ones()
        integrals = common.cpu_time(partial(integrate, slices, slices.varier(0)))[1]
        given = findings.composition, nominal_mixture(findings)[1], ()
        shifts = common.cpu_time(partial(in_slice, slices, 0, *given))[1]
    return {
        "quick": len(slices.quick),
        "events": stores.whole.integrated,
        "with_migrants": stores.response.integrated,
        "seconds": {"nominal": nominal, "response": integrals, "shifts": shifts},
        "ratio": (integrals + shifts) / nominal,
    }


def halves(findings, splits):
    """One half stands in for the nominal sample, and the other for a variation's."""
    mixture, patch = nominal_mixture(findings)
    signal, rng = mixture[SIGNAL], np.random.default_rng(1)
    pulls = []
    for _ in range(splits):
        first = rng.random(len(signal.weight)) < 0.5
        both = []
        for rows in (first, ~first):
            half = signal.take(rows).times(signal.weight.sum() / signal.weight[rows].sum())
            # Each half is numbered from zero, as a file of its own would be.
            half = half._replace(group=np.arange(rows.sum()) % GROUPS)
            both.append(expect(patch, mixture | {SIGNAL: half}))
        error = np.linalg.norm((both[0].noise - both[1].noise)[:, 0])
        pulls.append((both[0].value[0] - both[1].value[0]) / error)
    pulls = np.abs(pulls)
    within = {f"within_{n}": np.mean(pulls < n) for n in (1, 2)}
    return {"splits": splits, "width": np.sqrt(np.mean(pulls**2)), **within}


def jet_steps(varier, name, nuisances):
    """A sample's events with all the quick jet scales at these values of their nuisances."""
    changes = tuple(
        replace(change, scale=change.scale * nuisances[each.name])
        for each in varier.plan.systematics
        if acts_on_events(each, varier) and each.jets and each.varies(name)
        for change in each.jets
    )
    pool = varier.pools[name]
    if not changes:
        return None
    given = Systematic("all", jets=changes), objects.Direction(), varier.config
    return quick.steps(pool, varier.config, lambda raw: objects.jet_exponents(raw, *given))


def acts_on_events(systematic, varier):
    """The others have no continuous form, and add their shift times the nuisance."""
    scale = systematic.name in varier.quick_ones and len(systematic.signs) == 2
    return scale or len(systematic.weights) == 2


def drawn_sample(findings, name, nuisances, count, rng):
    """About ``count`` events, with the jets and the weights varied."""
    varier = findings.varier
    selected, portion = varier.pools[name].nominal, varier.nominal[name]
    total = portion.weight.sum()
    if steps := jet_steps(varier, name, nuisances):
        selected = steps.varied
        portion = stepped_portion(varier.patch, steps, *findings.slices.stores[1:])
    weight = portion.weight
    for each in varier.plan.systematics:
        if len(each.weights) == 2 and each.varies(name):
            value = nuisances[each.name]
            side = (
                reweighting.column_weights(each, np.sign(value), selected) / selected.events.weight
            )
            weight = weight * np.maximum(1 + abs(value) * (side[portion.row] - 1), 0)
    numbers = rng.poisson(weight * count / total)
    return portion._replace(weight=numbers.astype(float)).take(numbers > 0)


def coverage(findings, experiments):
    """The pool is the truth, and each experiment is analysed with a simulation of its own."""
    varier = findings.varier
    rng = np.random.default_rng(2)
    systematics = [each for each in varier.plan.systematics if not each.pdf]
    draws = [{each.name: rng.normal() for each in systematics} for _ in range(experiments)]
    steps = (jet_steps(varier, name, values) for values in draws for name in varier.nominal)
    findings.slices.stores.response.fill(
        (each.references for each in steps if each), "the migrants"
    )

    mixture, patch = nominal_mixture(findings)
    zero = dict.fromkeys(draws[0], 0.0)
    for name in mixture:  # The truth must come from the same integrals as the experiments.
        if each := jet_steps(varier, name, zero):
            own = {name: stepped_portion(varier.patch, each, *findings.slices.stores[1:])}
            mixture |= mixed(own, findings.composition.yields)
    truth = expect(patch, mixture).value
    moves = []
    for values in draws:
        yields = findings.composition.yields.items()
        data = joined([drawn_sample(findings, name, values, count, rng) for name, count in yields])
        move = expect(patch, {"data": data}).value - truth
        for each in systematics:
            if not acts_on_events(each, varier):
                shift = one_sigma(findings.shifts.by_name[each.name])
                move += values[each.name] * shift.value
        moves.append(move)

    return judged(findings, np.array(moves), rng)


def redrawn(findings, move, rng):
    """The controls and shifts of another simulation of this size, for data that are so far off.

    Each group of events counts 0 or 2 times. The calibration's noise is that of the whole pools.
    """
    controls, signs = findings.profile.controls, rng.choice([-1, 1], GROUPS)
    z = controls.to_z @ move - signs @ controls.simulation_noise
    by_name = {
        name: [each._replace(value=each.value + signs @ each.noise) for each in own]
        for name, own in findings.shifts.by_name.items()
    }
    systematics = [replace(s, profile=not s.pdf) for s in findings.shifts.systematics]
    size = controls.size
    return z[:size], controls._replace(residuals=z[size:]), budget.Shifts(systematics, by_name)


def judged(findings, moves, rng):
    """How often the total error covers, for data whose ``Expected.value`` has these moves."""
    controls = findings.profile.controls
    size, fit = controls.size, findings.result.fit
    # The errors are those that data of this size are expected to have.
    errors = np.linalg.norm(controls.simulation_noise[:, :size], axis=0)
    rows, p = {"in_quadrature": [], "profiled": []}, []
    for move in moves:
        x, own, shifts = redrawn(findings, move, rng)
        own_fit = with_vectors(fit, Vectors(x, controls.data_covariance[:size, :size], errors))
        p.append(goodness(own, list(budget.nuisances(shifts).values()))["p_value"])
        profiled = [each.name for each in shifts.systematics if each.profile]
        for key, names in zip(rows, ([], profiled), strict=True):
            found = budget.profiled_budget(own_fit, shifts, budget.profile_of(own, shifts, names))
            drawn = in_quadrature(e for e in found.entries if e.name != SIGNAL_FRACTION)
            rows[key].append((found.fit.mt, found.fit.mt_error, drawn))

    found = {
        "experiments": len(moves),
        "p_below": {x: np.mean(np.array(p) < x) for x in (0.05, 0.5)},
    }
    for key, each in rows.items():
        mass, statistical, systematic = np.array(each).T
        total = np.hypot(statistical, systematic)
        found[key] = {
            "statistical": statistical.mean(),
            "systematic": systematic.mean(),
            "total": total.mean(),
            "covered": np.mean(np.abs(mass) < total),
            "pull_mean": np.mean(mass / total),
            "pull_width": np.std(mass / total),
        }
    return found


def main(argv=None):
    parser = common.parser(__doc__, quick=False)
    parser.add_argument("file", type=Path)
    parser.add_argument("folder", type=Path, help="of its results, whose cache is used")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args(argv)
    _, (findings,) = run_analysis(options.file, options.folder, False, None, Workers(options.jobs))
    studies = {
        "cost": partial(cost, findings),
        "halves": partial(halves, findings, 1000),
        "coverage": partial(coverage, findings, 2000),
    }
    for part in options.parts:
        common.record(options.output, f"systematics_{part}", studies[part]())


if __name__ == "__main__":
    common.run(main)
