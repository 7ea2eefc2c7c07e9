"""How the amount of final-state radiation changes the density of an event and its assignment.

Most of all it makes jets heavier, which it does as ``jet_mass_scale`` would. The rest is a factor:

    P(x, assignment; fsr, s) = P(x, assignment; 0, s exp(kappa fsr)) exp(fsr g).

The slope g is linear in the numbers that describe the assignment. The density, sigma_obs and the
generator all carry the factor, so the model stays normalised.
"""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from jaxme.detector.showers.reading import Reading, describe, describe_dilepton
from jaxme.settings import Config
from jaxme.settings.parameters import FSR, JET_MASS_SCALE, SHEAR, SHIPPED

#: kappa times the end of the range of fsr
HEAVIER_AT_END = SHEAR * math.log(SHIPPED[JET_MASS_SCALE].high)


def features(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> list[Any]:
    describe_fn = describe if len(reading.leptons) == 1 else describe_dilepton
    return describe_fn(config, reading, mt, xp)


def slope(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> Any:
    """g."""
    _, constant, *factors = config.detector.showers.fsr
    terms = [a * each for a, each in zip(factors, features(config, reading, mt, xp), strict=True)]
    # The terms with the fewest entries come first, so that their sum is shared.
    return sum(sorted(terms, key=lambda term: term.size), start=constant)


def mass_scale(config: Config, values: Mapping[str, Any], xp: Any = jnp) -> Any:
    """s exp(kappa fsr): the factor on the jets' masses at these values of the parameters."""
    scale = values.get(JET_MASS_SCALE, 1.0)
    if FSR not in values or not config.detector.showers.masses:
        return scale
    return scale * xp.exp(values[FSR] * (HEAVIER_AT_END / config.detector.showers.fsr[0]))
