"""The files of an analysis's folder."""

from pathlib import Path

from jaxme.analysis.cache import save_json
from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import Plan
from jaxme.errors import InputError, import_extra
from jaxme.io.calibration import save_calibration
from jaxme.io.config import save_config
from jaxme.io.files import replacing
from jaxme.report import latex

RESULT = "result.json"
_CONFIG = "full_config.toml"
_PACKAGES = ("hepdata_lib", "hist", "jinja2", "mplhep")


def check(folder: Path, plan: Plan) -> None:
    """Refuse, before any work is done, what would keep the results from being written."""
    for name in _PACKAGES:
        import_extra(name, "analysis", "An analysis's report")
    if not folder.absolute().parent.is_dir() or folder.is_file():
        raise InputError(f"cannot make the folder {folder}")
    inputs = plan.path, plan.path.parent / str(plan.table.get("config", ""))
    if any(each.resolve() == (folder / _CONFIG).resolve() for each in inputs):
        raise InputError(f"{folder / _CONFIG} is an input, and would be replaced; rename it")


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8")


def write(folder: Path, findings: Findings) -> None:
    """Each file replaces that of an earlier run."""
    from jaxme.report import hepdata, page  # They need the extra.

    save_json(findings.result.as_dict(), folder / RESULT)
    save_config(findings.varier.config, folder / _CONFIG)
    save_calibration(findings.calibration, folder / "calibration.json")
    _write_text(folder / "budget.tex", latex.budget_table(findings.result))
    hepdata.write(findings.result, findings.varier.config, folder / "hepdata.tar.gz")
    _write_text(folder / "report.html", page.render(findings))
