"""An analysis's own plots: the impacts, the calibration, the errors and the subsets."""

from collections.abc import Sequence

import hist
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxme.analysis.result import AnalysisResult, Entry
from jaxme.inference.calibration import Calibration
from jaxme.report.calibration import fitted_places
from jaxme.report.fit import KJES_LABEL, MT_LABEL
from jaxme.settings.selection import events_of

#: In inches. Its text is still readable on a phone.
SIZE = (4.6, 3.6)
MOST_IMPACTS = 25
_UP, _DOWN, _THIRD = "#3f90da", "#ffa90e", "#bd1f01"


def shortened(name: str, length: int) -> str:
    return name if len(name) <= length else name[: length - 1] + "…"


def _rows(names: Sequence[str]) -> tuple[Figure, Axes]:
    """A panel with one row for each name, the first on top."""
    figure = Figure(figsize=(SIZE[0], 1.1 + 0.28 * len(names)), layout="constrained")
    panel = figure.subplots()
    panel.set_yticks(range(len(names)), [shortened(name, 26) for name in names], parse_math=False)
    panel.set_ylim(len(names) - 0.4, -0.6)
    return figure, panel


def ranked(result: AnalysisResult) -> list[Entry]:
    return sorted(result.systematics, key=lambda entry: -entry.size)


def impacts(result: AnalysisResult) -> Figure:
    """The largest shifts, with their statistical errors."""
    entries = ranked(result)[:MOST_IMPACTS]
    figure, panel = _rows([entry.name for entry in entries])
    for side, colour, place in (("up", _UP, -0.19), ("down", _DOWN, 0.19)):
        shifts = [getattr(entry, side) or 0 for entry in entries]
        errors = [getattr(entry, f"{side}_error") or np.nan for entry in entries]
        rows = np.arange(len(entries)) + place
        panel.barh(rows, shifts, 0.38, xerr=errors, color=colour, label=side, error_kw={"lw": 0.8})
    panel.axvline(0, color="k", linewidth=0.8)
    panel.set_xlabel(f"shift of {MT_LABEL}")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    return figure


def pulls(result: AnalysisResult) -> Figure:
    """Of the profiled nuisances, over their priors."""
    entries = [entry for entry in ranked(result) if entry.pull is not None][:MOST_IMPACTS]
    figure, panel = _rows([entry.name for entry in entries])
    panel.axvspan(-1, 1, color="0.88")
    values, errors = np.array([[entry.pull, entry.pull_error] for entry in entries], float).T
    panel.errorbar(values, range(len(entries)), xerr=errors, fmt="ko", markersize=4)
    reach = max(2.2, 1.05 * (np.abs(values) + errors).max())
    panel.set(xlim=(-reach, reach), xlabel="fitted value, in prior widths")
    return figure


def outlook(result: AnalysisResult) -> Figure:
    """The error against the size of the data."""
    figure = Figure(figsize=SIZE, layout="constrained")
    panel, rows = figure.subplots(), result.details["outlook"]
    lines = {
        "mt_total_error": ("total", "k", "-"),
        "with_unlimited_simulation": ("total, with unlimited simulation", "k", "--"),
        "mt_systematic_error": ("systematic", _DOWN, "-"),
        "mt_error": ("statistical", _UP, "-"),
    }
    for key, (label, colour, style) in lines.items():
        values = [row[key] for row in rows]
        panel.plot([row["events"] for row in rows], values, style, color=colour, label=label)
    panel.plot(result.fit.events_used, result.mt_total_error, "ko")
    panel.set(xscale="log", xlabel="selected events", ylabel=f"error on {MT_LABEL}", ylim=(0, None))
    panel.legend(frameon=False, fontsize="small")
    return figure


def response(calibration: Calibration, index: int) -> Figure:
    """Fitted less true m_t or k, and below it the pull width, before the calibration."""
    label = (MT_LABEL, KJES_LABEL)[index]
    row = index if index in fitted_places(calibration) else 0  # A k that is held moves the mass.
    figure = Figure(figsize=SIZE, layout="constrained")
    main, below = figure.subplots(2, sharex=True, height_ratios=(2, 1))
    styles = zip(calibration.channels.items(), (_UP, _DOWN, _THIRD), (-1, 1, 0), strict=False)
    for (name, each), colour, side in styles:
        others, counts = np.unique(each.truth[:, 1 - index], return_counts=True)
        shown = each.truth[:, 1 - index] == others[counts.argmax()]
        shown &= (each.truth[:, 2:] == each.pivot[2:]).all(axis=1)
        truth = each.truth[shown]
        line = each.pivot + each.offset + (truth - each.pivot) @ each.slopes.T
        x = truth[:, index]
        beside = x + side * 0.008 * np.ptp(x)
        style = {"fmt": "o", "color": colour, "markersize": 4}
        main.errorbar(
            beside, each.fitted[shown, row] - truth[:, row], each.fitted_error[shown, row], **style
        )
        slope = each.slopes[row, index]
        main.plot(
            x,
            line[:, row] - truth[:, row],
            color=colour,
            label=f"{events_of(name)}: slope {slope:.2f}",
        )
        widths = each.point_pull_width[shown, row], each.point_pull_width_error[shown, row]
        below.errorbar(beside, *widths, **style)
    main.axhline(0, color="0.4", linewidth=0.8, linestyle="--")
    below.axhline(1, color="0.4", linewidth=0.8, linestyle="--")
    main.set_ylabel("fitted − true" + " [GeV]" * (row == 0))
    figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize="small")
    below.set(xlabel=f"true {label}", ylabel="pull width")
    return figure


def errors(observed: float, expected: np.ndarray) -> Figure:
    """The data's statistical error among those of pseudo-experiments."""
    low, high = min(observed, expected.min()), max(observed, expected.max())
    margin = 0.05 * (high - low)
    found: hist.Hist = hist.Hist(hist.axis.Regular(25, low - margin, high + margin, flow=False))
    found.fill(expected)
    figure = Figure(figsize=SIZE, layout="constrained")
    panel = figure.subplots()
    mplhep.histplot(found, histtype="fill", color=_UP, ax=panel, flow="none", label="expected")
    panel.axvline(observed, color="k", label="data")
    panel.set(xlabel=f"statistical error on {MT_LABEL}", ylabel="pseudo-experiments")
    panel.legend(frameon=False)
    return figure


def subsets(result: AnalysisResult) -> Figure:
    """Each subset's mass with its own errors, over the whole sample's statistical one."""
    rows = [row for row in result.details["subsets"] if row["mt"] is not None]
    whole = result.details["unprofiled"] or {"mt": result.mt, "mt_error": result.mt_error}
    figure, panel = _rows([row["name"] for row in rows])
    panel.axvspan(whole["mt"] - whole["mt_error"], whole["mt"] + whole["mt_error"], color="0.88")
    own = [np.hypot(row["mt_error"], row["mt_calibration_error"]) for row in rows]
    panel.errorbar([row["mt"] for row in rows], range(len(rows)), xerr=own, fmt="ko", markersize=4)
    panel.set_xlabel(MT_LABEL + ", blinded" * result.blinded)
    return figure
