"""The result and its budget as a HEPData submission."""

import re
import shutil
from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from hepdata_lib import Submission, Table, Uncertainty, Variable

from jaxme.analysis.result import AnalysisResult
from jaxme.io.files import replacing
from jaxme.settings import Config

_LIKE_NUMBERS = re.compile(r"(?i)[-+\d\s._e]*|[-+]?(inf|infinity|nan)")


def text(name: str) -> str:
    """A user's words. HEPData reads $ as mathematics, and 1-2 as a range unless it is quoted."""
    return f'"{name}"' if _LIKE_NUMBERS.fullmatch(name.strip()) else name.replace("$", r"\$")


def _variable(
    name: str, values: Sequence[object], units: str = "", given: bool = False
) -> Variable:
    variable = Variable(name, is_independent=given, is_binned=False, units=units)
    variable.values = list(values)
    variable.zero_uncertainties_warning = False
    variable.digits = 6
    return variable


def _add_error(variable: Variable, label: str, values: Sequence[float | None]) -> None:
    error = Uncertainty(label, is_symmetric=True)
    error.values = list(values)
    variable.add_uncertainty(error)


def _table(name: str, description: str, config: Config, variables: Sequence[Variable]) -> Table:
    table = Table(name)
    table.description = description
    table.location = "result.json"
    beams = "P P" if config.collider.beams == "pp" else "PBAR P"
    table.keywords = {
        "reactions": [f"{beams} --> TOP TOPBAR X"],
        "observables": ["M"],
        "cmenergies": [config.collider.energy],
    }
    for variable in variables:
        table.add_variable(variable)
    return table


def _mass_table(result: AnalysisResult, config: Config, note: str) -> Table:
    mass = _variable("$m_t$", [result.mt], "GeV")
    _add_error(mass, "stat", [result.mt_error])
    for entry in result.systematics:
        _add_error(mass, f"sys,{text(entry.name)}", [entry.size])
    scale = _variable("$k_{JES}$", [result.fit.kjes])
    if result.fit.kjes_error:
        _add_error(scale, "stat", [result.fit.kjes_error])
    further = []
    for name, each in result.fit.parameters.items():
        further.append(_variable(name, [each["value"]]))
        _add_error(further[-1], "stat", [each["error"]])
        _add_error(further[-1], "sys", [each["systematic_error"]])
    if luminosity := result.details["luminosity"]:
        mass.add_qualifier("LUMINOSITY", luminosity, "fb$^{-1}$")
    how = "fitted together" if result.fit.kjes_error else "which was held"
    energy = _variable("SQRT(S)", [config.collider.energy], "GeV", given=True)
    description = f"{note}The top-quark mass and the jet energy scale, {how}."
    return _table("Top-quark mass", description, config, [energy, mass, scale, *further])


def _budget_table(result: AnalysisResult, config: Config) -> Table:
    entries = result.systematics
    up = _variable("Shift up", [each.up for each in entries], "GeV")
    _add_error(up, "stat", [each.up_error for each in entries])
    down = _variable(
        "Shift down", ["-" if each.down is None else each.down for each in entries], "GeV"
    )
    _add_error(down, "stat", [each.down_error or 0.0 for each in entries])
    variables = [
        _variable("Source", [text(each.name) for each in entries], given=True),
        _variable("Category", [text(each.category) for each in entries], given=True),
        up,
        down,
        _variable("Uncertainty", [each.size for each in entries], "GeV"),
    ]
    description = "The signed shifts of the mass under each variation of the simulated data."
    return _table("Systematic uncertainties", description, config, variables)


def write(result: AnalysisResult, config: Config, path: Path) -> None:
    """The archive to upload."""
    note = "BLINDED: the mass has a hidden offset. " * result.blinded
    submission = Submission()
    submission.comment = f"{note}{text(result.details['title'])}: the matrix element method."
    submission.add_table(_mass_table(result, config, note))
    submission.add_table(_budget_table(result, config))
    with TemporaryDirectory() as folder:
        with chdir(folder):  # hepdata_lib leaves its archive in the working folder
            submission.create_files("files", validate=False)
        with replacing(path) as temporary:
            shutil.copyfile(Path(folder) / "submission.tar.gz", temporary)
