"""Proposals for a model that is no preset's: trained once if that pays, and then cached."""

import logging
from contextlib import suppress
from dataclasses import replace
from zipfile import BadZipFile

from jaxme.detector.model import Model
from jaxme.engine.problem import Network
from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.processes import networks
from jaxme.processes.declared import Declared
from jaxme.processes.learning.proposals import train
from jaxme.processes.production import Production
from jaxme.processes.sampling import Sampling
from jaxme.processes.theory import BoundTheory
from jaxme.run.environment import cache_folder
from jaxme.run.normalise import cache_name

#: Training repays a run of this many events. A shorter one adapts even if a network is in the
#: cache, so that its numbers do not depend on what ran before.
LEAST_EVENTS = 10_000
#: Of training, from a shipped network and from nothing. One takes about a second.
GENERATIONS = (150, 300)
_log = logging.getLogger("jaxme")


def _trained(model: Model, process: Declared) -> Network:
    start, name = networks.nearest(model, process), cache_name(model, process)
    assert name is not None
    stored = networks.labelled(model, process, {})
    path = (cache_folder() / "proposals" / name).with_suffix(".npz")
    with suppress(OSError, ValueError, KeyError, EOFError, BadZipFile), path.open("rb") as file:
        if (found := networks.read_network(file))[1:] == stored[1:]:
            return found.network
    _log.info(
        "learning the %s proposals for this model, which takes a few minutes once", process.name
    )
    stored = stored._replace(network=train(process, model, GENERATIONS[start is None], start))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary, temporary.open("wb") as file:
            networks.write_network(file, stored)
    except (OSError, InputError) as error:
        _log.warning(
            "the proposals were not cached (%s); set JAXME_CACHE to a writable folder", error
        )
    return stored.network


def with_proposals(theory: BoundTheory, events: int) -> BoundTheory:
    """For a run of so many events, in all its shards."""
    model = theory.model

    def learned(process: Production) -> Production:
        if not networks.can_learn(model, process):
            return process
        assert isinstance(process, Declared) and isinstance(process.integrator, Sampling)
        if process.integrator.network is not None:
            return process
        return networks.with_network(process, _trained(model, process))

    if events < LEAST_EVENTS and model.config.integration.proposals != "learned":
        return theory
    return replace(theory, processes=tuple(map(learned, theory.processes)))
