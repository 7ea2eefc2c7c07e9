"""The files of an analysis's folder."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxme.analysis.cache import load_json, save_json
from jaxme.analysis.combination import PARTS
from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import Plan
from jaxme.analysis.result import AnalysisResult
from jaxme.errors import InputError, import_extra
from jaxme.io.calibration import save_calibration
from jaxme.io.config import save_config
from jaxme.io.files import make_folder, replacing, sha256_of
from jaxme.report import latex

RESULT = "result.json"
_CONFIG, _CALIBRATION = "full_config.toml", "calibration.json"
_NAMES = (RESULT, _CONFIG, _CALIBRATION, "budget.tex", "hepdata.tar.gz", "report.html")
_FIGURES = "figures"
#: The names that an analysis may give its PDFs there
_PLOTS = (
    "scan",
    "contour",
    "impacts",
    "pulls",
    "outlook",
    "*_response",
    "errors",
    "subsets",
    "control_*",
)
#: Lists the digests of the files that analyses have written into its folder
_WRITTEN = ".written"
#: Tells a topology's folder from a whole analysis that the user put under the same name
_COMBINED = ".combined"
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
    for each in [folder, *(folder / part for part in PARTS if plan.dilepton)]:
        if (each / _FIGURES).is_file():
            raise InputError(f"cannot make the folder {each / _FIGURES}")
        for path in (each / name for name in _present(each)):
            if not _is_ours(each, path):
                raise InputError(
                    f"{path} is not from 'jaxme analyse', and would be replaced; move it, or "
                    "choose another folder"
                )


def _present(folder: Path) -> list[Path]:
    """What in a folder has the name of an output, as relative paths."""
    patterns = [*_NAMES, *(f"{_FIGURES}/{name}.pdf" for name in _PLOTS)]
    found = (path.relative_to(folder) for each in patterns for path in sorted(folder.glob(each)))
    return list(dict.fromkeys(found))


def _is_ours(folder: Path, path: Path) -> bool:
    """Whether an analysis wrote this file. Other commands write calibrations and configurations."""
    record = folder / _WRITTEN
    if record.exists():
        is_shared = path.name in (_CONFIG, _CALIBRATION) or path.suffix == ".pdf"
        return path.is_file() and (not is_shared or sha256_of(path) in record.read_text("ascii"))
    # The first folders have no record. Their report was written last.
    with suppress(OSError, ValueError, TypeError):
        is_older = path.stat().st_mtime <= path.with_name("report.html").stat().st_mtime + 2
        return is_older and "systematics" in load_json(path.with_name(RESULT))
    return False


def _write_result(folder: Path, result: AnalysisResult, findings: Findings, page: str) -> None:
    from jaxme.report import hepdata  # It needs the extra.

    save_json(result.as_dict(), folder / RESULT)
    (folder / "budget.tex").write_text(latex.budget_table(result), "utf-8")
    hepdata.write(result, findings.varier.config, folder / "hepdata.tar.gz")
    (folder / "report.html").write_text(page, "utf-8")


def _write_topology(folder: Path, findings: Findings) -> None:
    from jaxme.report import page

    save_config(findings.varier.config, folder / _CONFIG)
    save_calibration(findings.calibration, folder / _CALIBRATION)
    _write_result(folder, findings.result, findings, page.render(findings, folder / _FIGURES))


def _publish(made: Path, folder: Path) -> None:
    """Put the files of ``made`` in the place of an earlier run's. None of those remains."""
    new = _present(made)
    # What an earlier run left would no longer agree, and might not be blinded.
    old = [folder / name for name in _present(folder) if name not in new]
    for path in [path for path in old if _is_ours(folder, path)]:
        path.unlink(missing_ok=True)
    if new:
        make_folder(folder)
        make_folder(folder / _FIGURES)
        with (folder / _WRITTEN).open("a", encoding="ascii") as record:
            record.writelines(sha256_of(made / name) + "\n" for name in new)
    for name in new:
        with replacing(folder / name) as temporary:
            temporary.write_bytes((made / name).read_bytes())
    with suppress(OSError):
        (folder / _FIGURES).rmdir()  # if it is empty


def write(folder: Path, result: AnalysisResult, found: list[Findings]) -> None:
    """Each file replaces that of an earlier run. Two topologies get a folder each."""
    from jaxme.report import page

    with TemporaryDirectory() as name:
        made = Path(name)
        if len(found) == 1:
            _write_topology(made, found[0])
        else:
            for part, findings in zip(PARTS, found, strict=True):
                (made / part).mkdir()
                _write_topology(made / part, findings)
            text = page.render_combination(result, found[0], made / _FIGURES)
            _write_result(made, result, found[0], text)
        for part in PARTS:
            if len(found) > 1:
                _publish(made / part, folder / part)
                (folder / part / _COMBINED).touch()
            elif (folder / part / _COMBINED).exists():
                _publish(made / part, folder / part)
                for mark in (_COMBINED, _WRITTEN):
                    (folder / part / mark).unlink(missing_ok=True)
        _publish(made, folder)
