"""The assignments of a showered event that take part, by the lottery of ``engine.lottery``.

There are hundreds, so the device describes them, and guesses the density of each:

    ln guess = ln(the slot's factor) + a network of the assignment's reading

experiments/assignment_guess.py trains the network on the integrals of Tevatron and LHC events.
It serves every configuration: a poor guess costs time and adds noise, but no bias.
"""

from dataclasses import replace
from functools import cache
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Chain
from jaxme.detector.assignment import Assignment, Listing
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.showers.description import reading_of
from jaxme.detector.showers.reading import describe
from jaxme.engine.batch import padded_rows
from jaxme.engine.compiled import compiled
from jaxme.engine.lottery import draw_slots, take_slots
from jaxme.engine.problem import Network, Slots
from jaxme.processes.assignments import all_assignments, measured
from jaxme.processes.declared import Declared
from jaxme.processes.reaction import Reaction
from jaxme.qmc.fusion import pin
from jaxme.tuning import current_tuning

NETWORK_FILE = "assignment_guess.npz"
#: The guess is flattened by this power, since one that is too low costs far more than the reverse.
_CAUTION = 0.95
#: A call takes this many assignments for each slot of a batch, and an event has at least so many.
_PER_SLOT, _FEWEST = 4, 12


@cache
def _network() -> Network:
    with (resources.files("jaxme") / "data" / NETWORK_FILE).open("rb") as file:
        return dict(np.load(file))


def log_guess(network: Network, inputs: Array) -> Array:
    """The network's part of it, from inputs on the last axis."""
    units = (inputs - network["mean"][None]) / network["spread"][None]
    for i in range(2):
        units = pin(jnp.maximum(units @ network[f"weights_{i}"] + network[f"biases_{i}"][None], 0))
    return (units @ network["weights_2"] + network["biases_2"][None])[..., 0]


def guess_inputs(
    model: Model, chain: Chain, data: Assignment, mt: Any, kjes: Any, xp: Any
) -> list[Any]:
    """What the network sees of each assignment."""
    return describe(model.config, reading_of(model, chain, data, kjes), mt, xp)


def _guessed(
    reaction: Reaction, model: Model, network: Network, listing: Listing, mt: Array, kjes: Array
) -> Any:
    """The assignments, ln of their factors, and ln of their guesses."""
    data, log_factor = pin(measured(reaction.response(model), listing))
    inputs = guess_inputs(model, reaction.chain, data, mt, kjes, jnp)
    return data, log_factor, log_factor + log_guess(network, pin(jnp.stack(pin(inputs))).T)


def _with_width(events: Events, width: int) -> Events:
    """With that many columns of jets, so that one program serves every file."""
    used = np.arange(width).clip(max=events.jet_pt.shape[1] - 1)
    absent = np.arange(width) >= events.jet_pt.shape[1]
    jets = {
        name: each[:, used]
        for name, each in vars(events).items()
        if name.startswith("jet_") and each is not None
    }
    return replace(events, **jets | {"jet_pt": np.where(absent, np.nan, jets["jet_pt"])})


def drawn_assignments(
    process: Declared, model: Model, events: Events, certain_share: float
) -> Slots:
    """The guesses are for the middle of the grid."""
    config, dtype = model.config, model.config.integration.dtype
    events = _with_width(events, config.selection.max_jets)
    listing, key, labels = all_assignments(process.reaction.response(model), events)
    middle = np.array([np.mean(config.grid.mt_values), np.mean(config.grid.kjes_values)], dtype)
    size, count, parts = _PER_SLOT * current_tuning().capacity, len(listing.owner), []
    with jax.enable_x64(dtype == "float64"):
        network = {name: each.astype(dtype) for name, each in _network().items()}
        shared = jax.device_put((model.for_kernel(dtype), network))
        for start in range(0, count, size):
            rows = np.arange(start, min(start + size, count))
            owner, jets = padded_rows((listing.owner, listing.jets), rows, size, dtype)
            spanned = np.arange(owner[0], owner[-1] + 1)
            objects = padded_rows(listing.objects, spanned, size // _FEWEST + 2, dtype)
            given = Listing(objects, owner - owner[0], jets)
            parts.append(compiled(_guessed, "reaction")(process.reaction, *shared, given, *middle))
    data, log_factors, log_guesses = zip(*jax.device_get(parts), strict=True)
    log_factor, logs = (
        np.concatenate(each)[:count].astype(float) for each in (log_factors, log_guesses)
    )

    highest = np.maximum.reduceat(logs, np.searchsorted(listing.owner, np.arange(len(events))))
    with np.errstate(invalid="ignore"):
        guess = np.exp(np.fmax(_CAUTION * (logs - highest[listing.owner]), -30))
    slots = Slots(np.arange(count), listing.owner, key, np.exp(log_factor), labels)
    slots = draw_slots(slots, guess, certain_share)
    slots = take_slots(slots, slots.factor != 0)
    places = np.split(slots.data % size, np.searchsorted(slots.data, np.arange(size, count, size)))

    def chosen(*arrays: np.ndarray) -> np.ndarray:
        return np.concatenate(
            [each.take(rows, axis=0) for each, rows in zip(arrays, places, strict=True)]
        )

    return slots._replace(data=jax.tree.map(chosen, *data))
