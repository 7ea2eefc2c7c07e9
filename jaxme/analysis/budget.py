"""The uncertainty budget: every variation's effect on the result, with or without profiling."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.controls import Controls
from jaxme.analysis.pdf_sets import pdf_errors
from jaxme.analysis.plan import CALIBRATION, METHOD, SIGNAL_FRACTION, Systematic
from jaxme.analysis.profile import Profile, make_profile
from jaxme.analysis.result import AnalysisResult, Entry, in_quadrature
from jaxme.analysis.variations import Shift, one_sigma
from jaxme.inference.result import Result, Vectors, vectors_of, with_vectors
from jaxme.io.lhapdf import read_error_set

#: The data measure the signal fraction, so a profile gives it this many times its uncertainty.
_FREE = 10.0
_MORE_DATA = (0.25, 1.0, 4.0, 16.0, 64.0)
_CATEGORIES = {
    "objects": "Detector",
    "scale_factor": "Detector",
    "tag_efficiency": "Detector",
    "weights": "Modelling",
    "pdf": "Modelling",
    "files": "Modelling",
    "normalisation": "Background",
}


class Shifts(NamedTuple):
    """Up and then any down, or one for each member of a set of parton densities."""

    systematics: Sequence[Systematic]
    by_name: Mapping[str, list[Shift]]  # with SIGNAL_FRACTION, if there is a background


class Budget(NamedTuple):
    fit: Result
    entries: list[Entry]
    shifts: Shifts  # of the result itself
    further: dict[str, list[Entry]]  # the entries of each further parameter

    def result(self, blinded: bool, details: dict[str, Any]) -> AnalysisResult:
        parameters = {
            name: self.fit.parameters[name] | {"systematic_error": in_quadrature(entries)}
            for name, entries in self.further.items()
        }
        further = {name: [e.as_dict() for e in entries] for name, entries in self.further.items()}
        details = details | {"parameter_systematics": further}
        fit = replace(self.fit, parameters=self.fit.parameters | parameters)
        return AnalysisResult(fit, tuple(self.entries), blinded, (), details)

    def summary(self) -> dict[str, Any]:
        entries = [entry.as_dict() for entry in self.entries]
        return {"mt": self.fit.mt, **self.errors(), "systematics": entries}

    def errors(self) -> dict[str, float]:
        systematic = in_quadrature(self.entries)
        return {
            "mt_error": self.fit.mt_error,
            "mt_systematic_error": systematic,
            "mt_total_error": float(np.hypot(self.fit.mt_error, systematic)),
        }


def _entry(name: str, category: str, shifts: Sequence[Shift], row: np.ndarray) -> Entry:
    values = [float(each.value @ row) for each in shifts]
    errors = [float(np.linalg.norm(each.noise @ row)) for each in shifts]
    if len(shifts) == 1:
        return Entry(name, category, values[0], None, errors[0], None)
    return Entry(name, category, values[0], values[1], errors[0], errors[1])


def _pdf_entry(each: Systematic, category: str, shifts: Sequence[Shift], row: np.ndarray) -> Entry:
    """Its errors are those of the recipe's result, as each group of events is left out in turn."""
    members = read_error_set(each.pdf)
    values = np.array([shift.value @ row for shift in shifts])
    noise = np.array([shift.noise @ row for shift in shifts])
    both = np.array(pdf_errors(members, values))
    without = np.array([pdf_errors(members, values - group) for group in noise.T])
    errors = np.linalg.norm(without - without.mean(axis=0), axis=0)
    return Entry(each.name, category, *both.tolist(), *errors.tolist())


def _entries(shifts: Shifts, row: np.ndarray, calibration: float) -> list[Entry]:
    entries = []
    for each in shifts.systematics:
        category = each.category or _CATEGORIES[each.kind]
        own = shifts.by_name[each.name]
        if each.pdf:
            entries.append(_pdf_entry(each, category, own, row))
        else:
            entries.append(_entry(each.name, category, own, row))
    entries.append(Entry(CALIBRATION, METHOD, calibration, -calibration, 0.0, 0.0))
    if SIGNAL_FRACTION in shifts.by_name:
        entries.append(_entry(SIGNAL_FRACTION, METHOD, shifts.by_name[SIGNAL_FRACTION], row))
    return entries


def budget_of(fit: Result, shifts: Shifts) -> Budget:
    """From the shifts of (m_t, k, parameters)."""
    errors = vectors_of(fit).calibration_errors.tolist()
    rows = np.eye(len(errors))
    mass, _, *further = (_entries(shifts, *each) for each in zip(rows, errors, strict=True))
    return Budget(fit, mass, shifts, dict(zip(list(fit.covariance)[2:], further, strict=True)))


def nuisances(shifts: Shifts) -> dict[str, Shift]:
    """b of all but the parton densities, and of the signal fraction."""
    found = {s.name: one_sigma(shifts.by_name[s.name]) for s in shifts.systematics if not s.pdf}
    if SIGNAL_FRACTION in shifts.by_name:
        fraction = one_sigma(shifts.by_name[SIGNAL_FRACTION])
        found[SIGNAL_FRACTION] = Shift(_FREE * fraction.value, 0 * fraction.noise)
    return found


def profile_of(controls: Controls, shifts: Shifts, names: Collection[str]) -> Profile:
    """Of the variations with these names, if there are any."""
    return make_profile(controls, nuisances(shifts), [*names, SIGNAL_FRACTION] if names else [])


def _growth(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The covariance after the profile, in units of the errors before. A held k has none."""
    errors = np.sqrt(np.diag(covariance)[: len(rows)])
    scaled = rows / np.where(errors > 0, errors, 1)[:, None]
    return scaled @ covariance @ scaled.T


def profiled_budget(
    fit: Result, shifts: Shifts, profile: Profile, more: tuple[float, float] = (1.0, 1.0)
) -> Budget:
    """The fit's own errors are scaled as the profile changes those that the simulation expects.

    ``more`` are factors on the numbers of events in the data and in the simulation.
    """
    rows, before = profile.estimator(profile.covariance(*more)), vectors_of(fit)
    errors, covariance = np.sqrt(np.diag(before.covariance)), before.covariance
    calibration = before.calibration_errors**2
    if profile.scores.names:
        covariance = _growth(rows, profile.data_covariance) * np.outer(errors, errors)
        calibration *= np.diag(_growth(rows, profile.simulation_covariance))
        calibration += np.diag(rows @ profile.shifts_covariance @ rows.T)
    values = before.values + rows[:, len(rows) :] @ profile.residuals
    after = Vectors(values, covariance / more[0], np.sqrt(calibration / more[1]))

    def of_result(shift: Shift, name: str) -> Shift:
        moved = profile.moved_by(shift, name)
        return Shift(rows @ moved.value, moved.noise @ rows.T)

    by_name = {name: [of_result(s, name) for s in own] for name, own in shifts.by_name.items()}
    return budget_of(with_vectors(fit, after), shifts._replace(by_name=by_name))


def with_pulls(found: Budget, profile: Profile) -> Budget:
    """For the entries of the variations that are to be profiled."""
    total, entries = profile.covariance(), []
    for entry in found.entries:
        if any(each.name == entry.name and each.profile for each in found.shifts.systematics):
            pull, error = profile.pull(total, entry.name)
            impact = float(one_sigma(found.shifts.by_name[entry.name]).value[0])
            entry = replace(entry, pull=pull, pull_error=error, impact=impact)
        entries.append(entry)
    return found._replace(entries=entries)


def outlook(fit: Result, shifts: Shifts, profile: Profile) -> list[dict[str, float]]:
    """The errors that other amounts of data would give, with this simulation and with no limit."""
    rows = []
    for factor in _MORE_DATA:
        found = profiled_budget(fit, shifts, profile, (factor, 1.0)).errors()
        ideal = profiled_budget(fit, shifts, profile, (factor, np.inf)).errors()
        rows.append(
            {"factor": factor, "events": round(factor * fit.events_used), **found}
            | {"with_unlimited_simulation": ideal["mt_total_error"]}
        )
    return rows
