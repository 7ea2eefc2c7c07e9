"""The uncertainty budget: every variation's effect on the result, with or without profiling."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis import profile
from jaxme.analysis.pdf_sets import pdf_errors
from jaxme.analysis.plan import CALIBRATION, METHOD, SIGNAL_FRACTION, Systematic
from jaxme.analysis.profile import Controls
from jaxme.analysis.result import AnalysisResult, Entry, in_quadrature
from jaxme.analysis.variations import Shift
from jaxme.inference.result import Result, Vectors, vectors_of, with_vectors
from jaxme.io.lhapdf import read_error_set

#: The data measure the signal fraction, so a profile gives it this many times its uncertainty.
_FREE = 10.0
_CATEGORIES = {
    "objects": "Detector",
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
    estimator: np.ndarray  # (x, y): how the fit follows from a change of ``Expected.value``
    further: dict[str, list[Entry]]  # the entries of each further parameter

    def result(self, blinded: bool, details: dict[str, Any]) -> AnalysisResult:
        parameters = {
            name: self.fit.parameters[name] | {"systematic_error": in_quadrature(entries)}
            for name, entries in self.further.items()
        }
        further = {name: [e.as_dict() for e in entries] for name, entries in self.further.items()}
        details = details | {"parameter_systematics": further}
        fit = replace(self.fit, parameters=parameters)
        return AnalysisResult(fit, tuple(self.entries), blinded, (), details)

    def summary(self) -> dict[str, float]:
        systematic = in_quadrature(self.entries)
        return {
            "mt": self.fit.mt,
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


def budget_of(fit: Result, shifts: Shifts, estimator: np.ndarray) -> Budget:
    errors = vectors_of(fit).calibration_errors.tolist()
    mass, _, *further = (_entries(shifts, *each) for each in zip(estimator, errors, strict=True))
    return Budget(fit, mass, estimator, dict(zip(list(fit.covariance)[2:], further, strict=True)))


def nuisances(shifts: Shifts, everything: bool = False) -> dict[str, Shift]:
    """b of those that are profiled, or of all but the parton densities; and of the fraction."""
    chosen = [each for each in shifts.systematics if each.profile or (everything and not each.pdf)]
    found = {each.name: profile.one_sigma(shifts.by_name[each.name]) for each in chosen}
    if SIGNAL_FRACTION in shifts.by_name:
        fraction = profile.one_sigma(shifts.by_name[SIGNAL_FRACTION])
        found[SIGNAL_FRACTION] = Shift(_FREE * fraction.value, 0 * fraction.noise)
    return found


def plain_budget(fit: Result, shifts: Shifts, controls: Controls) -> Budget:
    """Every variation moves the calibrated fit, and nothing is profiled."""
    return budget_of(fit, shifts, controls.to_z[: controls.size])


def _growth(rows: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The covariance after the profile, in units of the errors before. A held k has none."""
    errors = np.sqrt(np.diag(covariance)[: len(rows)])
    scaled = rows / np.where(errors > 0, errors, 1)[:, None]
    return scaled @ covariance @ scaled.T


def profiled_budget(fit: Result, shifts: Shifts, controls: Controls) -> Budget:
    """The fit's own errors are scaled as the profile changes those that the simulation expects."""
    constrained = nuisances(shifts)
    everything = nuisances(shifts, everything=True)
    others = [b for name, b in everything.items() if name not in constrained]
    total = profile.covariance(controls, list(constrained.values()), others)
    rows, before = profile.estimator(controls, total), vectors_of(fit)
    errors = np.sqrt(np.diag(before.covariance))
    after = Vectors(
        before.values + rows[:, controls.size :] @ controls.residuals,
        _growth(rows, controls.data_covariance) * np.outer(errors, errors),
        np.sqrt(np.diag(_growth(rows, controls.simulation_covariance))) * before.calibration_errors,
    )
    found = budget_of(with_vectors(fit, after), shifts, rows @ controls.to_z)
    entries = []
    for entry in found.entries:
        if entry.name in constrained and entry.name != SIGNAL_FRACTION:
            pull, error = profile.pull(controls, total, constrained[entry.name])
            impact = float(rows[0] @ controls.to_z @ constrained[entry.name].value)
            entry = replace(entry, pull=pull, pull_error=error, impact=impact)
        entries.append(entry)
    return found._replace(entries=entries)
