"""Settings of the background: W + 4 partons, or Z/gamma* + 2 partons with two leptons."""

from dataclasses import dataclass

from jaxme.checks import within


@dataclass(frozen=True)
class Background:
    """Whether and how its density is computed."""

    enabled: bool = True
    parton_pt_min: float = 10.0
    scale: float = 80.4

    def __post_init__(self) -> None:
        within(self, "background", 1, 100, "parton_pt_min")
        within(self, "background", 5, 1e4, "scale")
