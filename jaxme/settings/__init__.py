"""A whole configuration as immutable, hashable records that check their own values."""

from dataclasses import dataclass, is_dataclass

from jaxme.settings.background import Background
from jaxme.settings.detector import Detector
from jaxme.settings.input import Input
from jaxme.settings.integration import Grid, Integration
from jaxme.settings.physics import Collider, Physics
from jaxme.settings.selection import Selection


@dataclass(frozen=True)
class Config:
    """One section per table of the TOML file. Get one from ``jaxme.load_config``."""

    collider: Collider = Collider()
    physics: Physics = Physics()
    background: Background = Background()
    detector: Detector = Detector()
    selection: Selection = Selection()
    grid: Grid = Grid()
    integration: Integration = Integration()
    input: Input = Input()


#: The sections that say what is computed, as opposed to how, where on the grid, or from which file.
MODEL_SECTIONS = ("collider", "physics", "background", "detector", "selection")


def model_differences(first: Config, second: Config, *more_sections: str) -> list[str]:
    """The dotted keys at which two configurations describe different models."""

    def differing(a: object, b: object, key: str) -> list[str]:
        if not is_dataclass(a):
            return [key] * (a != b)
        return [
            k
            for name in vars(a)
            for k in differing(getattr(a, name), getattr(b, name), f"{key}.{name}")
        ]

    sections = (*MODEL_SECTIONS, *more_sections)
    return [
        key
        for name in sections
        for key in differing(getattr(first, name), getattr(second, name), name)
    ]
