"""The data against the simulation, each quantity with a panel of their ratio."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import hist
import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import SIGNAL
from jaxme.detector.events import Events
from jaxme.detector.observables import jet_count, pair_masses, reconstructed_masses, tag_count
from jaxme.report.summary import SIZE, shortened
from jaxme.settings.selection import Selection

_COLOURS = ("#ffa90e", "#94a4a2", "#bd1f01", "#832db6", "#a96b59", "#b9ac70")
_SIGNAL_COLOUR = "#3f90da"
#: A ratio beyond these is marked by a triangle at the edge.
_RATIOS = (0.4, 1.6)
#: The quantity that would betray a blinded mass
TOP_MASS = "Reconstructed top mass"


class Quantity(NamedTuple):
    name: str
    label: str
    bins: tuple[int, float, float]
    values_fn: Callable[[Events], np.ndarray]


def _masses(cuts: Selection, blinded: bool) -> list[Quantity]:
    """The second of each topology follows the top's mass."""
    if cuts.lepton_count == 2:
        both = [
            Quantity(
                "Mass of the leptons",
                r"$m_{\ell\ell}$ [GeV]",
                (25, 0, 300),
                lambda e: pair_masses(e)[0],
            ),
            Quantity(
                "Mass of a lepton and its b",
                r"larger $m_{\ell b}$ [GeV]",
                (22, 30, 250),
                lambda e: pair_masses(e)[1],
            ),
        ]
    else:
        both = [
            Quantity(
                "Reconstructed W mass",
                "$m_{jj}$ [GeV]",
                (24, 20, 164),
                lambda e: reconstructed_masses(e).w,
            ),
            Quantity(
                TOP_MASS, "$m_{jjb}$ [GeV]", (25, 80, 330), lambda e: reconstructed_masses(e).top
            ),
        ]
    return both[:1] if blinded else both


def quantities(findings: Findings) -> Iterator[Quantity]:
    """Those that may be shown."""
    config = findings.varier.config
    cuts = config.selection

    def log_ratio(events: Events) -> np.ndarray:
        weights = findings.varier.stores.whole.weights(events)
        return np.nan_to_num(weights.log_ratio(findings.varier.plan.nominal_mass))

    def above(cut: float, span: float) -> tuple[int, float, float]:
        return 20, cut, cut + span

    pt = r"$p_\mathrm{T}$ [GeV]"
    yield from _masses(cuts, findings.result.blinded)
    if config.background.enabled:
        label = r"$\ln\,(P_\mathrm{sig}\,/\,P_\mathrm{bkg})$"
        yield Quantity("Discriminant", label, (24, -9, 15), log_ratio)
    yield Quantity(
        "Lepton momentum", f"lepton {pt}", above(cuts.lepton_pt, 160), lambda e: e.lepton_pt
    )
    reach = max(cuts.electron_eta, cuts.muon_eta)
    yield Quantity(
        "Lepton direction", r"lepton $\eta$", (20, -reach, reach), lambda e: e.lepton_eta
    )
    yield Quantity("Missing momentum", f"missing {pt}", above(cuts.met, 180), lambda e: e.met_pt)
    leading = above(max(cuts.leading_jet_pt, cuts.jet_pt), 200)
    yield Quantity("Leading jet", f"leading jet {pt}", leading, lambda e: e.jet_pt[:, 0])
    least, last = cuts.least_jets, {2: "second", 4: "fourth"}[cuts.least_jets]
    bins = above(cuts.jet_pt, 240 / least)
    yield Quantity(
        f"{last.title()} jet", f"{last} jet {pt}", bins, lambda e: e.jet_pt[:, least - 1]
    )
    if (most := min(cuts.max_jets, least + 4)) > least:
        yield Quantity("Jets", "jets", (most - least + 1, least - 0.5, most + 0.5), jet_count)
    yield Quantity("Tags", "tagged jets", (4, -0.5, 3.5), tag_count)


def filled(quantity: Quantity, events: Events, factor: float = 1.0) -> hist.Hist:
    """What lies outside the axis counts in its outer bins."""
    count, low, high = quantity.bins
    margin = (high - low) / count / 2
    values = np.clip(quantity.values_fn(events), low + margin, high - margin)
    found = hist.Hist(
        hist.axis.Regular(count, low, high, flow=False), storage=hist.storage.Weight()
    )
    return found.fill(values, weight=events.weight * factor)


def simulated(findings: Findings, quantity: Quantity) -> dict[str, hist.Hist]:
    """Each sample at its yield, with the signal last."""
    pools = findings.varier.samples.nominal
    found = {}
    for name in sorted(pools, key=lambda name: name == SIGNAL):
        events = pools[name].nominal.events
        found[name] = filled(
            quantity, events, findings.composition.yields[name] / events.weight.sum()
        )
    return found


def _ratio(panel: Axes, data: hist.Hist, stack: Mapping[str, hist.Hist]) -> None:
    total = sum(stack.values())
    assert isinstance(total, hist.Hist)
    expected = np.where(total.values() > 0, total.values(), np.nan)
    band, errors = (np.sqrt(np.asarray(each.variances())) / expected for each in (total, data))
    axis = data.axes[0]
    panel.bar(axis.centers, 2 * band, axis.widths, 1 - band, color="0.85", linewidth=0)
    panel.axhline(1, color="0.4", linewidth=0.8)
    ratio = data.values() / expected
    panel.errorbar(axis.centers, ratio, errors, fmt="ko", markersize=3)
    low, high = _RATIOS
    for beyond, edge, marker in ((ratio < low, low + 0.06, "v"), (ratio > high, high - 0.06, "^")):
        panel.plot(
            axis.centers[beyond], np.full(beyond.sum(), edge), "k" + marker, mfc="white", ms=4
        )
    panel.set(ylim=_RATIOS, ylabel="data / sim.", xlim=axis.edges[[0, -1]])


def comparison(findings: Findings, quantity: Quantity) -> Figure:
    """The band is the simulation's statistical error."""
    data = filled(quantity, findings.varier.samples.data.nominal.events)
    stack = simulated(findings, quantity)
    figure = Figure(figsize=SIZE, layout="constrained")
    main, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    colours = [_COLOURS[i % len(_COLOURS)] for i in range(len(stack) - 1)] + [_SIGNAL_COLOUR]
    style = {"histtype": "fill", "stack": True, "flow": "none", "yerr": False}
    mplhep.histplot(list(stack.values()), color=colours, ax=main, **style)
    errors = np.sqrt(np.asarray(data.variances()))
    points = main.errorbar(data.axes[0].centers, data.values(), errors, fmt="ko", markersize=3)
    handles = [points, *(Patch(color=colour) for colour in reversed(colours))]
    names = ["top pairs" if name == SIGNAL else shortened(name, 24) for name in reversed(stack)]
    legend = main.legend(handles, ["data", *names], frameon=False, fontsize="small", loc="best")
    for each in legend.get_texts():
        each.set_parse_math(False)
    main.set(ylabel="events", xlabel="", ylim=(0, 1.2 * main.get_ylim()[1]))
    _ratio(below, data, stack)
    below.set_xlabel(quantity.label)
    if data.axes[0].widths[0] == 1 and len(data.axes[0]) < 6:
        below.set_xticks(data.axes[0].centers)
    return figure
