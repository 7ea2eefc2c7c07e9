"""Showered top pairs for sigma_obs and for the generator, as ``lepton_jets`` takes them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import B_HAD, B_LEP, LIGHT, NO_ROLE, Events
from jaxme.detector.raw import wrap
from jaxme.detector.showers.masses import mass_from
from jaxme.processes.lepton_jets.showers.observation import observe
from jaxme.processes.lepton_jets.showers.production import draw_showered
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.parton_level import Hypotheses
from jaxme.qmc.fusion import pin


def sums(
    model: Model, hypotheses: Hypotheses, mass_index: Array, charge: float, u: Array
) -> tuple[Array, Array]:
    """The sum of weights before the selection, and of those that pass for each (channel, scale)."""
    event = pin(draw_showered(model, hypotheses, mass_index, charge, u))
    seen = observe(model, event, jnp.arange(2)[:, None, None], hypotheses.kjes[:, None])
    return event.weight.sum(), pin(seen.weight).sum(axis=-1)


def trials(shared: Any, channel: Array, charge: Array, u: Array) -> tuple[Array, dict[str, Any]]:
    """Weights, zero for events that fail the cuts, and the events' columns."""
    model, hypotheses = shared
    event = pin(draw_showered(model, hypotheses, 0, charge, u))
    seen = observe(model, event, channel, hypotheses.kjes[0])
    names = (
        "present",
        "eta",
        "phi",
        "log_mass",
        "tagged",
        "flavour",
        "displaced",
        "deviate",
        "near",
        "pair",
        "loss",
    )
    columns = {name: getattr(event, name) for name in names}
    columns |= {"lepton": seen.lepton, "pt": seen.jet_pt, "met": seen.met}
    columns["balance_squared"] = [seen.balance_squared]
    columns["true"] = [event.partons[i].e for i in (0, 2, 3, 4, 5)]
    return seen.weight, columns


def as_events(model: Model, columns: dict[str, np.ndarray], lepton_id: np.ndarray) -> Events:
    """From columns of shape (events, parts)."""
    present = columns["present"] > 0
    order = np.argsort(np.where(present, -columns["pt"], np.inf), axis=1)
    order = order[:, : model.config.selection.max_jets]

    def jets(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """Values for the quarks alone are filled up."""
        spare = (0, 0), (0, present.shape[1] - values.shape[1])
        values = np.pad(values.astype(float), spare, constant_values=fill)
        return np.take_along_axis(np.where(present, values, fill), order, axis=1)

    source = np.tile([B_LEP, B_HAD, LIGHT, LIGHT], (len(present), 1))
    mass = mass_from(columns["log_mass"], columns["pt"]) * model.config.detector.showers.masses
    return Events(
        event=np.zeros(len(present), np.int64),
        weight=np.ones(len(present)),
        lepton_id=lepton_id,
        lepton_pt=columns["lepton"][:, 0],
        lepton_eta=columns["lepton"][:, 1],
        lepton_phi=columns["lepton"][:, 2],
        met_pt=np.hypot(*columns["met"].T),
        met_phi=np.arctan2(columns["met"][:, 1], columns["met"][:, 0]),
        jet_pt=jets(columns["pt"]),
        jet_eta=jets(columns["eta"]),
        jet_phi=jets(wrap(columns["phi"])),
        jet_mass=jets(mass),
        jet_btag=jets(columns["tagged"], 0) > 0,
        jet_role=jets(np.where(columns["displaced"], NO_ROLE, source), NO_ROLE).astype(np.int8),
        jet_source=jets(source, NO_ROLE).astype(np.int8),
        jet_flavour=jets(columns["flavour"], 0).astype(np.int8),
        jet_parton_energy=jets(columns["true"][:, 1:]),
        lepton_parton_energy=columns["true"][:, 0],
        pair_pt=np.hypot(*columns["pair"].T),
    )
