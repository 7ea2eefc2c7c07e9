"""One mass from a lepton + jets analysis and a dilepton one, which takes its k from the first.

Their calibrated ln L are added. The second is a function of m_t - b k alone, with b from its
calibration. Whatever moves one topology's result, such as a variation or a profile, moves the joint
one by that topology's gain; see ``inference.joint``. Variations of one name move both together.
Each topology fits its own shower parameters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxme.analysis import budget
from jaxme.analysis.file import label
from jaxme.analysis.measurement import Findings
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import METHOD, SIGNAL_FRACTION, Plan, Systematic
from jaxme.analysis.result import AnalysisResult
from jaxme.analysis.variations import Shift
from jaxme.inference.joint import Joint, add_likelihoods, profiled_out
from jaxme.inference.likelihood import Likelihood
from jaxme.inference.result import Result, Vectors, vectors_of, with_vectors
from jaxme.settings.parameters import SHOWER_PARAMETERS

#: The two analyses, as their folders and in messages
PARTS = ("lepton_jets", "dilepton")
_OWN_FRACTION = f"{SIGNAL_FRACTION}, dilepton"


def check_partner(first: Plan, second: Plan, mistakes: Mistakes) -> None:
    """``second`` is the file that ``first`` names, and ``mistakes`` are its own."""
    if second.config.selection.measures_scale:
        mistakes.add("config", f"{first.path.name} names this file as dilepton, but it is not")
    for key in {"kjes", "parameters", "priors", "fixed"} & second.table.keys():
        mistakes.add("", f"leave {key} out, since {first.path.name} supplies it")
    if second.blind not in ("", first.blind):
        mistakes.add("", f"blind must be the phrase of {first.path.name}, or be left out")
    namesakes = {each.name: each for each in first.systematics}
    for each in second.systematics:
        other = namesakes.get(each.name, each)
        if (each.signs, each.pdf) != (other.signs, other.pdf):
            mistakes.add(
                label("systematics", each.name),
                f"it moves together with its namesake in {first.path.name}, so it needs the same "
                "sides, or the same set of parton densities",
            )
    if any(each.name == _OWN_FRACTION for each in (*first.systematics, *second.systematics)):
        mistakes.add(label("systematics", _OWN_FRACTION), "the budget has this name already")


def scale_doubts(plan: Plan) -> Iterator[str]:
    """For a dilepton analysis that stands alone."""
    changes = [change for each in plan.systematics for change in each.jets]
    if not any(c.scale and c.flavour in ("", "b", "tagged") for c in changes):
        yield (
            f"k_JES is held at {plan.kjes:g}, and no variation scales the b jets, so the budget "
            "lacks its largest entry. Add one, or combine with a lepton + jets analysis"
        )


class _Part(NamedTuple):
    """A topology's findings, without its shower parameters."""

    fit: Result
    likelihood: Likelihood
    shifts: budget.Shifts  # of its result


def _part(findings: Findings) -> _Part:
    fit, shifts = findings.result.fit, findings.final.shifts
    names = [name for name in fit.covariance if name not in SHOWER_PARAMETERS]
    kept = np.isin(list(fit.covariance), names)
    fit = replace(
        fit,
        covariance={one: {other: fit.covariance[one][other] for other in names} for one in names},
        parameters={name: fit.parameters[name] for name in names[2:]},
    )
    by_name = {
        name: [Shift(each.value[kept], each.noise[:, kept]) for each in own]
        for name, own in shifts.by_name.items()
    }
    likelihood = profiled_out(findings.likelihood, SHOWER_PARAMETERS)
    return _Part(fit, likelihood, shifts._replace(by_name=by_name))


def _joined(parts: Sequence[_Part], joint: Joint, names: tuple[str, str]) -> list[Shift]:
    """The shifts of the joint result, for one name in each part. Their noise is independent."""
    moved = [
        [Shift(gain @ each.value, each.noise @ gain.T) for each in part.shifts.by_name[name]]
        for part, gain, name in zip(parts, joint.gains, names, strict=True)
        if name in part.shifts.by_name
    ]
    return [
        Shift(np.sum([s.value for s in sides], axis=0), np.vstack([s.noise for s in sides]))
        for sides in zip(*moved, strict=True)
    ]


def _shifts(parts: Sequence[_Part], joint: Joint) -> budget.Shifts:
    systematics: dict[str, Systematic] = {}
    for part in parts:
        systematics |= {s.name: s for s in part.shifts.systematics if s.name not in systematics}
    found = {name: _joined(parts, joint, (name, name)) for name in systematics}
    if fraction := _joined(parts, joint, (SIGNAL_FRACTION, "")):
        found[SIGNAL_FRACTION] = fraction
    if fraction := _joined(parts, joint, ("", SIGNAL_FRACTION)):
        found[_OWN_FRACTION] = fraction
        systematics[_OWN_FRACTION] = Systematic(_OWN_FRACTION, METHOD, normalisation=0.0)
    return budget.Shifts(list(systematics.values()), found)


def _vectors(parts: Sequence[_Part], joint: Joint) -> Vectors:
    """The errors of each calibration are taken to be correlated as its fit's are."""
    values, covariance, calibration = joint.mean, joint.from_priors[-1], 0
    for part, gain, from_priors in zip(parts, joint.gains, joint.from_priors, strict=False):
        own = vectors_of(part.fit)
        values = values + gain @ (own.values - part.likelihood._start)
        covariance = covariance + gain @ (own.covariance - from_priors) @ gain.T
        scaled = gain * own.calibration_errors / np.sqrt(np.diag(own.covariance).clip(1e-30))
        calibration = calibration + np.diag(scaled @ own.covariance @ scaled.T)
    return Vectors(values, covariance, np.sqrt(calibration))


def _fit(first: Result, second: Result, vectors: Vectors) -> Result:
    shares = np.array([first.events_used, second.events_used]) / (
        first.events_used + second.events_used
    )
    fractions = np.array([(f.signal_fraction, f.signal_fraction_error) for f in (first, second)])
    return replace(
        with_vectors(first, vectors),
        signal_fraction=float(shares @ fractions[:, 0]),
        signal_fraction_error=float(np.linalg.norm(shares * fractions[:, 1])),
        events_used=first.events_used + second.events_used,
        converged=first.converged and second.converged,
        at_edge=first.at_edge or second.at_edge,
        channels=first.channels | second.channels,
        fractions=first.fractions | second.fractions,
        model_fit=min(first.model_fit, second.model_fit, key=lambda test: test["p_value"]),
        _posterior=None,
        _likelihood=None,
    )


def tension(first: Result, second: Result, slope: float) -> float:
    """m_1 - m_2 over its error. A k_1 that is too high by dk lowers m_2 by b dk."""
    gap = np.array([1, slope])
    variance = gap @ vectors_of(first).covariance[:2, :2] @ gap + second.mt_error**2
    return float((first.mt - second.mt) / np.sqrt(variance))


def combine(first: Findings, second: Findings) -> AnalysisResult:
    """``second`` was measured at the k of ``first``, and with the same blinding."""
    parts = _part(first), _part(second)
    one, other = (part.fit for part in parts)
    joint = add_likelihoods([part.likelihood for part in parts])
    found = budget.budget_of(_fit(one, other, _vectors(parts, joint)), _shifts(parts, joint))
    apart = tension(one, other, second.scale_slope)
    results = dict(zip(PARTS, (first.result, second.result), strict=True))
    warnings = [f"{name}: {text}" for name, each in results.items() for text in each.warnings]
    if abs(apart) > 3:
        warnings.append(f"the two topologies differ by {abs(apart):.1f} statistical errors")
    keys = ("mt", "mt_error", "mt_systematic_error")
    details = {
        **{key: first.result.details[key] for key in ("title", "energy", "luminosity")},
        "approximated": list(
            dict.fromkeys(n for each in results.values() for n in each.details["approximated"])
        ),
        "topologies": [
            {"name": name, "events": each.fit.events_used, "weight": float(gain[0, 0])}
            | {key: getattr(each, key) for key in keys}
            for (name, each), gain in zip(results.items(), joint.gains, strict=True)
        ],
        "tension": apart,
        "events_integrated": sum(each.details["events_integrated"] for each in results.values()),
        "provenance": first.result.details["provenance"],
    }
    return replace(found.result(first.result.blinded, details), warnings=tuple(warnings))
