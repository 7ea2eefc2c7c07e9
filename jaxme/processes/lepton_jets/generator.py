"""Unweighted, selected top-pair events from the model that the density integrates."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import missing_momentum, passes_kinematics
from jaxme.detector.events import B_HAD, B_LEP, CHANNELS, LIGHT, NO_ROLE, Events
from jaxme.detector.tagging import passes_tags
from jaxme.engine.compiled import compiled
from jaxme.processes.lepton_jets.production import (
    DIMENSION,
    IS_B,
    is_stray,
    measure_partons,
)
from jaxme.processes.lepton_jets.showers import generator as showers
from jaxme.processes.lepton_jets.showers.production import dimension
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import prepare
from jaxme.processes.top_pairs.phase_space import draw_partons
from jaxme.processes.unweighting import Trials, uniform_numbers, unweighted
from jaxme.qmc.fusion import pin

_BATCH = 2**14
#: Trials allowed per event asked for, beyond a fixed allowance, before giving up.
_PATIENCE = 20_000


def _trials(shared: Any, channel: Array, charge: Array, u: Array) -> tuple[Array, dict[str, Any]]:
    """Weights, zero for events that fail the cuts, and the events' columns."""
    model, hypotheses = shared
    cuts, kjes = model.config.selection, hypotheses.kjes[0]
    partons, pair, weight = pin(draw_partons(model, hypotheses, 0, charge, u))
    event = pin(measure_partons(model, partons, pair, channel, u[:DIMENSION]))
    tagged = [u[DIMENSION + i] < model.detector.tags[int(is_b)] for i, is_b in enumerate(IS_B)]
    jet_pt = [kjes * pt for pt in event.pt[1:]]
    passed = passes_kinematics(cuts, event, channel, kjes) & passes_tags(cuts, tagged, jet_pt)
    columns = {
        "pt": [event.pt[0], *jet_pt],
        "eta": event.eta,
        "cos": event.cos_phi,
        "sin": event.sin_phi,
        "tag": tagged,
        "stray": list(is_stray(model, u)),
        "true": [partons[i].e for i in (0, 2, 3, 4, 5)],
        "met": missing_momentum(event, kjes),
        "pair": pair,
    }
    return jnp.where(passed, weight * event.weight, 0), columns


def _as_events(model: Model, c: dict[str, np.ndarray], lepton_id: np.ndarray) -> Events:
    """From columns of shape (events, parts)."""
    phi, order = np.arctan2(c["sin"], c["cos"]), np.argsort(-c["pt"][:, 1:], axis=1)

    def jets(array: np.ndarray) -> np.ndarray:
        return np.take_along_axis(array[:, -4:], order, axis=1)

    stray = jets(np.pad(c["stray"] > 0, ((0, 0), (2, 0))))
    return Events(
        event=np.zeros(len(phi), np.int64),
        weight=np.ones(len(phi)),
        lepton_id=lepton_id,
        lepton_pt=c["pt"][:, 0],
        lepton_eta=c["eta"][:, 0],
        lepton_phi=phi[:, 0],
        met_pt=np.hypot(*c["met"].T),
        met_phi=np.arctan2(c["met"][:, 1], c["met"][:, 0]),
        jet_pt=jets(c["pt"]),
        jet_eta=jets(c["eta"]),
        jet_phi=jets(phi),
        jet_mass=np.zeros(order.shape),
        jet_btag=jets(c["tag"]) > 0,
        jet_role=np.where(stray, NO_ROLE, np.array([B_LEP, B_HAD, LIGHT, LIGHT], np.int8)[order]),
        jet_parton_energy=np.where(stray, np.nan, jets(c["true"])),
        lepton_parton_energy=c["true"][:, 0],
        pair_pt=np.hypot(*c["pair"].T),
    )


def weighted_trials(model: Model, mt: float, kjes: float, seed: int) -> Iterator[Trials]:
    """Those of each batch that pass the selection, without end."""
    rng = np.random.default_rng([seed, 6])
    channels = [CHANNELS.index(name) for name in model.config.selection.leptons]
    showered = model.config.detector.showers.enabled
    trials_fn = compiled(showers.trials if showered else _trials)
    size = dimension(model) if showered else DIMENSION + 4
    with jax.enable_x64(False):
        shared = prepare(model, [mt], [kjes], np.float32)
    while True:
        channel = rng.choice(channels, _BATCH).astype(np.int32)
        u = uniform_numbers(rng, size, _BATCH)
        luck = 1 - rng.random(_BATCH)
        lepton_id = (11 + 2 * channel.astype(np.int64)) * rng.choice([-1, 1], _BATCH)
        charge = -np.sign(lepton_id).astype(np.float32)
        with jax.enable_x64(False):
            weight, found = jax.device_get(trials_fn(shared, channel, charge, u))
        keep = weight > 0
        columns = {name: np.array(parts).T[keep].astype(float) for name, parts in found.items()}
        yield Trials(weight[keep], luck[keep], lepton_id[keep], columns)


def generate_signal(model: Model, count: int, mt: float, kjes: float, seed: int) -> Events:
    """``count`` independent events."""
    events_fn = showers.as_events if model.config.detector.showers.enabled else _as_events
    trials = weighted_trials(model, mt, kjes, seed)
    what = f"top-pair event of mass {mt:g} GeV"
    return unweighted(trials, partial(events_fn, model), count, _BATCH, _PATIENCE, what)
