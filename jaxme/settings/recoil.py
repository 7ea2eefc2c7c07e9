"""Settings of the transverse momenta that no jet accounts for. They are in GeV."""

from dataclasses import dataclass

from jaxme.checks import require, within


@dataclass(frozen=True)
class Gaussians:
    """Round two-dimensional Gaussians about the origin, with widths per component."""

    widths: tuple[float, ...] = (20.0,)
    weights: tuple[float, ...] = (1.0,)


def check_mixture(section: "Gaussians | PairPt | Met", prefix: str) -> None:
    within(section, prefix, 0.1, 2000, "widths")
    within(section, prefix, 0, 1, "weights")
    fine = len(section.weights) == len(section.widths) and abs(sum(section.weights) - 1) < 1e-4
    require(fine, f"{prefix}.weights", section.weights, "one per width, with sum 1")


@dataclass(frozen=True)
class PairPt:
    """The prior of the pair's transverse momentum: round Gaussians, widths per component."""

    enabled: bool = True
    widths: tuple[float, ...] = (10.0,)
    weights: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        check_mixture(self, "detector.pair_pt")


@dataclass(frozen=True)
class Met:
    """The error of the measured pair momentum (missing + lepton + jets): round Gaussians.

    It always sets the efficiency of the missing-momentum cut. With ``constrain``, the measured
    missing momentum also enters the density.
    """

    constrain: bool = False
    widths: tuple[float, ...] = (5.0,)
    weights: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        check_mixture(self, "detector.met")
