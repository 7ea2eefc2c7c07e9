"""A whole configuration as immutable, hashable records that check their own values."""

from dataclasses import dataclass

from jaxme.checks import require
from jaxme.settings.background import Background
from jaxme.settings.detector import Detector
from jaxme.settings.input import Input
from jaxme.settings.integration import Grid, Integration
from jaxme.settings.physics import Collider, Physics
from jaxme.settings.selection import Selection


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
        if not self.detector.showers.enabled:
            return
        cuts, method = self.selection, self.integration.method
        summed = cuts.max_jets == 4 or cuts.extra_jets == "sum"
        require(summed, "selection.extra_jets", cuts.extra_jets, "'sum' with detector.showers")
        require(method == "fast", "integration.method", method, "'fast' with detector.showers")
        rates = self.detector.showers.radiation.rates
        enough = f"{cuts.max_jets - 3} numbers or more for selection.max_jets = {cuts.max_jets}"
        require(len(rates) >= cuts.max_jets - 3, "detector.showers.radiation.rates", rates, enough)

    def __repr__(self) -> str:
        processes = "+".join(self.physics.processes)
        background = "with" if self.background.enabled else "without"
        return (
            f"<Config: {self.collider.beams} at {self.collider.energy:g} GeV, {processes}, "
            f"{background} background>"
        )
