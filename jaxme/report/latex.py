"""The uncertainty budget as a LaTeX table, which needs no package."""

from collections.abc import Sequence

from jaxme.analysis.result import AnalysisResult, Entry

_ESCAPES = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "#$%&_{}"},
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def text(name: str) -> str:
    """A user's words. The braces keep a leading [ or * from joining the line break before it."""
    return "{" + name.translate(_ESCAPES) + "}"


def _row(*cells: str) -> str:
    return " & ".join(cells) + r" \\"


def _shift(value: float | None, error: float | None) -> str:
    return "" if value is None else rf"${value:+.3f} \pm {error:.3f}$"


def _entry_row(entry: Entry, approximated: Sequence[str]) -> str:
    name = r"\quad " + text(entry.name) + ("" if entry.significant else r"$^\dagger$")
    name += "$^*$" * (entry.name in approximated)
    up, down = _shift(entry.up, entry.up_error), _shift(entry.down, entry.down_error)
    return _row(name, up, down, f"{entry.size:.2f}")


def budget_table(result: AnalysisResult) -> str:
    """A tabular environment."""
    approximated = result.details.get("approximated", ())
    lines = [r"\begin{tabular}{lrrr}", r"\hline"]
    lines += [_row("Source", "Up [GeV]", "Down [GeV]", "Uncertainty [GeV]"), r"\hline"]
    for category, size in result.categories.items():
        lines.append(_row(r"\textbf" + text(category), "", "", rf"\textbf{{{size:.2f}}}"))
        lines += [_entry_row(e, approximated) for e in result.systematics if e.category == category]
    totals = {
        "Systematic": result.mt_systematic_error,
        "Statistical"
        + ", with the jet energy scale" * (result.fit.kjes_error > 0): result.mt_error,
        "Total": result.mt_total_error,
    }
    lines += [r"\hline", *(_row(name, "", "", f"{size:.2f}") for name, size in totals.items())]
    errors = rf"\pm {result.mt_error:.2f} \pm {result.mt_systematic_error:.2f}"
    mass = f"$m_t = {result.mt:.2f} {errors}$ GeV" + " (blinded)" * result.blinded
    notes = [mass]
    if not all(each.significant for each in result.systematics):
        notes.append(r"$^\dagger$ Within two statistical errors of zero.")
    if approximated:
        notes.append("$^*$ Approximated by a series.")
    lines += [r"\hline", *(_row(rf"\multicolumn{{4}}{{l}}{{{note}}}") for note in notes)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])
