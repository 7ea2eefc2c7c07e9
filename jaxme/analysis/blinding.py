"""A hidden offset on the data's mass."""

import hashlib
import re
from dataclasses import replace

import numpy as np

from jaxme.inference.projection import Posterior
from jaxme.inference.result import Result

#: In GeV. The offset is uniform within this much of zero.
REACH = 5.0
_QUOTED_MASS = re.compile(r"m_t = \S+ is outside the calibrated range.*")


def offset(phrase: str) -> float:
    """It must never change, or two runs of one analysis would give the offsets away."""
    hashed = hashlib.sha256(b"jaxme blinding\0" + phrase.encode()).digest()
    return REACH * (2 * int.from_bytes(hashed[:8], "big") / 2**64 - 1)


def blinded(fit: Result, shift: float) -> Result:
    """With the offset on every mass, and without the likelihood or a mass in a warning."""
    vague = "the mass is outside the calibrated range"
    return replace(
        fit,
        mt=fit.mt + shift,
        channels={name: blinded(each, shift) for name, each in fit.channels.items()},
        warnings=tuple(dict.fromkeys(_QUOTED_MASS.sub(vague, text) for text in fit.warnings)),
        _posterior=None,
        _likelihood=None,
    )


def blinded_posterior(posterior: Posterior, shift: float) -> Posterior:
    is_mass = np.arange(len(posterior.mean)) == 0
    return posterior._replace(mt=posterior.mt + shift, mean=posterior.mean + shift * is_mass)
