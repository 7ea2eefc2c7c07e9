"""Learn each kind of jet's tag rate, and its scores where the simulation has them."""

from dataclasses import replace

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.maximise import rounded
from jaxme.detector.showers.tags import score_bins, true_kinds
from jaxme.detector.showers.training import Truth
from jaxme.detector.training import MIN_ENTRIES, tag_probes
from jaxme.settings import Config
from jaxme.settings.detector import Detector, Tags
from jaxme.settings.showers import AS_LIGHT, Scores

#: Of equal content, for the tagged jets and for the others
_BINS = 5


def _fit_scores(events: Events, kinds: dict[str, np.ndarray], weight: np.ndarray) -> Scores:
    """Half an entry in each bin keeps a rare score from ruling an assignment out."""
    values = events.jet_tag_score
    if values is None or len(np.unique(values[np.isfinite(values)])) < 2:
        return Scores()
    groups = [np.isfinite(values) & (events.jet_btag == tagged) for tagged in (False, True)]
    levels = np.linspace(0, 1, _BINS + 1)
    quantiles = [np.quantile(values[group], levels) for group in groups if group.any()]
    edges = rounded(np.unique(rounded(np.concatenate(quantiles))))
    bins = score_bins(edges, values)

    def row(jets: np.ndarray) -> tuple[float, ...]:
        counts = np.maximum(np.bincount(bins[jets], weight[jets], len(edges) - 1), 0) + 0.5
        return rounded(counts / counts.sum())

    rows = {kind: tuple(row(jets & group) for group in groups) for kind, jets in kinds.items()}
    return Scores(edges, **rows)


def fit_tags(events: Events, config: Config, truth: Truth) -> Detector:
    """The configured detector with these numbers. With too few charm jets, they count as light."""
    kinds = true_kinds(events, truth.source)
    kinds["other"] &= truth.readable[:, None]
    if not config.selection.light_quarks:  # Only the background has light jets.
        kinds["light"] = kinds["other"]
    probes = tag_probes(events.jet_btag, events.jet_pt, config.selection)
    knows_charm = (kinds["charm"] & probes).sum() >= MIN_ENTRIES
    if not knows_charm:
        kinds["light"] = kinds["charm"] = kinds["light"] | kinds["charm"]
    weight = np.broadcast_to((events.weight / events.weight.mean())[:, None], probes.shape)

    def rate(kind: str) -> float:
        """Half an entry either way keeps a rate from being exactly 0 or 1."""
        counted = weight * (probes & kinds[kind])
        return rounded([((counted * events.jet_btag).sum() + 0.5) / (counted.sum() + 1)])[0]

    showers = config.detector.showers
    showers = replace(
        showers,
        charm_tag=rate("charm") if knows_charm else AS_LIGHT,
        radiation=replace(showers.radiation, tag=rate("other")),
        scores=_fit_scores(events, kinds, weight),
    )
    return replace(config.detector, tags=Tags(rate("b"), rate("light")), showers=showers)
