"""A calibration as a table and as a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxme.cli.plots import KJES_LABEL, MT_LABEL, save_figure
from jaxme.inference.calibration import PIVOT, Calibration, Response


def mean_pull_width(response: Response) -> np.ndarray:
    """The pull widths before calibration, averaged over the points."""
    return response.point_pull_width.mean(axis=0)


def describe(calibration: Calibration) -> str:
    """Offsets at (172.5 GeV, 1), slopes and pull widths."""
    heads = ("offset", "d/dm_t", "d/dk")
    lines = [f"{'':<14}" + "".join(f"{head:>22}" for head in heads) + f"{'pull width':>12}"]
    for name, response in calibration.channels.items():
        values = np.column_stack([response.offset, response.slopes])
        errors = np.sqrt(np.diag(response.covariance)).reshape(2, 3)
        for i, (label, digits) in enumerate((("m_t", 3), ("k", 4))):
            cells = [
                f"{v:.{digits}f} +- {e:.{digits}f}"
                for v, e in zip(values[i], errors[i], strict=True)
            ]
            row = "".join(f"{cell:>22}" for cell in cells)
            lines.append(f"{name + ' ' + label:<14}{row}{mean_pull_width(response)[i]:>12.3f}")
    return "\n".join(lines)


def plot_calibration(calibration: Calibration, path: Path) -> None:
    """Response and pull width against the true m_t and the true k, one row per channel."""
    figure = Figure(figsize=(14, 3.5 * len(calibration.channels)), layout="constrained")
    panels = figure.subplots(len(calibration.channels), 4, squeeze=False)
    for row, (name, response) in zip(panels, calibration.channels.items(), strict=True):
        errors = np.sqrt(np.diag(response.covariance)).reshape(2, 3)
        for i, label in enumerate((MT_LABEL, KJES_LABEL)):
            # Show the points whose other true value is the commonest one.
            others, counts = np.unique(response.truth[:, 1 - i], return_counts=True)
            shown = response.truth[:, 1 - i] == others[counts.argmax()]
            truth, (line, pull) = response.truth[shown], row[2 * i : 2 * i + 2]
            x, fitted = truth[:, i], PIVOT + response.offset + (truth - PIVOT) @ response.slopes.T
            line.errorbar(
                x, response.fitted[shown, i], response.fitted_error[shown, i], fmt="ko", ms=4
            )
            line.plot(
                x, fitted[:, i], label=f"slope {response.slopes[i, i]:.2f} ± {errors[i, 1 + i]:.2f}"
            )
            line.plot(x, x, "r--", label="ideal")
            line.set(
                xlabel=f"true {label}", ylabel=f"fitted {label}", title=f"{name} + jets: response"
            )
            line.legend()
            widths = response.point_pull_width[shown, i]
            pull.errorbar(x, widths, response.point_pull_width_error[shown, i], fmt="ko", ms=4)
            pull.axhline(widths.mean(), label=f"mean {widths.mean():.2f}")
            pull.axhline(1, color="r", ls="--", label="ideal")
            pull.set(
                xlabel=f"true {label}", ylabel="pull width", title=f"{name} + jets: pull width"
            )
            pull.set_ylim(min(0.7, widths.min() - 0.1), max(1.5, widths.max() + 0.1))
            pull.legend()
    save_figure(figure, path)
