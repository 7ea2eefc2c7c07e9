"""The plot of a fit."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxme.checks import require, require_number, require_type
from jaxme.errors import InputError
from jaxme.inference.result import Result
from jaxme.io.files import replacing
from jaxme.io.weight_sets import WeightSource, open_weights
from jaxme.processes.weights import Weights

MT_LABEL, KJES_LABEL = "$m_t$ [GeV]", r"$k_\mathrm{JES}$"
#: Falls of ln L that enclose 68% and 95% of a two-dimensional Gaussian.
LEVELS = (-2.996, -1.139)


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    """Write a figure in the format that the name's ending gives."""
    with replacing(path) as temporary:
        kind = Path(path).suffix[1:].lower() or "png"
        if kind not in figure.canvas.get_supported_filetypes():
            raise InputError(f"{path}: a plot's name must end in .png, .pdf, .svg or the like")
        figure.savefig(temporary, format=kind, dpi=110)


def plot_result(
    result: Result,
    path: str | PathLike[str] | None = None,
    *,
    weights: WeightSource | None = None,
    truth: tuple[float, float] | None = None,
) -> Figure:
    """The likelihood's contours and both projections; as a Matplotlib figure.

    Args:
        result: From ``fit`` or ``measure``. Any further parameters are at their best everywhere.
        path: Also save it, as PNG, PDF or SVG.
        weights: ``Weights`` or their files, to draw P_sig / P_bkg too.
        truth: The true (mt, kjes) of simulated events, to mark.

    >>> figure = jaxme.plot_result(jaxme.fit("weights.parquet"), "fit.png")
    """
    require_type("result", result, Result, "a jaxme.Result")
    weights = None if weights is None else open_weights(weights).load()
    if (posterior := result._posterior) is None:
        raise InputError("this result did not come from a fit, so it has no likelihood to draw")
    figure = Figure(figsize=(9, 7), layout="constrained")
    (top, corner), (main, side) = figure.subplots(2, 2, width_ratios=(3, 2), height_ratios=(2, 3))
    state = "calibrated" if result.calibrated else "not calibrated"
    figure.suptitle(
        f"$m_t$ = {result.mt:.2f} ± {result.mt_error:.2f} GeV,   {KJES_LABEL} = {result.kjes:.4f} "
        f"± {result.kjes_error:.4f}\n{result.events_used} events, signal fraction "
        f"{result.signal_fraction:.2f}, {state}"
    )
    top.sharex(main)
    top.plot(posterior.mt, posterior.projections[0])
    top.axvspan(result.mt - result.mt_error, result.mt + result.mt_error, alpha=0.15)
    top.set(ylabel="likelihood / peak", ylim=(0, 1.05))
    main.set(xlabel=MT_LABEL, ylabel=KJES_LABEL)
    main.plot(result.mt, result.kjes, "k+")
    if result.kjes_error > 0 and result.mt_error > 0:
        grid = posterior.mt, posterior.kjes, posterior.log_likelihood.T
        main.contourf(*grid, levels=(*LEVELS, 1), colors=("#c6dbef", "#6baed6"))
        main.clabel(
            main.contour(*grid, levels=LEVELS, colors="C0", linestyles="-"),
            fmt=dict(zip(LEVELS, ("95%", "68%"), strict=True)),
        )
        side.sharey(main)
        side.plot(posterior.projections[1], posterior.kjes)
        side.axhspan(result.kjes - result.kjes_error, result.kjes + result.kjes_error, alpha=0.15)
        side.set(xlabel="likelihood / peak", xlim=(0, 1.05))
    else:
        main.errorbar(result.mt, result.kjes, result.kjes_error, result.mt_error, capsize=4)
        main.set_title(f"{KJES_LABEL if result.mt_error else MT_LABEL} fixed")
        side.set_axis_off()
    if truth is not None:
        _mark_truth(main, top, side, truth)
    if weights is not None and weights.log_background is not None and len(weights):
        _plot_ratio(corner, result, weights)
    else:
        corner.set_axis_off()
    if path is not None:
        save_figure(figure, path)
    return figure


def _mark_truth(main: Any, top: Any, side: Any, truth: tuple[float, float]) -> None:
    require(np.shape(truth) == (2,), "truth", truth, "(mt, kjes)")
    mt, kjes = (require_number("truth", value) for value in truth)
    main.plot(mt, kjes, "*", color="C3", markersize=12, label="truth")
    main.legend(loc="upper right")
    top.axvline(mt, color="C3", linestyle="--")
    if side.axison:
        side.axhline(kjes, color="C3", linestyle="--")


def _plot_ratio(axes: Any, result: Result, weights: Weights) -> None:
    at = np.clip(result.mt, *weights.mt[[0, -1]]), np.clip(result.kjes, *weights.kjes[[0, -1]])
    ratio = weights.log_ratio(*at) / np.log(10)
    known = ~np.isnan(ratio)
    axes.hist(
        np.clip(ratio[known], -6, 6),
        np.linspace(-6, 6, 37),
        weights=weights.weight[known],
        color="C1",
    )
    axes.set(
        xlabel=r"$\log_{10}(P_\mathrm{sig} / P_\mathrm{bkg})$, overflow at the ends",
        ylabel="events",
    )
