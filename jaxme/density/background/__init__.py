"""The W + 4 partons background: its density, its normalisation and its generator."""

from jaxme.density.background.density import background_density
from jaxme.density.background.generator import generate_background
from jaxme.density.background.normalisation import background_normalisation

__all__ = ["background_density", "background_normalisation", "generate_background"]
