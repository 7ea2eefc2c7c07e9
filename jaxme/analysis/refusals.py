"""When an analysis gives no measurement. No message here gives a blinded mass away."""

from dataclasses import replace

from jaxme.analysis import budget
from jaxme.analysis.controls import POOR_FIT, Controls, allowing_for
from jaxme.analysis.plan import SIGNAL_FRACTION
from jaxme.errors import InputError
from jaxme.inference.against_simulation import against_simulation
from jaxme.inference.agreement import Agreement, chi2_probability
from jaxme.inference.calibration import Calibration, CutOff
from jaxme.inference.constraints import Constraints
from jaxme.inference.projection import EDGE
from jaxme.inference.result import Result
from jaxme.inference.sample import BatchesFn
from jaxme.inference.verdict import disagreement, far_outside


def sound(fit: Result) -> Result:
    """A fit of the data that the grid does not cut, and that converged."""
    assert fit._posterior is not None
    if (fit._posterior.edges[:2] > EDGE).any():
        raise CutOff("the data's likelihood reaches the grid's edge")
    if fit.at_edge or not fit.converged:
        cause = next(t for t in fit.warnings if "did not converge" in t or "the edge of" in t)
        raise InputError(f"no measurement: {cause}")
    return fit


def tested(
    fit: Result, data_fn: BatchesFn, calibration: Calibration, constraints: Constraints
) -> tuple[Result, Agreement]:
    """The calibrated fit with its ``model_fit``."""
    if outside := list(far_outside(calibration, fit)):
        raise InputError(
            f"no measurement: {'; '.join(outside)}. For m_t, add a [[signal]] nearer to the data. "
            "For k_JES, correct the jets of the data or of the simulation first"
        )
    assert calibration.reference is not None
    given = calibration.reference, calibration.names, constraints
    agreement = against_simulation(data_fn, *given)
    return replace(sound(fit), model_fit=agreement.as_dict()), agreement


def check_agreement(agreement: Agreement, controls: Controls, shifts: budget.Shifts) -> None:
    """Data may differ from the nominal simulation as far as the budget covers that."""
    if not agreement.agrees and not _variations_explain(controls, shifts):
        raise InputError(
            f"no measurement: {disagreement(agreement)}. Check the samples, the backgrounds and "
            "[input], or add the variation that covers it"
        )


def _variations_explain(controls: Controls, shifts: budget.Shifts) -> bool:
    """Whether the control quantities disagree too, and the variations take most of that away."""
    everything = budget.nuisances(shifts)
    fraction = [shift for name, shift in everything.items() if name == SIGNAL_FRACTION]
    before, freedom = allowing_for(controls, fraction)
    after, _ = allowing_for(controls, list(everything.values()))
    differ = chi2_probability(before, freedom) < POOR_FIT
    return differ and after - freedom < (before - freedom) / 4
