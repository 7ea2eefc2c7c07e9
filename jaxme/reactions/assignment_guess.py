"""A guess of each assignment's density, on the host, for the lottery of ``engine.lottery``.

    ln guess = ln(the slot's factor) + a network of the assignment's reading

experiments/make_presets.py trains the network to pick the true assignment of Tevatron and LHC
events. It serves every configuration: a poor guess costs time and adds noise, but no bias.
"""

import json
from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from jaxme.chains.tree import Chain
from jaxme.detector.model import Model
from jaxme.detector.showers.description import reading_of
from jaxme.detector.showers.network import network_outputs
from jaxme.detector.showers.reading import describe
from jaxme.engine.problem import Slots
from jaxme.settings.showers import Network

NETWORK_FILE = "assignment_guess.json"
#: The guess is flattened by this power, since one that is too low costs far more than the reverse.
_CAUTION = 0.8


@cache
def _network() -> Network:
    return Network(**json.loads((resources.files("jaxme") / "data" / NETWORK_FILE).read_bytes()))


def guess_inputs(model: Model, chain: Chain, slots: Slots, mt: Any, kjes: Any) -> list[np.ndarray]:
    """What the network sees of each slot."""
    inputs = describe(model.config, reading_of(model, chain, slots.data, kjes), mt, np)
    return [each.astype(np.float32) for each in inputs]


def rough_densities(chain: Chain, model: Model, slots: Slots) -> np.ndarray:
    """Up to a constant for each event, at the middle of the grid."""
    grid = model.config.grid
    inputs = guess_inputs(model, chain, slots, np.mean(grid.mt_values), np.mean(grid.kjes_values))
    logs = np.log(slots.factor) + network_outputs(_network(), inputs, np)[0]
    highest = np.full(slots.owner.max(initial=0) + 1, -np.inf)
    np.maximum.at(highest, slots.owner, logs)
    return np.exp(np.maximum(_CAUTION * (logs - highest[slots.owner]), -30))
