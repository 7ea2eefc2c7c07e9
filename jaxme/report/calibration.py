"""A calibration as a table and as a plot."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import LABELS
from jaxme.inference.response import Response
from jaxme.report.fit import KJES_LABEL, MT_LABEL, save_figure


def mean_pull_width(response: Response) -> np.ndarray:
    """The pull widths before calibration, averaged over the points."""
    return response.point_pull_width.mean(axis=0)


def fitted_places(calibration: Calibration) -> list[int]:
    """The dimensions that were free in its fits."""
    return [i for i, name in enumerate(calibration.names) if name not in calibration.fixed]


def describe(calibration: Calibration) -> str:
    """Offsets at the pivot, slopes, pull widths and chi2."""
    labels = [LABELS.get(name, name) for name in calibration.names]
    heads = ("offset", *(f"d/d {label}" for label in labels))
    lines = [f"{'':<20}" + "".join(f"{head:>22}" for head in heads) + f"{'pull width':>12}"]
    for name, response in calibration.channels.items():
        values = np.column_stack([response.offset, response.slopes])
        errors = np.sqrt(np.diag(response.covariance)).reshape(values.shape)
        for i in fitted_places(calibration):
            label = labels[i]
            cells = [f"{v:.4f} +- {e:.4f}" for v, e in zip(values[i], errors[i], strict=True)]
            row = "".join(f"{cell:>22}" for cell in cells)
            lines.append(f"{name + ' ' + label:<20}{row}{mean_pull_width(response)[i]:>12.3f}")
    for name, response in calibration.channels.items():
        if response.chi2 is not None:
            freedom = response.degrees_of_freedom
            lines.append(f"{name}: chi2 = {response.chi2:.1f} for {freedom} degrees of freedom")
    for name, others in calibration.other_fractions.items():
        rising = sorted([calibration.channels[name], *others], key=lambda r: r.signal_fraction)
        cells = [f"{each.offset[0]:+.2f} at {each.signal_fraction:.2f}" for each in rising]
        lines.append(f"{name}: the offset of m_t by fitted signal fraction is {', '.join(cells)}")
    return "\n".join(lines)


def plot_calibration(calibration: Calibration, path: Path) -> None:
    """Response and pull width against each true value, one row per channel."""
    labels = [MT_LABEL, KJES_LABEL, *calibration.names[2:]]
    size = (7 * len(labels), 3.5 * len(calibration.channels))
    figure = Figure(figsize=size, layout="constrained")
    panels = figure.subplots(len(calibration.channels), 2 * len(labels), squeeze=False)
    for row, (name, response) in zip(panels, calibration.channels.items(), strict=True):
        errors = np.sqrt(np.diag(response.covariance)).reshape(len(labels), -1)
        for i, label in enumerate(labels):
            # Show the points whose other true values are the commonest ones.
            rest = np.delete(response.truth, i, axis=1)
            others, counts = np.unique(rest, axis=0, return_counts=True)
            shown = (rest == others[counts.argmax()]).all(axis=1)
            truth = response.truth[shown]
            line, pull = row[2 * i : 2 * i + 2]
            x = truth[:, i]
            j = i if i in fitted_places(calibration) else 0  # A k that is held moves the mass.
            fitted = response.pivot + response.offset + (truth - response.pivot) @ response.slopes.T
            line.errorbar(
                x, response.fitted[shown, j], response.fitted_error[shown, j], fmt="ko", ms=4
            )
            line.plot(
                x, fitted[:, j], label=f"slope {response.slopes[j, i]:.2f} ± {errors[j, 1 + i]:.2f}"
            )
            line.plot(x, truth[:, j], "r--", label="ideal")
            line.set(
                xlabel=f"true {label}",
                ylabel=f"fitted {labels[j]}",
                title=f"{name} + jets: response",
            )
            line.legend()
            widths = response.point_pull_width[shown, j]
            pull.errorbar(x, widths, response.point_pull_width_error[shown, j], fmt="ko", ms=4)
            pull.axhline(widths.mean(), label=f"mean {widths.mean():.2f}")
            pull.axhline(1, color="r", ls="--", label="ideal")
            pull.set(
                xlabel=f"true {label}", ylabel="pull width", title=f"{name} + jets: pull width"
            )
            pull.set_ylim(min(0.7, widths.min() - 0.1), max(1.5, widths.max() + 0.1))
            pull.legend()
    save_figure(figure, path)
