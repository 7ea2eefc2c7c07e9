"""What a simulated sample is to hold."""

from dataclasses import dataclass

from jaxme.checks import require

COLLIDERS = ("tevatron", "lhc")
PROCESSES = ("ttbar", "wjets", "dilepton")
#: Events that share one start of Pythia, and so one top mass. A start costs as much as 150 events.
BLOCK = 1000
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class Request:
    """The same request gives the same events, and a longer sample begins with a shorter one."""

    collider: str
    process: str
    mt: tuple[float, float]  # the ends of a flat range, which may be equal
    seed: int
    shower_weights: bool = False
    settings: tuple[str, ...] = ()  # further lines for Pythia

    def __post_init__(self) -> None:
        require(self.collider in COLLIDERS, "collider", self.collider, " or ".join(COLLIDERS))
        require(self.process in PROCESSES, "process", self.process, "from " + ", ".join(PROCESSES))
        rising = 100 <= self.mt[0] <= self.mt[1] <= 500
        require(rising, "mt", self.mt, "one mass or a rising pair, within 100 to 500 GeV")

    @property
    def leptons(self) -> int:
        return 2 if self.process == "dilepton" else 1

    @property
    def least_jets(self) -> int:
        return 2 if self.process == "dilepton" else 4

    def mass_of(self, block: int) -> float:
        """Steps of the golden ratio fill the range evenly, however many blocks there are."""
        low, high = self.mt
        return low + (high - low) * ((block + 0.5) * _GOLDEN % 1)
