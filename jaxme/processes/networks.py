"""The networks that give a reaction's proposals: which one suits a model, and their files."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from importlib import resources
from typing import IO, NamedTuple

import numpy as np

from jaxme.detector.model import Model
from jaxme.engine.digests import digest_of
from jaxme.engine.problem import Network
from jaxme.processes.declared import Declared
from jaxme.processes.production import Production
from jaxme.processes.sampling import Sampling
from jaxme.settings import model_settings

FOLDER = resources.files("jaxme") / "data" / "proposals"
#: The masses and the scales within which the shipped networks have seen grids
_MASSES, _SCALES = (145, 200), (0.78, 1.22)
#: The settings that shape an integrand's peaks. The cuts and the beams' energy hardly do.
_SHAPING = ("detector.", "physics.w_")


class Stored(NamedTuple):
    """A network, and what it was trained for."""

    network: Network
    layout: str  # its inputs and variables. A network of the same layout can be trained onwards.
    peaks: str  # and its integrand's shape
    beams: str


def can_learn(model: Model, process: Production) -> bool:
    """A ``Process`` need not generate events, so its proposals always adapt."""
    wanted = model.config.integration.proposals != "adaptive"
    return wanted and isinstance(process, Declared) and isinstance(process.integrator, Sampling)


def labelled(model: Model, process: Declared, network: Network) -> Stored:
    response, settings = process.reaction.response(model), model_settings(model.config)
    names = [each.name for each in process.variables(model, np.array([172.5]))]
    layout = digest_of(names, response.whole_event, response.pins_neutrino)
    shaping = {key: value for key, value in settings.items() if key.startswith(_SHAPING)}
    # A factor on |M|^2 is smooth beside the resonances, and so is any |M|^2 of their tree.
    code = [each.program for role, each in model.functions.items() if role != "factor_fn"]
    program = "" if process.reaction.chain.is_top_pair else process.program
    peaks = digest_of(layout, sorted(shaping.items()), code, program)
    return Stored(network, layout, peaks, model.config.collider.beams)


def write_network(file: IO[bytes], stored: Stored) -> None:
    np.savez(file, allow_pickle=False, **stored.network, labels=np.array(stored[1:]))


def read_network(file: IO[bytes]) -> Stored:
    arrays = dict(np.load(file, allow_pickle=False))
    labels = arrays.pop("labels").tolist()
    return Stored(arrays, *labels)


@cache
def shipped() -> Mapping[str, Stored]:
    """By preset."""
    found = {}
    for path in sorted(FOLDER.iterdir(), key=lambda path: path.name):
        with path.open("rb") as file:
            found[path.name.removesuffix(".npz")] = read_network(file)
    return found


def nearest(model: Model, process: Declared) -> Network | None:
    """The shipped network from which training for this model can start."""
    own = labelled(model, process, {})
    alike = [each for each in shipped().values() if each.layout == own.layout]
    return max(alike, key=lambda each: each.beams == own.beams, default=own).network or None


def with_network(process: Declared, network: Network) -> Declared:
    assert isinstance(process.integrator, Sampling)
    return replace(process, integrator=replace(process.integrator, network=network))


def with_shipped(model: Model, process: Production) -> Production:
    """With a preset's network, if the model has that preset's peaks."""
    grid = model.config.grid
    axes = (grid.mt_values, _MASSES), (grid.kjes_values, _SCALES)
    if can_learn(model, process) and all(low <= x[0] and x[-1] <= high for x, (low, high) in axes):
        assert isinstance(process, Declared)
        own = labelled(model, process, {})
        for each in shipped().values():
            if each.peaks == own.peaks:
                return with_network(process, each.network)
    return process
