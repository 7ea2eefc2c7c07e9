"""report.html: one file, with its plots inside. Each is saved as a PDF too."""

import base64
import io
import warnings
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import tomli_w
from matplotlib.figure import Figure

from jaxme.analysis import spectra
from jaxme.analysis.measurement import Findings
from jaxme.analysis.result import AnalysisResult
from jaxme.detector.cutflow import REQUIREMENTS
from jaxme.report import distributions, scan, summary
from jaxme.report.calibration import describe

#: Text stays text, for the browser's fonts to draw, and equal plots give equal files.
_STYLE: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxme", "pdf.fonttype": 42}
_STYLE |= {"text.usetex": False, "font.size": 10}


def conditions(result: AnalysisResult) -> str:
    """The energy, and any luminosity."""
    energy, luminosity = result.details["energy"], result.details["luminosity"]
    return f"√s = {energy / 1000:g} TeV" + (f", {luminosity:g} fb⁻¹" if luminosity else "")


def _image(figure: Figure, result: AnalysisResult, path: Path) -> str:
    """As a data address, once it is saved to ``path``."""
    figure.axes[0].set_title(conditions(result), loc="right", fontsize="small")
    buffer = io.BytesIO()
    path.parent.mkdir(exist_ok=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
        figure.set_layout_engine("none")  # It is laid out now, which is half of the work.
        figure.savefig(path, metadata={"CreationDate": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _figures(findings: Findings) -> dict[str, Figure]:
    result = findings.result
    figures = {
        "scan": scan.along_mass(findings),
        "impacts": summary.impacts(result),
        "outlook": summary.outlook(result),
        "mass_response": summary.response(findings.calibration, 0),
        "scale_response": summary.response(findings.calibration, 1),
        "errors": summary.errors(result.mt_error, findings.expected_errors),
    }
    if result.fit.kjes_error:
        figures["contour"] = scan.in_plane(findings)
    if result.details["unprofiled"]:
        figures["pulls"] = summary.pulls(result)
    if any(row["mt"] is not None for row in result.details["subsets"]):
        figures["subsets"] = summary.subsets(result)
    return figures


def _cut_steps(findings: Findings) -> list[str]:
    """A requirement stands only in the cut flows of the samples that it took events from."""
    flows = [sample.flow for sample in findings.slices.samples.all()]
    return [*(n for n in REQUIREMENTS if any(n in f.rejected for f in flows)), *flows[0].remaining]


def render(findings: Findings, folder: Path) -> str:
    """The page, with its PDFs in ``folder``. Everything that a user wrote is escaped."""
    result, quantities = findings.result, list(distributions.quantities(findings))
    data, stacks = spectra.observed(findings, quantities), spectra.simulated(findings, quantities)
    bands, comparisons = spectra.systematic_variances(findings, quantities), {}
    with matplotlib.rc_context(_STYLE):
        figures = _figures(findings).items()
        plots = {name: _image(each, result, folder / f"{name}.pdf") for name, each in figures}
        for each, seen, stack, band in zip(quantities, data, stacks, bands, strict=True):
            path = folder / f"control_{each.name.lower().replace(' ', '_')}.pdf"
            comparisons[each.name] = _image(
                distributions.comparison(each, seen, stack, band), result, path
            )
    return _filled(
        result,
        findings,
        plots=plots,
        comparisons=comparisons,
        shown_at=spectra.shown_at(findings),
        calibration=findings.calibration,
        calibration_table=describe(findings.calibration),
        larger_errors=float((findings.expected_errors > result.mt_error).mean()),
        steps=_cut_steps(findings),
        topologies=None,
    )


def render_combination(result: AnalysisResult, first: Findings, folder: Path) -> str:
    """The page of two topologies' result, which leads to their own."""
    with matplotlib.rc_context(_STYLE):
        plots = {"impacts": _image(summary.impacts(result), result, folder / "impacts.pdf")}
    return _filled(result, first, plots=plots, unprofiled=None)


def _filled(result: AnalysisResult, findings: Findings, **values: Any) -> str:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = resources.files("jaxme.report") / "templates" / "report.html"
    return environment.from_string(template.read_text("utf-8")).render(
        result=result,
        fit=result.fit,
        **result.details,
        **values,
        conditions=conditions(result),
        most_impacts=summary.MOST_IMPACTS,
        has_phrase=bool(findings.varier.plan.blind),
        analysis_file=tomli_w.dumps(result.details["provenance"]["analysis"]),
    )
