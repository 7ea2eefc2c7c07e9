"""The masses and scores of the jets of a process that does not model them itself.

Both densities are normalised, so they leave its sigma_obs as it is.
"""

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.showers import masses
from jaxme.detector.showers.tags import score_chance
from jaxme.settings import Config


def generic_factor(events: Events, config: Config, mass_scale: float = 1.0) -> np.ndarray:
    """Of each event, if none of its jets is a b's. It is 1 if the detector reads neither."""
    showers, each = config.detector.showers, np.ones(events.jet_pt.shape)
    if showers.reads_masses:
        each *= masses.generic_density(events, showers, config.selection.least_jets, mass_scale)
    each *= score_chance(events, config, "other")
    # Jet by jet, so that a batch's padding cannot change the rounding.
    return np.where(np.isfinite(events.jet_pt), each, 1).cumprod(axis=1)[:, -1]


def b_odds(events: Events, config: Config) -> np.ndarray:
    """How much likelier each jet's score is for a b, given its tag."""
    return score_chance(events, config, "b") / score_chance(events, config, "other")
