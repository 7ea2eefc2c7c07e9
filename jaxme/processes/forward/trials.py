"""A reaction's weighted events, from the model that its density integrates."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.phase_space import angle_dimension, draw_decay, volume_unit
from jaxme.chains.tree import Decay
from jaxme.detector.acceptance import Observed
from jaxme.detector.events import CHANNELS, Events
from jaxme.detector.model import Model, Tables
from jaxme.detector.response import Trial
from jaxme.engine.compiled import compiled
from jaxme.physics.vectors import Plane
from jaxme.processes.forward.unweighting import Trials, stacked, uniform_numbers, unweighted
from jaxme.processes.production import on_device
from jaxme.processes.reaction import Reaction, parton_weight

_BATCH = 2**14
#: Batches allowed per event asked for
_PATIENCE = 1.2
#: Other trees than top pairs have rare, huge weights. So up to this share of events are copies.
_REPEATED = 0.005


def _sizes(reaction: Reaction, model: Model) -> list[int]:
    """Uniform numbers for the decays' angles, the recoil, the resonances and the detector."""
    chain = reaction.chain
    return [angle_dimension(chain), 2, len(chain.resonances), reaction.response(model).dimension]


def dimension(reaction: Reaction, model: Model) -> int:
    return sum(_sizes(reaction, model))


def simulate(
    reaction: Reaction,
    model: Model,
    tables: Tables,
    choice: tuple[Any, Any, Any],
    u: Array,
    summed: bool,
) -> Observed:
    """``choice`` is the mass's place, the first lepton's charge, and each lepton's flavour.

    The weights' mean, times ``to_picobarn``, is sigma_obs for that choice. If they are only
    ``summed``, they have every k of the tables.
    """
    mass_index, charge, flavours = choice
    chain, mt = reaction.chain, tables.mt[mass_index]
    ends = np.cumsum(_sizes(reaction, model))[:-1]
    u_angles, u_recoil, u_masses, u_detector = jnp.split(u, ends)

    def decay_fn(q: Plane) -> tuple[Decay, Array]:
        decay, volume = draw_decay(model, chain, mt, charge, q, u_angles, u_masses)
        mu = parton_weight(reaction, model, tables, mass_index, decay, charge)
        # mu has both orders of any twins, and so has the phase space.
        return decay, mu / (2 ** len(chain.twins) / volume_unit(chain)) * volume

    kjes = tables.kjes[:, None] if summed else tables.kjes[0]
    trial = Trial(decay_fn, list(flavours), mt, kjes, summed)
    return reaction.response(model).observe(trial, u_recoil, u_detector)


def _trials(reaction: Reaction, shared: Any, charge: Array, flavours: Array, u: Array) -> Any:
    model, tables = shared
    event = simulate(reaction, model, tables, (0, charge, flavours), u, summed=False)
    return event.weight, stacked(event.columns | {"charge": [charge]}, len(charge))


def weighted_trials(
    reaction: Reaction, model: Model, mt: float, kjes: float, seed: int
) -> Iterator[Trials]:
    """Those of each batch that pass the selection, without end."""
    rng, leptons = np.random.default_rng([seed, 6]), len(reaction.chain.legs("lepton"))
    allowed = [CHANNELS.index(name) for name in model.config.selection.leptons]
    charges = [1, -1] if reaction.chain.has_both_charges else [1]
    trials_fn = compiled(_trials, "reaction")
    with jax.enable_x64(False):
        shared = on_device(model, reaction.tabulate, [mt], [kjes], np.float32)
    while True:
        flavours = rng.choice(allowed, (leptons, _BATCH)).astype(np.int32)
        u = uniform_numbers(rng, dimension(reaction, model), _BATCH)
        luck = 1 - rng.random(_BATCH)
        charge = rng.choice(charges, _BATCH).astype(np.float32)
        with jax.enable_x64(False):
            weight, columns = jax.device_get(trials_fn(reaction, shared, charge, flavours, u))
        yield Trials(weight, luck, columns).take(weight > 0)


def generate(
    reaction: Reaction, model: Model, count: int, mt: float, kjes: float, seed: int
) -> Events:
    trials = weighted_trials(reaction, model, mt, kjes, seed)
    what = f"{reaction.name} at m_t = {mt:g} GeV"
    if reaction.chain.is_top_pair:
        return unweighted(model.config, trials, count, _PATIENCE, what)
    return unweighted(model.config, trials, count, 100 * _PATIENCE, what, _REPEATED)
