"""The detector's numbers as arrays, so that densities can be differentiated by them."""

from dataclasses import astuple
from typing import Any, NamedTuple

import numpy as np

from jaxme.settings.detector import Detector
from jaxme.settings.recoil import Gaussians, Met, PairPt


class Mixture(NamedTuple):
    """Round two-dimensional Gaussians about the origin."""

    widths: Any
    weights: Any


class DetectorParameters(NamedTuple):
    """The numbers of ``settings.detector.Detector``, which documents them."""

    jets: Any  # (light or b, eta region, 10)
    leptons: Any  # (channel, 2)
    tags: Any  # (light or b,)
    pair_pt: Mixture
    met: Mixture
    stray: Any  # fraction, median pT, logarithmic width


def mixture(section: Gaussians | PairPt | Met, dtype: Any = float) -> Mixture:
    """The arrays for a section of round Gaussians."""
    weights = np.array(section.weights) / sum(section.weights)
    return Mixture(np.array(section.widths, dtype), weights.astype(dtype))


def detector_parameters(detector: Detector) -> DetectorParameters:
    """The arrays for a detector section."""
    return DetectorParameters(
        jets=np.array([detector.jets.light, detector.jets.b]),
        leptons=np.array([detector.leptons.electron, detector.leptons.muon]),
        tags=np.array([detector.tags.light, detector.tags.b]),
        pair_pt=mixture(detector.pair_pt),
        met=mixture(detector.met),
        stray=np.array(astuple(detector.stray)),
    )
