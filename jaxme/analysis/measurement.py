"""The steps of an analysis, from its checked samples to its result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxme._version import __version__
from jaxme.analysis import blinding, budget, refusals, subsets
from jaxme.analysis.cache import progress_folder, theory_digest
from jaxme.analysis.calibrating import (
    Ingredients,
    calibration_of,
    constraints_for,
    expected_errors,
    integrate_samples,
)
from jaxme.analysis.comparison import controls_of
from jaxme.analysis.composition import Composition, compose, mixed
from jaxme.analysis.controls import POOR_FIT, goodness
from jaxme.analysis.evaluation import Slices, Stores, evaluate
from jaxme.analysis.expectation import Expected, expect
from jaxme.analysis.integrals import Integrals, batches
from jaxme.analysis.patch import job_on, patch_near
from jaxme.analysis.plan import SIGNAL, SIGNAL_FRACTION, Plan
from jaxme.analysis.profile import Profile
from jaxme.analysis.result import AnalysisResult
from jaxme.analysis.samples import Samples
from jaxme.analysis.variations import Varier
from jaxme.inference.calibration import Calibration
from jaxme.inference.effective import effective_size
from jaxme.inference.fit import fit_batches
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.projection import Posterior
from jaxme.inference.result import Result
from jaxme.inference.sample import BatchesFn
from jaxme.io.config import config_to_dict
from jaxme.io.events.sources import expand
from jaxme.io.files import sha256_of
from jaxme.io.theories import theory_file
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.weights import Weights
from jaxme.run.weights import Workers, prepare_job
from jaxme.run.workers import Job

#: So many effective events place the patch.
_TO_CENTRE = 3000


@dataclass(frozen=True)
class Findings:
    """A result, with what its report and the studies of the method also need."""

    result: AnalysisResult
    slices: Slices
    varier: Varier  # of the first slice
    composition: Composition
    calibration: Calibration
    shifts: budget.Shifts
    profile: Profile
    final: budget.Budget
    expected_errors: np.ndarray  # of m_t in pseudo-experiments, on the scale of the result's
    scale_slope: float  # d m_t / d k of the result, if k is held in its fit and the true one moves
    likelihood: Likelihood  # of the data, calibrated, and never blinded
    posterior: Posterior  # the same on its fine grid, with any blinding offset


def _data(samples: Samples, store: Integrals, subset: str = "") -> Iterator[Weights]:
    for events, *_ in samples.data.selections():
        if subset:
            events = events[subsets.is_in(subset, events, store.header.config.selection)]
        if len(events):
            yield from batches(store, events)


def _slices(plan: Plan, samples: Samples, whole: Integrals, cache: Path) -> Slices:
    """With a patch about the fit of the nominal signal, or of some of its events."""
    job, weight = whole.job, samples.data.roster.weight
    constraints = constraints_for(plan, job.theory)
    events = next(samples.nominal[SIGNAL].selections()).events
    signal = whole.weights(events[:: max(int(effective_size(events.weight) / _TO_CENTRE), 1)])
    centre = fit_batches(lambda: [signal], constraints)
    unit = weight @ weight / weight.sum()
    patch = patch_near(centre.mt, centre.kjes, job.theory.config, constraints, unit)
    job, header = job_on(patch, job, whole.header)
    jobs = replace(job, jet_response=True), job
    stores = Stores(whole, *(Integrals(cache, each, header, whole.workers) for each in jobs))
    return Slices(plan, samples, patch, stores).with_quick_ones()


def _composition(slices: Slices, first: Varier, data: Result) -> Composition:
    """It is searched for in the first slice, whose offset from all of them is then taken out."""

    def fraction(yields: Mapping[str, float], varier: Varier = first, offset: float = 0.0) -> float:
        return expect(slices.patch, mixed(varier.nominal, yields)).fraction - offset

    plan, samples = slices.plan, slices.samples
    given = {"total": samples.data.roster.weight.sum(), "data": data}
    found = compose(plan, samples.yields, fraction, **given)
    if len(slices) == 1 or not (plan.backgrounds and plan.config.background.enabled):
        return found
    fractions = [fraction(found.yields, slices.varier(i)) for i in range(len(slices))]
    fraction_fn = partial(fraction, offset=fractions[0] - float(np.mean(fractions)))
    return compose(plan, samples.yields, fraction_fn, **given)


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
    config, provenance = job.theory.config, _provenance(plan, samples)
    count = sum(len(each.roster.weight) for each in (samples.data, *samples.all()))
    whole = Integrals(cache, *prepare_job(job, count, {}, workers), workers)
    whole.fill((each.events for each in samples.data.selections()), "the data")
    data_fn: BatchesFn = partial(_data, samples, whole)
    uncalibrated = refusals.sound(fit_batches(data_fn, constraints_for(plan, job.theory)))
    events_digest = integrate_samples(plan, samples, whole)

    slices = _slices(plan, samples, whole, cache)
    varier = slices.varier(0)
    composition = _composition(slices, varier, uncalibrated)
    ingredients = Ingredients(plan, samples, events_digest, composition.yields, whole)
    calibration = calibration_of(ingredients, cache)
    constraints = constraints_for(plan, job.theory, plan.kjes)

    def calibrated_fit(subset: str = "") -> Result:
        return fit_batches(partial(_data, samples, whole, subset), constraints, calibration)

    fit, agreement = refusals.tested(calibrated_fit(), data_fn, calibration, constraints)
    likelihood, posterior = fit._likelihood, fit._posterior
    assert likelihood is not None and posterior is not None

    counts = subsets.subsets_of((s.events for s in samples.data.selections()), config.selection)
    inputs = provenance, config_to_dict(config), theory_digest(job.theory), ingredients.name()
    progress = progress_folder(cache, *inputs, len(slices))
    given = slices.patch.calibrated(calibration), subsets.with_offsets(counts, config.selection)
    evaluation = evaluate(slices, composition, *given, progress)
    nominal, by_name = evaluation.nominal, evaluation.shifts
    by_name |= {SIGNAL_FRACTION: evaluation.fraction} if plan.backgrounds else {}
    shifts = budget.Shifts(plan.systematics, by_name)
    controls = controls_of(slices, evaluation, composition.yields, fit)
    refusals.check_agreement(agreement, controls, shifts)
    by_subset = subsets.masses_by_subset(counts, evaluation.subsets, nominal, calibrated_fit)
    if blind:
        offset = blinding.offset(plan.blind)
        fit = blinding.blinded(fit, offset)
        posterior = blinding.blinded_posterior(posterior, offset)
        for row in by_subset:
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
        "subsets": by_subset,
        "held_out": held_out,
        "quick": [
            s.name
            for s in plan.systematics
            if s.name in slices.quick or varier.needs_no_integral(s)
        ],
        "approximated": [
            s.name
            for s in plan.systematics
            if s.name in slices.quick
            or not all(each.within_patch for each in shifts.by_name[s.name])
        ],
        "yields": {name: float(count) for name, count in composition.yields.items()},
        "events_integrated": sum(store.integrated for store in slices.stores),
        "cut_flows": [{"sample": each.name, **each.flow.as_dict()} for each in samples.all()],
        "provenance": provenance,
    }
    result = final.result(blind, details)
    warnings = [*fit.warnings, *repeat_warnings(data_fn()), *composition.warnings]
    warnings += [*_own_warnings(result, shifts, nominal), *samples.warnings]
    warnings += [f"{each.name}: {text}" for each in samples.all() for text in each.flow.warnings]
    result = replace(result, warnings=tuple(dict.fromkeys(warnings)))
    # A true k that moves shifts the fit, and the features beside it.
    moved = nominal.slopes[: controls.size, 1]
    moved = np.append(moved, controls.slopes[:, 1] - controls.slopes @ moved)
    rows = profile.estimator(profile.covariance()) @ profile.narrow
    found = calibration, shifts, profile, final, errors, float(rows[0] @ moved), likelihood
    return Findings(result, slices, varier, composition, *found, posterior)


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
    names += [file for sample in samples.all() for file in sample.files]
    paths = [each.path for name in names for each in expand(name)]
    paths += map(Path, plan.other_files)
    folder = plan.path.absolute().parent
    paths += filter(None, [theory_file(plan.theory, folder)])
    files = {}
    for path in dict.fromkeys(paths):
        name = path.relative_to(folder) if path.is_relative_to(folder) else path
        files[str(name)] = sha256_of(path)
    versions = {"jaxme": __version__, "jax": jax.__version__, "numpy": np.__version__}
    return {"file": plan.path.name, "analysis": plan.table, "sha256": files, "versions": versions}
