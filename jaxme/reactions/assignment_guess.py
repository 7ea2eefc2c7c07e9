"""The assignments of a showered event that take part, by the lottery of ``engine.lottery``.

There are hundreds, so the device describes them, and guesses the density of each:

    ln guess = ln(the slot's factor) + a network of the assignment's reading

experiments/assignment_guess.py trains the network on the integrals of Tevatron and LHC events.
It serves every configuration: a poor guess costs time and adds noise, but no bias.
"""

from collections.abc import Iterator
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
from jaxme.engine.lottery import draw_slots, flattened, take_slots
from jaxme.engine.problem import Network, Slots
from jaxme.processes.assignments import all_assignments, measured
from jaxme.processes.declared import Declared
from jaxme.processes.reaction import Reaction
from jaxme.qmc.fusion import pin
from jaxme.tuning import current_tuning

NETWORK_FILE = "assignment_guess.npz"
#: The power by which the guess is ``flattened``
_CAUTION = 0.95
#: A call takes this many assignments for each slot of a batch.
_PER_SLOT = 4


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


def _in_pieces(reaction: Reaction, model: Model, listing: Listing) -> Iterator[Any]:
    """``_guessed`` at the middle of the grid, for as many assignments at a time as a call holds."""
    grid, dtype, tuning = model.config.grid, model.config.integration.dtype, current_tuning()
    middle = np.array([np.mean(grid.mt_values), np.mean(grid.kjes_values)], dtype)
    network = {name: each.astype(dtype) for name, each in _network().items()}
    shared = jax.device_put((model.for_kernel(dtype), network))
    size, start = _PER_SLOT * tuning.capacity, 0
    while start < len(listing.owner):
        first = listing.owner[start]
        stop = min(start + size, int(np.searchsorted(listing.owner, first + tuning.events)))
        owner, jets = padded_rows(listing[1:3], np.arange(start, stop), size, dtype)
        objects = padded_rows(
            listing.objects, np.arange(first, owner[-1] + 1), tuning.events, dtype
        )
        given = Listing(objects, owner - first, jets)
        found = compiled(_guessed, "reaction")(reaction, *shared, given, *middle)
        yield jax.tree.map(lambda array, count=stop - start: np.asarray(array)[:count], found)
        start = stop


def drawn_assignments(
    process: Declared, model: Model, events: Events, certain_share: float
) -> Slots:
    """Those that take part, with their factors raised for those that do not."""
    events = _with_width(events, model.config.selection.max_jets)
    listing, key, labels = all_assignments(process.reaction.response(model), events)
    with jax.enable_x64(model.config.integration.dtype == "float64"):
        data, *numbers = zip(*_in_pieces(process.reaction, model, listing), strict=True)
    log_factor, logs = (np.concatenate(each, dtype=float) for each in numbers)

    guess = flattened(logs, listing.owner, _CAUTION)
    slots = Slots(np.arange(len(key)), listing.owner, key, np.exp(log_factor), labels)
    slots = draw_slots(slots, guess, certain_share)
    slots = take_slots(slots, slots.factor != 0)

    # Only these are copied out of the pieces.
    starts = np.cumsum([0, *map(len, numbers[0][:-1])])
    places = np.split(slots.data, np.searchsorted(slots.data, starts[1:]))

    def chosen(*pieces: np.ndarray) -> np.ndarray:
        parts = zip(pieces, places, starts, strict=True)
        return np.concatenate([each.take(rows - start, axis=0) for each, rows, start in parts])

    return slots._replace(data=jax.tree.map(chosen, *data))
