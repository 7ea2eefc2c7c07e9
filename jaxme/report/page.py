"""report.html: one file, with its plots inside."""

import base64
import io
import warnings
from importlib import resources
from typing import Any

import jinja2
import matplotlib
import tomli_w
from matplotlib.figure import Figure

from jaxme.analysis.measurement import Findings
from jaxme.analysis.result import AnalysisResult
from jaxme.report import distributions, summary
from jaxme.report.calibration import describe

#: Text stays text, for the browser's fonts to draw, and equal plots give equal files.
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxme", "text.usetex": False, "font.size": 10}


def _image(figure: Figure) -> str:
    """As a data address."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _figures(findings: Findings) -> dict[str, Figure]:
    result = findings.result
    figures = {
        "impacts": summary.impacts(result),
        "outlook": summary.outlook(result),
        "mass_response": summary.response(findings.calibration, 0),
        "scale_response": summary.response(findings.calibration, 1),
        "errors": summary.errors(result.mt_error, findings.expected_errors),
    }
    if result.details["unprofiled"]:
        figures["pulls"] = summary.pulls(result)
    if any(row["mt"] is not None for row in result.details["subsets"]):
        figures["subsets"] = summary.subsets(result)
    return figures


def render(findings: Findings) -> str:
    """The page. Everything that a user wrote is escaped."""
    result = findings.result
    with matplotlib.rc_context(_SVG):
        plots = {name: _image(figure) for name, figure in _figures(findings).items()}
        comparisons = {
            each.name: _image(distributions.comparison(findings, each))
            for each in distributions.quantities(findings)
        }
    return _filled(
        result,
        findings,
        plots=plots,
        comparisons=comparisons,
        nominal_mass=findings.varier.plan.nominal_mass,
        calibration=findings.calibration,
        calibration_table=describe(findings.calibration),
        larger_errors=float((findings.expected_errors > result.mt_error).mean()),
        topologies=None,
    )


def render_combination(result: AnalysisResult, first: Findings) -> str:
    """The page of two topologies' result, which leads to their own."""
    with matplotlib.rc_context(_SVG):
        plots = {"impacts": _image(summary.impacts(result))}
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
        most_impacts=summary.MOST_IMPACTS,
        has_phrase=bool(findings.varier.plan.blind),
        analysis_file=tomli_w.dumps(result.details["provenance"]["analysis"]),
    )
