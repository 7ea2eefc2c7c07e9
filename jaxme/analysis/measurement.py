"""The steps of an analysis, from its checked samples to its result."""

import hashlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxme._version import __version__
from jaxme.analysis import blinding, budget, refusals
from jaxme.analysis.cache import Integrals
from jaxme.analysis.calibrating import (
    Ingredients,
    Points,
    calibration_of,
    calibration_points,
    constraints_for,
    expected_errors,
)
from jaxme.analysis.comparison import controls_of
from jaxme.analysis.composition import Composition, compose, mixed, with_fraction_moved
from jaxme.analysis.controls import POOR_FIT, goodness
from jaxme.analysis.expectation import Expected, expect
from jaxme.analysis.patch import Patch, job_on, patch_near
from jaxme.analysis.plan import SIGNAL, SIGNAL_FRACTION, Plan
from jaxme.analysis.profile import Profile
from jaxme.analysis.result import AnalysisResult
from jaxme.analysis.samples import Samples
from jaxme.analysis.subsets import Simulated, masses_by_subset
from jaxme.analysis.variations import Stores, Varier, difference
from jaxme.inference.calibration import Calibration
from jaxme.inference.fit import fit_batches
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.projection import Posterior
from jaxme.inference.result import Result
from jaxme.io.events.sources import expand
from jaxme.io.theories import theory_file
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.weights import Weights
from jaxme.progress import stage
from jaxme.run.weights import Workers, prepare_job
from jaxme.run.workers import Job


@dataclass(frozen=True)
class Findings:
    """A result, with what its report and the studies of the method also need."""

    result: AnalysisResult
    varier: Varier
    composition: Composition
    calibration: Calibration
    shifts: budget.Shifts
    profile: Profile
    final: budget.Budget
    expected_errors: np.ndarray  # of m_t in pseudo-experiments, on the scale of the result's
    scale_slope: float  # d m_t / d k of the result, if k is held in its fit and the true one moves
    likelihood: Likelihood  # of the data, calibrated, and never blinded
    posterior: Posterior  # the same on its fine grid, with any blinding offset
    points: Points


def measure(
    plan: Plan,
    samples: Samples,
    job: Job,
    workers: Workers,
    cache: Path,
    blind: bool,
    held_out: dict[str, Any] | None,
) -> Findings:
    """``job`` has any learned detector, and ``held_out`` the verdict on that.

    The grid may prove ``CutOff``.
    """
    config = job.theory.config

    def fit_of(weights: Weights, calibration: Calibration | None = None, k: float = 1.0) -> Result:
        return fit_batches(lambda: [weights], constraints_for(plan, weights, k), calibration)

    count = sum(len(pool.nominal.events) for pool in (samples.data, *samples.pools()))
    job, header = prepare_job(job, count, {}, workers)
    whole = Integrals(cache, job, header, workers)
    events = samples.data.nominal.events
    whole.fill([events], "the data")
    data = whole.weights(events)
    uncalibrated = refusals.sound(fit_of(data))
    points = calibration_points(plan, samples, config)
    needed = [pool.nominal.events for pool in samples.pools()]
    needed += [each.events for point in points.values() for each in point.values()]
    whole.fill(needed, "the calibration and other samples")

    centre = fit_of(whole.weights(samples.nominal[SIGNAL].nominal.events))
    unit = events.weight @ events.weight / events.weight.sum()
    patch = patch_near(centre.mt, centre.kjes, config, constraints_for(plan, data), unit)
    job, header = job_on(patch, job, header)
    response = Integrals(cache, replace(job, jet_response=True), header, workers)
    stores = Stores(whole, response, Integrals(cache, job, header, workers))
    varier = Varier(plan, config, samples, patch, stores)

    composition = compose(
        plan, samples.yields, patch, varier.nominal, events.weight.sum(), uncalibrated
    )
    ingredients = Ingredients(plan, points, composition.yields, events, whole)
    calibration = calibration_of(ingredients, cache)
    fit_fn = partial(fit_of, calibration=calibration, k=plan.kjes)
    constraints = constraints_for(plan, data, plan.kjes)
    fit, agreement = refusals.tested(fit_fn(data), data, calibration, constraints)
    likelihood, posterior = fit._likelihood, fit._posterior
    assert likelihood is not None and posterior is not None
    varier.integrate()

    mixture = mixed(varier.nominal, composition.yields)
    patch = patch.calibrated(calibration)
    nominal = expect(patch, mixture)
    shifts = _shifts(varier, composition, patch, nominal)
    controls = controls_of(varier, ingredients, patch, nominal, fit)
    refusals.check_agreement(agreement, controls, shifts)
    simulated = Simulated(patch, samples.nominal, mixture)
    subsets = masses_by_subset(simulated, events, data, fit_fn)
    if blind:
        offset = blinding.offset(plan.blind)
        fit = blinding.blinded(fit, offset)
        posterior = blinding.blinded_posterior(posterior, offset)
        for row in subsets:
            if row["mt"] is not None:
                row["mt"] += offset

    # Parton densities are never profiled.
    possible = [each.name for each in plan.systematics if not each.pdf]
    wanted = [each.name for each in plan.systematics if each.profile]
    plain, profile, whole_profile = (
        budget.profile_of(controls, shifts, names) for names in ([], wanted, possible)
    )
    final = budget.with_pulls(budget.profiled_budget(fit, shifts, profile), profile)
    errors = expected_errors(ingredients, cache) * final.fit.mt_error / uncalibrated.mt_error
    everything = list(budget.nuisances(shifts).values())
    details = {
        "title": plan.title,
        "energy": config.collider.energy,
        "luminosity": plan.luminosity,
        "unprofiled": budget.profiled_budget(fit, shifts, plain).summary() if wanted else None,
        "all_profiled": budget.profiled_budget(fit, shifts, whole_profile).errors(),
        "outlook": budget.outlook(fit, shifts, profile),
        "mt_expected_error": float(np.median(errors)),
        "goodness_of_fit": goodness(controls, everything),
        "subsets": subsets,
        "held_out": held_out,
        "quick": [
            s.name for s in plan.systematics if varier.is_quick(s) or varier.needs_no_integral(s)
        ],
        "approximated": [
            s.name
            for s in plan.systematics
            if varier.is_quick(s) or not all(each.within_patch for each in shifts.by_name[s.name])
        ],
        "yields": {name: float(count) for name, count in composition.yields.items()},
        "events_integrated": sum(store.integrated for store in stores),
        "cut_flows": [{"sample": pool.name, **pool.flow.as_dict()} for pool in samples.pools()],
        "provenance": _provenance(plan, samples),
    }
    result = final.result(blind, details)
    warnings = [*fit.warnings, *repeat_warnings([data]), *composition.warnings]
    warnings += [*_own_warnings(result, shifts, nominal), *samples.warnings]
    warnings += [f"{pool.name}: {text}" for pool in samples.pools() for text in pool.flow.warnings]
    result = replace(result, warnings=tuple(dict.fromkeys(warnings)))
    # A true k that moves shifts the fit, and the features beside it.
    moved = nominal.slopes[: controls.size, 1]
    moved = np.append(moved, controls.slopes[:, 1] - controls.slopes @ moved)
    rows = profile.estimator(profile.covariance()) @ profile.narrow
    found = calibration, shifts, profile, final, errors, float(rows[0] @ moved), likelihood
    return Findings(result, varier, composition, *found, posterior, points)


def _shifts(
    varier: Varier, composition: Composition, patch: Patch, nominal: Expected
) -> budget.Shifts:
    systematics = varier.plan.systematics
    logging.getLogger("jaxme").info("evaluating %d variation(s)", len(systematics))
    found = {}
    with stage("variations", len(systematics)) as advance_fn:
        for each in systematics:
            found[each.name] = varier.shifts(each, composition.yields, patch)
            advance_fn(1)
    if varier.plan.backgrounds:
        moved = [with_fraction_moved(composition, sign) for sign in (1, -1)]
        varied = (expect(patch, mixed(varier.nominal, yields)) for yields in moved)
        found[SIGNAL_FRACTION] = [difference(each, nominal) for each in varied]
    return budget.Shifts(systematics, found)


def _own_warnings(
    result: AnalysisResult, shifts: budget.Shifts, nominal: Expected
) -> Iterator[str]:
    if not nominal.within_patch and shifts.by_name:
        yield "the nominal sample's channels peak far apart, so the shifts are only estimates"
    for name, own in shifts.by_name.items():
        if nominal.within_patch and not all(shift.within_patch for shift in own):
            yield f"{name}: it moves a channel's fit so far that its shift is only an estimate"
    for entry in result.systematics:
        error = max(entry.up_error, entry.down_error or 0)
        if not entry.significant and error > 0.3 * result.mt_systematic_error:
            yield (
                f"{entry.name}: the shift is not significant, and its error of {error:.2f} GeV "
                "matters beside the systematic total. Simulate more events"
            )
    test = result.details["goodness_of_fit"]
    if test["p_value"] < POOR_FIT:
        yield (
            f"the simulation does not describe the data: chi2 = {test['chi2']:.1f} for "
            f"{test['degrees_of_freedom']} degrees of freedom, with the variations allowed for"
        )
    unprofiled = result.details["unprofiled"]
    is_partial = any(not (each.profile or each.pdf) for each in shifts.systematics)
    if unprofiled and is_partial and result.mt_total_error > 1.01 * unprofiled["mt_total_error"]:
        yield (
            "profiling raises the total error, since variations that are not profiled move the "
            "scores too. Profile those as well, or none"
        )


def _provenance(plan: Plan, samples: Samples) -> dict[str, Any]:
    """What is needed to repeat the analysis, with paths relative to its file."""
    names = [file for source in plan.training for file in source.files]
    names += [file for pool in samples.pools() for file in pool.files]
    paths = [each.path for name in names for each in expand(name)]
    paths += map(Path, plan.other_files)
    folder = plan.path.absolute().parent
    paths += filter(None, [theory_file(plan.theory, folder)])
    files = {}
    for path in dict.fromkeys(paths):
        with path.open("rb") as file:
            name = path.relative_to(folder) if path.is_relative_to(folder) else path
            files[str(name)] = hashlib.file_digest(file, "sha256").hexdigest()
    versions = {"jaxme": __version__, "jax": jax.__version__, "numpy": np.__version__}
    return {"file": plan.path.name, "analysis": plan.table, "sha256": files, "versions": versions}
