"""The data's likelihood, along the mass and in the plane of m_t and k.

It is drawn on points about the result, so that the grid's own cannot give a blinded mass away.
"""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.interpolate import RegularGridInterpolator

from jaxme.analysis.measurement import Findings
from jaxme.analysis.variations import one_sigma
from jaxme.inference.result import vectors_of
from jaxme.report.fit import KJES_LABEL, LEVELS, MT_LABEL
from jaxme.report.summary import SIZE

#: In units of an error
_STEPS = np.linspace(-3.5, 3.5, 71)
_OWN, _TOTAL = "#3f90da", "k"


def _mass_label(findings: Findings) -> str:
    return MT_LABEL + ", blinded" * findings.result.blinded


def along_mass(findings: Findings) -> Figure:
    """-2 ln L with all else at its best, beside the parabolas of the result's own errors."""
    result, posterior = findings.result, findings.posterior
    figure = Figure(figsize=SIZE, layout="constrained")
    panel = figure.subplots()
    masses = np.asarray(posterior.mean[0] + _STEPS * np.sqrt(posterior.covariance[0, 0]))
    best = np.max(posterior.log_likelihood, axis=1)
    scan = np.interp(masses, posterior.mt, -2 * best, np.nan, np.nan)
    panel.plot(masses, scan, color=_OWN, label="likelihood")
    errors = {"statistical": (result.mt_error, ":"), "total": (result.mt_total_error, "-")}
    for name, (error, style) in errors.items():
        panel.plot(result.mt + _STEPS * error, _STEPS**2, _TOTAL + style, label=f"result, {name}")
    for level in (1, 4):
        panel.axhline(level, color="0.7", linewidth=0.8, zorder=0)
    panel.set(xlabel=_mass_label(findings), ylabel=r"$-2\,\Delta \ln L$", ylim=(0, 9))
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return figure


def total_covariance(findings: Findings) -> np.ndarray:
    """Of m_t and k: the statistical one, the calibration's variances, and b b^T of each variation.

    A set of parton densities is no single b, and is left out.
    """
    vectors, shifts = vectors_of(findings.result.fit), findings.final.shifts
    sets = {each.name for each in shifts.systematics if each.pdf}
    total = vectors.covariance + np.diag(vectors.calibration_errors**2)
    for name in (name for name in shifts.by_name if name not in sets):
        b = one_sigma(shifts.by_name[name]).value
        total = total + np.outer(b, b)
    return total[:2, :2]


def in_plane(findings: Findings) -> Figure:
    """The contours of 68% and 95%."""
    result, posterior = findings.result, findings.posterior
    figure = Figure(figsize=SIZE, layout="constrained")
    panel = figure.subplots()
    widths = np.sqrt(np.diag(posterior.covariance))
    masses, scales = (float(posterior.mean[i]) + _STEPS * widths[i] for i in (0, 1))
    grid = np.asarray(posterior.mt, float), np.asarray(posterior.kjes, float)
    values_fn = RegularGridInterpolator(
        grid, np.asarray(posterior.log_likelihood), bounds_error=False
    )
    values = values_fn(tuple(np.meshgrid(masses, scales)))
    panel.contourf(masses, scales, values, levels=(*LEVELS, 1), colors=("#c6dbef", _OWN))

    angles = np.linspace(0, 2 * np.pi, 100)
    ellipse = np.linalg.cholesky(total_covariance(findings)) @ [np.cos(angles), np.sin(angles)]
    for radius in np.sqrt(-2 * np.array(LEVELS)):
        panel.plot(result.mt + radius * ellipse[0], result.fit.kjes + radius * ellipse[1], _TOTAL)
    panel.plot(result.mt, result.fit.kjes, _TOTAL + "+")
    panel.use_sticky_edges = False
    panel.set(xlabel=_mass_label(findings), ylabel=KJES_LABEL)
    handles = Line2D([], [], color=_OWN, linewidth=8), Line2D([], [], color=_TOTAL)
    names = "likelihood", "result, total"
    figure.legend(
        handles, names, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
    )
    return figure
