"""The files of an analysis's folder."""

from pathlib import Path

from jaxme.analysis.cache import save_json
from jaxme.analysis.combination import PARTS
from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import Plan
from jaxme.analysis.result import AnalysisResult
from jaxme.errors import InputError, import_extra
from jaxme.io.calibration import save_calibration
from jaxme.io.config import save_config
from jaxme.io.files import replacing
from jaxme.report import latex

RESULT = "result.json"
_CONFIG, _CALIBRATION = "full_config.toml", "calibration.json"
#: Tells a topology's folder from one that the user made under the same name
_MARK = ".combined"
_NAMES = (RESULT, _CONFIG, _CALIBRATION, "budget.tex", "hepdata.tar.gz", "report.html", _MARK)
_PACKAGES = ("hepdata_lib", "hist", "jinja2", "mplhep")


def check(folder: Path, plan: Plan) -> None:
    """Refuse, before any work is done, what would keep the results from being written."""
    for name in _PACKAGES:
        import_extra(name, "analysis", "An analysis's report")
    if not folder.absolute().parent.is_dir() or folder.is_file():
        raise InputError(f"cannot make the folder {folder}")
    inputs = plan.path, plan.path.parent / str(plan.table.get("config", ""))
    for path in (folder / part / _CONFIG for part in ("", *PARTS)):
        if any(each.resolve() == path.resolve() for each in inputs):
            raise InputError(f"{path} is an input, and would be replaced; rename it")


def _write_text(path: Path, text: str) -> None:
    with replacing(path) as temporary:
        temporary.write_text(text, "utf-8")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def _write_result(folder: Path, result: AnalysisResult, findings: Findings, page: str) -> None:
    from jaxme.report import hepdata  # It needs the extra.

    save_json(result.as_dict(), folder / RESULT)
    _write_text(folder / "budget.tex", latex.budget_table(result))
    hepdata.write(result, findings.varier.config, folder / "hepdata.tar.gz")
    _write_text(folder / "report.html", page)


def _write_topology(folder: Path, findings: Findings) -> None:
    from jaxme.report import page

    save_config(findings.varier.config, folder / _CONFIG)
    save_calibration(findings.calibration, folder / _CALIBRATION)
    _write_result(folder, findings.result, findings, page.render(findings))


def write(folder: Path, result: AnalysisResult, found: list[Findings]) -> None:
    """Each file replaces that of an earlier run. Two topologies get a folder each."""
    from jaxme.report import page

    if len(found) == 1:
        _write_topology(folder, found[0])
        # What an earlier combination left would no longer agree, and might not be blinded.
        stale = [
            folder / part / name for part in PARTS for name in _NAMES if _was_part(folder, part)
        ]
    else:
        for part, findings in zip(PARTS, found, strict=True):
            make_folder(folder / part)
            _write_topology(folder / part, findings)
            (folder / part / _MARK).touch()
        _write_result(folder, result, found[0], page.render_combination(result, found[0]))
        stale = [folder / _CONFIG, folder / _CALIBRATION]
    for path in stale:
        path.unlink(missing_ok=True)


def _was_part(folder: Path, part: str) -> bool:
    return (folder / part / _MARK).exists()
