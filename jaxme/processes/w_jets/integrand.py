"""The factors of the W + jets integrand that compare a final state with the event."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.recoil import background_factor
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.processes.model import Model
from jaxme.processes.views import Views
from jaxme.processes.w_jets.partons import FinalState, b_jets, exact, tabulate_beams, to_picobarn
from jaxme.processes.w_jets.proposal import PROPOSAL_DIMENSION, propose
from jaxme.qmc.fusion import pin

DIMENSION = PROPOSAL_DIMENSION + SAMPLED_DIMENSION
#: Of every 16 points, how many go to the terms with one, two and three quark lines.
_SHARES = np.array([8, 7, 1])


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
    """The missing momentum's factor; see ``detector.recoil``. With showers the view has it."""
    if model.config.detector.showers.enabled:
        return jnp.ones_like(views.lepton_energy)
    constrain = model.config.detector.met.constrain
    vectors = (views.visible, views.extra, views.met)
    return background_factor(model.detector, constrain, model.config.selection.met, *vectors)


def plain_integrand(model: Model, view: Views, u: Array, kjes: Array) -> Array:
    """The density's integrand over the unit cube in pb/GeV^5, as (k, point), for 16 n points.

    Every point gets an exact matrix element, so it is a slower second opinion on ``density``. A
    point sums only the terms with one number of quark lines, and stands in for the other points.
    """
    kind = np.resize(np.repeat(np.arange(3), _SHARES), u.shape[1])
    order = np.argsort(kind, kind="stable")
    sizes = tuple(np.bincount(kind).tolist())
    u = u[:, order]
    partons, volume, _ = propose(model, view, kjes, u[:PROPOSAL_DIMENSION])
    tags = tag_weights(model, view)
    value, flavours = exact(
        model, tabulate_beams(model), partons, tags, sizes, u[PROPOSAL_DIMENSION:]
    )
    stand_in = (_SHARES.sum() / _SHARES[kind[order]]).astype(u.dtype)
    unit = to_picobarn(model) * met_factor(model, view) / view.jet_energy.prod()
    mu = jnp.where(volume * value > 0, volume * value * stand_in, 0) * unit
    return (mu * jet_transfers(model, view, partons, flavours, kjes))[:, np.argsort(order)]
