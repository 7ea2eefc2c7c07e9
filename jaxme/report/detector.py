"""The fitted detector against the simulation."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import norm, rice

from jaxme.detector.events import CHANNELS, Events
from jaxme.detector.training import jet_sample, lepton_sample, measured_pair_pt, recoil_sample
from jaxme.detector.transfer import jet_density, jet_survival, lepton_resolution
from jaxme.report.fit import save_figure
from jaxme.report.learned_showers import Panel
from jaxme.settings import Config

_CURVE_ENTRIES = 2000


def _compare(
    axes: Any, values: Any, weight: Any, x: Any, curve: Any, title: str, label: str
) -> None:
    """Points with errors for the simulation, and the fitted density scaled to match."""
    edges = np.linspace(x[0], x[-1], 41)
    counts, squares = (np.histogram(values, edges, weights=w)[0] for w in (weight, weight**2))
    axes.errorbar(
        (edges[1:] + edges[:-1]) / 2,
        counts,
        np.sqrt(squares),
        fmt="k.",
        ms=3,
        lw=0.7,
        label="simulation",
    )
    axes.plot(x, curve * weight.sum() * (edges[1] - edges[0]), label="fit")
    axes.set(
        title=title,
        xlabel=label,
        ylabel="entries",
        yscale="log",
        ylim=(0.3 * np.abs(weight).mean(), 2 * counts.max()),
    )


def _plot_showers(figure: Any, found: Mapping[str, Panel], columns: int) -> None:
    panels = figure.subplots(-(-len(found) // columns), columns, squeeze=False).flat
    for axes, (label, panel) in zip(panels, found.items(), strict=False):
        centres = (panel.edges[1:] + panel.edges[:-1]) / 2
        axes.errorbar(centres, *panel.simulation, fmt="k.", ms=3, lw=0.7, label="simulation")
        for (name, values), colour in zip(panel.models.items(), ("0.6", "C0"), strict=False):
            axes.stairs(values, panel.edges, baseline=None, color=colour, label=name)
        axes.set(xlabel=label, ylabel=panel.y_label)
    figure.axes[0].legend(fontsize="small")
    for axes in figure.axes:
        axes.set_visible(axes.has_data())


def plot_detector(
    events: Events,
    config: Config,
    path: Path,
    title: str = "",
    showers: Mapping[str, Panel] | None = None,
) -> None:
    """The plain parts, under the panels of any ``showers``."""
    columns = max(len(config.detector.jets.eta_edges) + 1, 4)
    rows = -(-len(showers or ()) // columns)
    figure = Figure(figsize=(3.3 * columns, 8.5 + 2.5 * rows), layout="constrained")
    figure.suptitle(title)
    if showers:
        places = figure.add_gridspec(2, height_ratios=(2.5 * rows, 8.5))
        upper, lower = figure.add_subfigure(places[0]), figure.add_subfigure(places[1])
        _plot_showers(upper, showers, columns)
        lower.suptitle("The plain parts")
        _plot_plain(lower, events, config, columns)
    else:
        _plot_plain(figure, events, config, columns)
    save_figure(figure, path)


def _plot_plain(figure: Any, events: Events, config: Config, columns: int) -> None:
    """One panel for each jet flavour and region, each lepton, the pair's pT and its measurement."""
    detector = config.detector
    borders = (0, *detector.jets.eta_edges, config.selection.jet_eta)
    panels = figure.subplots(3, columns)
    x = np.linspace(-80, 60, 141)
    for is_b, rows in enumerate((detector.jets.light, detector.jets.b)):
        if not (is_b or config.selection.light_quarks):
            continue
        for region, row in enumerate(np.array(rows)):
            sample = jet_sample(events, config, bool(is_b), region)
            parton, cut = (
                sample.parton[:_CURVE_ENTRIES, None],
                sample.threshold[:_CURVE_ENTRIES, None],
            )
            density = jet_density(row, parton + x, parton) / jet_survival(row, cut, parton)
            curve = np.where(parton + x > cut, density, 0).mean(axis=0)
            low, high = borders[region : region + 2]
            title = f"{'b' if is_b else 'light'} jets, {low:g} < |η| < {high:g}"
            _compare(
                panels[is_b, region],
                sample.measured - sample.parton,
                sample.weight,
                x,
                curve,
                title,
                "measured − parton [GeV]",
            )
    x = np.linspace(-5, 5, 101)
    for name in config.selection.leptons if detector.leptons.smear else ():
        sample = lepton_sample(events, config, CHANNELS.index(name))
        curved = name == "muon" and detector.leptons.muon_variable == "curvature"
        sin_theta = config.selection.lepton_pt / sample.threshold
        width = lepton_resolution(getattr(detector.leptons, name), curved, sample.parton, sin_theta)
        pull = ((sample.measured / sample.parton) ** (-1 if curved else 1) - 1) / np.asarray(width)
        _compare(
            panels[2, CHANNELS.index(name)],
            pull,
            sample.weight,
            x,
            norm.pdf(x),
            f"{name}s",
            "error / resolution",
        )
    four = recoil_sample(events)
    true = np.asarray(four.pair_pt)
    x = np.linspace(0, 2 * np.quantile(true, 0.95) + 1, 161)
    for axes, mixture, values, centre, title in (
        (panels[2, 2], detector.pair_pt, true, np.zeros((1, 1)), "true pair $p_T$"),
        (
            panels[2, 3],
            detector.met,
            measured_pair_pt(four),
            true[:_CURVE_ENTRIES, None],
            "measured pair $p_T$",
        ),
    ):
        parts = zip(mixture.widths, mixture.weights, strict=True)
        curve = sum(
            share * rice.pdf(x, centre / width, scale=width).mean(axis=0) for width, share in parts
        )
        _compare(axes, values, four.weight, x, curve, title, "[GeV]")
    panels[1, 0].legend(loc="lower center")
    for axes in panels.flat:
        axes.set_visible(axes.has_data())
