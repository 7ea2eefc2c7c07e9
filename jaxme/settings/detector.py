"""Settings of the detector model. Energies are in GeV."""

from dataclasses import dataclass
from itertools import pairwise

from jaxme.checks import one_of, require, within
from jaxme.settings.recoil import Met, PairPt
from jaxme.settings.showers import Showers

_GAUSSIAN = ((0.0, 0.0, 4.0, 0.1, 0.0, 0.0, 0.0, 0.0, 4.0, 0.1),)


@dataclass(frozen=True)
class Jets:
    """Double-Gaussian transfer functions, one row of ten numbers per |eta| region.

    A row holds (intercept, slope) in the parton energy for the core's mean and width, the
    tail's relative height, and the tail's mean and width. ``eta_edges`` are the inner borders.
    """

    eta_edges: tuple[float, ...] = ()
    light: tuple[tuple[float, ...], ...] = _GAUSSIAN
    b: tuple[tuple[float, ...], ...] = _GAUSSIAN

    def __post_init__(self) -> None:
        rising = all(a < b for a, b in pairwise((0.0, *self.eta_edges)))
        require(rising, "detector.jets.eta_edges", self.eta_edges, "positive and rising")
        for name, rows in (("light", self.light), ("b", self.b)):
            key, regions = f"detector.jets.{name}", len(self.eta_edges) + 1
            shaped = len(rows) == regions and all(len(row) == 10 for row in rows)
            require(shaped, key, rows, f"{regions} row(s) of 10 numbers, one per |eta| region")
            for row in rows:
                positive = min(row[i] for i in (2, 3, 4, 5, 8, 9)) >= 0
                fine = positive and row[2] + row[3] > 0 and row[8] + row[9] > 0
                require(fine, key, row, "a row with positive widths and no negative tail height")
                require(min(row[1], row[7]) > -1, key, row, "a row whose means have slopes > -1")


@dataclass(frozen=True)
class Stray:
    """Jets of a top pair that are really radiation, standing in for a quark that was lost.

    With probability ``fraction`` the jet's pT ignores the quark's, and is log-normal instead. That
    holds for the light quarks in lepton + jets, and for the b quarks with two leptons.
    """

    fraction: float = 0.0
    median_pt: float = 25.0
    log_width: float = 0.7

    def __post_init__(self) -> None:
        within(self, "detector.stray", 0, 0.9, "fraction")
        within(self, "detector.stray", 1, 1000, "median_pt")
        within(self, "detector.stray", 0.05, 3, "log_width")


@dataclass(frozen=True)
class Radiation:
    """The jets beyond a process's quarks, with two leptons or with a ``selection.min_jets``.

    Their number is Poisson with the mean ``rate``. Each is flat in eta and phi, and falls as
    pT^-power above the cut.
    """

    rate: float = 0.3
    power: float = 3.0

    def __post_init__(self) -> None:
        within(self, "detector.radiation", 0.001, 3, "rate")
        within(self, "detector.radiation", 1.5, 8, "power")


@dataclass(frozen=True)
class Leptons:
    """Gaussian resolutions, each a pair (a, b) of terms added in quadrature.

    In energy, sigma/E = a/sqrt(E) (+) b. In curvature, sigma/(1/pT) = a pT (+) b.
    """

    smear: bool = True
    electron: tuple[float, ...] = (0.0, 0.05)
    muon: tuple[float, ...] = (0.0, 0.05)
    muon_variable: str = "curvature"

    def __post_init__(self) -> None:
        one_of(self, "detector.leptons", "muon_variable", ("curvature", "energy"))
        within(self, "detector.leptons", 0, 1, "electron", "muon")
        for name, terms in (("electron", self.electron), ("muon", self.muon)):
            fine = len(terms) == 2 and max(terms) > 0
            require(fine, f"detector.leptons.{name}", terms, "two terms, not both zero")


@dataclass(frozen=True)
class Tags:
    """The probability that a jet is tagged, by its flavour."""

    b: float = 0.65
    light: float = 0.05

    def __post_init__(self) -> None:
        within(self, "detector.tags", 0, 1, "b", "light")


@dataclass(frozen=True)
class Detector:
    """Everything between the partons and the measured event."""

    jets: Jets = Jets()
    leptons: Leptons = Leptons()
    tags: Tags = Tags()
    pair_pt: PairPt = PairPt()
    met: Met = Met()
    stray: Stray = Stray()
    showers: Showers = Showers()
    radiation: Radiation = Radiation()

    def __post_init__(self) -> None:
        fine = self.pair_pt.enabled or not self.met.constrain
        require(fine, "detector.met.constrain", True, "false while detector.pair_pt is off")
        fine = self.pair_pt.enabled or not self.showers.enabled
        require(fine, "detector.pair_pt.enabled", False, "true with detector.showers")
