"""What the other parts of the model leave out, as one learned factor for each assignment.

    r = (the simulation's density of an event and its true assignment) / (the model's, without r)

The density, sigma_obs and the generator all carry r, so the model stays normalised whatever the
network gives. It has one value if all the quarks' jets are matched, and one if any is displaced.
"""

from typing import Any

import jax.numpy as jnp

from jaxme.detector.showers.network import network_outputs
from jaxme.detector.showers.reading import Reading, describe
from jaxme.settings import Config

#: |ln r| stays below this, so that no event can outweigh a sample of the model's.
LIMIT = 2.5


def limited(output: Any, xp: Any = jnp) -> Any:
    """ln r from an output of the network."""
    return LIMIT * xp.tanh(output * (1 / LIMIT))


def correction(config: Config, reading: Reading, mt: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """r with no displaced jet, and with one. Both are 1 if none has been learned."""
    showers = config.detector.showers
    if not (showers.corrected and showers.correction.hidden):
        return (xp.ones_like(reading.near_count),) * 2
    inputs = describe(config, reading, mt, xp)
    clean, rough = network_outputs(showers.correction, inputs, xp)
    return xp.exp(limited(clean, xp)), xp.exp(limited(rough, xp))
