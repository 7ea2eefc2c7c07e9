"""The factors of the W + jets integrand that compare a final state with the event."""

import math

import jax.numpy as jnp
from jax import Array

from jaxme.detector.model import Model
from jaxme.detector.parts.recoil import background_factor
from jaxme.detector.responses import response_of
from jaxme.processes.views import Views
from jaxme.qmc.fusion import pin
from jaxme.reactions.w_jets.partons import FinalState, b_jets


def tag_weights(model: Model, view: Views) -> Array:
    """The chance of each jet's tag or lack of one, as (jet, light or b)."""
    rates = model.detector.tags[None]
    scores = jnp.stack([jnp.ones_like(view.jet_b_odds), view.jet_b_odds], axis=1)
    return jnp.where(view.jet_tagged[:, None], rates, 1 - rates) * scores


def jet_transfers(
    model: Model, view: Views, partons: FinalState, flavours: Array, kjes: Array
) -> Array:
    """The product over the jets of E W(E | parton, k), as (k, point). E keeps it near 1."""
    measured = view.jet_energy[:, None, None]
    abs_eta = view.jet_abs_eta[:, None, None]
    parton = partons.jets.e[:, None]
    is_b = pin(b_jets(flavours))[:, None]
    transfer = model.jet_transfer(measured, parton, abs_eta, is_b, kjes[None, :, None]) * measured
    return jnp.asarray(math.prod(pin(transfer)))


def met_factor(model: Model, views: Views) -> Array:
    """The missing momentum's factor; see ``detector.parts.recoil``. With showers a view has it."""
    if response_of(model.config).whole_event:
        return jnp.ones_like(views.lepton_energy)
    constrain = model.config.detector.met.constrain
    vectors = (views.visible, views.extra, views.met)
    return background_factor(model.detector, constrain, model.config.selection.met, *vectors)
