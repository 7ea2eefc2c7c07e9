"""Discriminants: how they lie in each sample, and how well they tell the first from the others."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxme.inference.separation import area_under_curve, efficiencies
from jaxme.report.fit import save_figure

_BINS = 30


class Scores(NamedTuple):
    """One sample's selected events."""

    values: np.ndarray
    weight: np.ndarray


def _legend(axes: Any, lines: list[Any], labels: list[str]) -> None:
    for text in axes.legend(lines, labels, fontsize="small", frameon=False).get_texts():
        text.set_parse_math(False)


def _histograms(axes: Any, title: str, samples: Mapping[str, Scores]) -> None:
    values = np.concatenate([each.values for each in samples.values()])
    low, high = np.percentile(values[np.isfinite(values)].tolist() or [0], [0.5, 99.5])
    edges, lines = np.linspace(low - 0.5, high + 0.5, _BINS + 1), []
    for each in samples.values():
        inside = np.clip(np.nan_to_num(each.values, nan=-np.inf), edges[0], edges[-1])
        shares = np.histogram(inside, edges, weights=each.weight / each.weight.sum())[0]
        lines.append(axes.stairs(shares, edges, linewidth=1.5))
    axes.set_xlabel(f"{title}, overflow at the ends", parse_math=False)
    axes.set_ylabel("share of the selected events")
    _legend(axes, lines, list(samples))


def _curves(axes: Any, samples: Mapping[str, Scores]) -> None:
    first, *others = samples.values()
    lines, labels = [], []
    for number, (name, other) in enumerate(zip(list(samples)[1:], others, strict=True), 1):
        given = first.values, other.values, (first.weight, other.weight)
        kept, mistaken = efficiencies(*given)
        lines += axes.plot(kept, 1 - mistaken, color=f"C{number}")
        labels.append(f"{name}: area {area_under_curve(*given):.3f}")
    axes.plot([0, 1], [1, 0], ":", color="0.6")
    axes.set(xlabel="share of the first sample that is kept", ylabel="share that is rejected")
    _legend(axes, lines, labels)


def plot_separation(discriminants: Mapping[str, Mapping[str, Scores]], path: Path) -> None:
    """A row for each discriminant, by its title. Each has the same samples, by their names."""
    columns = min(len(next(iter(discriminants.values()))), 2)
    figure = Figure(figsize=(5.5 * columns, 3.8 * len(discriminants)), layout="constrained")
    rows = figure.subplots(len(discriminants), columns, squeeze=False)
    for row, (title, samples) in zip(rows, discriminants.items(), strict=True):
        _histograms(row[0], title, samples)
        if columns > 1:
            _curves(row[1], samples)
    save_figure(figure, path)
