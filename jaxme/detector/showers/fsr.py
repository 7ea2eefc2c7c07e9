"""How the amount of final-state radiation changes the density of an event and its assignment:

    P(x, assignment; fsr) = P(x, assignment; 0) exp(fsr g).

The slope g is linear in the numbers that describe the assignment. The density, sigma_obs and the
generator all carry the factor, so the model stays normalised.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxme.detector.showers.reading import MASS_FEATURES, Reading, describe, describe_dilepton
from jaxme.settings import Config
from jaxme.settings.parameters import FSR, SHIPPED

_MASS_FACTOR_AT_END = 0.55


def features(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> list[Any]:
    describe_fn = describe if len(reading.leptons) == 1 else describe_dilepton
    return describe_fn(config, reading, mt, xp)


def slope(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> Any:
    """g."""
    constant, *factors = config.detector.showers.fsr
    terms = [a * each for a, each in zip(factors, features(config, reading, mt, xp), strict=True)]
    # The terms with the fewest entries come first, so that their sum is shared.
    return sum(sorted(terms, key=lambda term: term.size), start=constant)


def reach(config: Config) -> float:
    """The end of the range of fsr, in the training sample's units.

    Jets get heavier with it, by about 15% there. Without masses, the presets' range is taken.
    """
    places = MASS_FEATURES[config.selection.lepton_count]
    factor = np.mean([config.detector.showers.fsr[1 + place] for place in places])
    return float(f"{_MASS_FACTOR_AT_END / factor:.1g}") if factor > 0.01 else SHIPPED[FSR].high
