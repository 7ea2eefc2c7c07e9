"""A whole configuration as immutable, hashable records that check their own values."""

from dataclasses import dataclass

from jaxme.checks import require
from jaxme.settings.background import Background
from jaxme.settings.detector import Detector
from jaxme.settings.input import Input
from jaxme.settings.integration import Grid, Integration
from jaxme.settings.physics import Collider, Physics
from jaxme.settings.selection import Selection
from jaxme.settings.showers import DILEPTON_FEATURES, READING_FEATURES


@dataclass(frozen=True, repr=False)
class Config:
    """One section per table of the TOML file. Get one from ``jaxme.load_config``.

    docs/configuration.md lists the keys, and each section prints its own.

    >>> jaxme.load_config("lhc").collider
    Collider(beams='pp', energy=13000.0)
    """

    collider: Collider = Collider()
    physics: Physics = Physics()
    background: Background = Background()
    detector: Detector = Detector()
    selection: Selection = Selection()
    grid: Grid = Grid()
    integration: Integration = Integration()
    input: Input = Input()

    def __post_init__(self) -> None:
        if self.selection.is_dilepton:
            self._check_dilepton()
        if self.detector.showers.enabled:
            self._check_showers()

    def _check_dilepton(self) -> None:
        cuts, method = self.selection, self.integration.method
        where = "with two leptons"
        summed = cuts.max_jets == cuts.least_jets or cuts.extra_jets == "sum"
        require(summed, "selection.extra_jets", cuts.extra_jets, f"'sum' {where} and extra jets")
        require(method == "fast", "integration.method", method, f"'fast' {where}")
        if self.detector.showers.enabled:
            network = len(self.detector.showers.correction.hidden)
            require(not network, "the units of detector.showers.correction", network, f"0 {where}")
            seen = self.detector.met.constrain or not self.background.enabled
            require(seen, "detector.met.constrain", False, "true for Z + jets beside showers")
        require(
            cuts.min_tags <= cuts.max_jets, "selection.min_tags", cuts.min_tags, "within max_jets"
        )
        if self.background.enabled:
            recoil = self.detector.pair_pt.enabled
            require(recoil, "detector.pair_pt.enabled", recoil, "true with the Z + jets background")
            apart = cuts.delta_r >= 0.1
            require(apart, "selection.delta_r", cuts.delta_r, "at least 0.1 for Z + jets")

    def _check_showers(self) -> None:
        cuts, method = self.selection, self.integration.method
        summed = cuts.max_jets == cuts.least_jets or cuts.extra_jets == "sum"
        require(summed, "selection.extra_jets", cuts.extra_jets, "'sum' with detector.showers")
        require(method == "fast", "integration.method", method, "'fast' with detector.showers")
        rates = self.detector.showers.radiation.rates
        most = cuts.max_jets - max(cuts.least_jets, cuts.pair_quarks) + 1
        enough = f"{most} numbers or more for selection.max_jets = {cuts.max_jets}"
        require(len(rates) >= most, "detector.showers.radiation.rates", rates, enough)
        count = len(self.detector.showers.fsr)
        needed = 2 + (DILEPTON_FEATURES if cuts.is_dilepton else READING_FEATURES)
        require(count in (0, needed), "the length of detector.showers.fsr", count, f"0 or {needed}")

    def __repr__(self) -> str:
        processes = "+".join(self.physics.processes)
        background = "with" if self.background.enabled else "without"
        if self.selection.is_dilepton:
            processes += ", dilepton"
        return (
            f"<Config: {self.collider.beams} at {self.collider.energy:g} GeV, {processes}, "
            f"{background} background>"
        )
