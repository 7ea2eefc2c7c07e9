"""The data against the simulation, each quantity with a panel of their ratio."""

from collections.abc import Iterator, Mapping

import mplhep
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jaxme.analysis.integrals import batches
from jaxme.analysis.measurement import Findings
from jaxme.analysis.plan import SIGNAL
from jaxme.analysis.spectra import Counts, Quantity
from jaxme.detector.events import Events
from jaxme.detector.observables import jet_count, pair_masses, reconstructed_masses, tag_count
from jaxme.report.summary import SIZE, shortened
from jaxme.settings.selection import Selection

_COLOURS = ("#ffa90e", "#94a4a2", "#bd1f01", "#832db6", "#a96b59", "#b9ac70")
_SIGNAL_COLOUR = "#3f90da"
_BANDS = ("#cfe8c4", "0.7")
#: A ratio beyond these is marked by a triangle at the edge.
_RATIOS = (0.4, 1.6)
#: The quantity that would betray a blinded mass
TOP_MASS = "Reconstructed top mass"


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
        mt, weights = (
            findings.varier.plan.nominal_mass,
            batches(findings.slices.stores.whole, events),
        )
        return np.nan_to_num(np.concatenate([each.log_ratio(mt) for each in weights]))

    def above(cut: float, span: float) -> tuple[int, float, float]:
        return 20, cut, cut + span

    pt = r"$p_\mathrm{T}$ [GeV]"
    yield from _masses(cuts, findings.result.blinded)
    if config.background.enabled:
        label = r"$\ln\,(P_\mathrm{sig}\,/\,P_\mathrm{bkg})$"
        yield Quantity("Discriminant", label, (24, -9, 15), log_ratio, needs_densities=True)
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


def _ratio(
    panel: Axes, edges: np.ndarray, data: Counts, total: Counts, systematic: np.ndarray
) -> None:
    centres, expected = (
        (edges[1:] + edges[:-1]) / 2,
        np.where(total.values > 0, total.values, np.nan),
    )
    for variances, colour in zip(
        (total.variances + systematic, total.variances), _BANDS, strict=True
    ):
        band = np.sqrt(variances) / expected
        panel.bar(centres, 2 * band, np.diff(edges), 1 - band, color=colour, linewidth=0)
    panel.axhline(1, color="0.4", linewidth=0.8)
    ratio = data.values / expected
    panel.errorbar(centres, ratio, np.sqrt(data.variances) / expected, fmt="ko", markersize=3)
    low, high = _RATIOS
    for beyond, edge, marker in ((ratio < low, low + 0.06, "v"), (ratio > high, high - 0.06, "^")):
        panel.plot(centres[beyond], np.full(beyond.sum(), edge), "k" + marker, mfc="white", ms=4)
    panel.set(ylim=_RATIOS, ylabel="data / sim.", xlim=edges[[0, -1]])


def comparison(
    quantity: Quantity, data: Counts, stack: Mapping[str, Counts], systematic: np.ndarray
) -> Figure:
    """``systematic`` has the variance that the variations give each bin."""
    edges = np.linspace(*quantity.bins[1:], quantity.bins[0] + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    figure = Figure(figsize=SIZE, layout="constrained")
    main, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    colours = [_COLOURS[i % len(_COLOURS)] for i in range(len(stack) - 1)] + [_SIGNAL_COLOUR]
    style = {"histtype": "fill", "stack": True, "flow": "none", "yerr": False}
    mplhep.histplot(
        [each.values for each in stack.values()], edges, color=colours, ax=main, **style
    )
    points = main.errorbar(centres, data.values, np.sqrt(data.variances), fmt="ko", markersize=3)
    handles = [points, *(Patch(color=colour) for colour in (*reversed(colours), *_BANDS))]
    names = ["top pairs" if name == SIGNAL else shortened(name, 24) for name in list(stack)[::-1]]
    names = ["data", *names, "sim. stat. ⊕ syst.", "sim. stat."]
    legend = main.legend(handles, names, frameon=False, fontsize="x-small", loc="best")
    for each in legend.get_texts():
        each.set_parse_math(False)
    main.set(ylabel="events", xlabel="", ylim=(0, 1.2 * main.get_ylim()[1]))
    _ratio(below, edges, data, Counts(*np.sum(list(stack.values()), axis=0)), systematic)
    below.set_xlabel(quantity.label)
    if edges[1] - edges[0] == 1 and len(centres) < 6:
        below.set_xticks(centres)
    return figure
