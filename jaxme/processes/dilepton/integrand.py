"""The dilepton integrand, at every (m_t, k) hypothesis from one set of points:

    mu(y; m_t) prior(q) W(missing momentum) W(leptons) x product over the two b jets of
        (1 - f) tag_b W(E | b, k) + f tag_light stray(E; k),

where q is the pair's pT, and f is ``detector.stray.fraction``.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.detector.transfer import stray_density
from jaxme.physics.ttbar import Partons
from jaxme.processes.dilepton.kinematics import place_partons
from jaxme.processes.dilepton.slots import Slot
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.measured import met_factor, pair_prior
from jaxme.processes.top_pairs.parton_level import Hypotheses, parton_weight
from jaxme.qmc.fusion import pin


class Terms(NamedTuple):
    """Arrays that broadcast to (masses, scales, points). The lists are over the two jets."""

    partons: Partons
    common: Array
    matched: list[Array]
    stray: list[Any]

    def total(self) -> Array:
        return self.common * (self.matched[0] + self.stray[0]) * (self.matched[1] + self.stray[1])


def jet_terms(model: Model, slot: Slot, jet: int, parton: Array, kjes: Array) -> tuple[Array, Any]:
    """The jet's factor if it is the b's, and if it is a stray one."""
    measured, abs_eta, stray = slot.jet_energy[jet], slot.jet_abs_eta[jet], model.detector.stray
    light, b = slot.tag_chance[jet]
    matched = (1 - stray[0]) * b * model.jet_transfer(measured, parton, abs_eta, True, kjes)
    if model.config.detector.stray.fraction == 0:
        return matched, 0.0
    return matched, pin(stray[0] * light * stray_density(stray, measured / kjes, abs_eta) / kjes)


def terms(
    model: Model, hypotheses: Hypotheses, slot: Slot, seen: Slot, points: Array, volume: Array
) -> Terms:
    """``slot`` places the partons, and they are compared with ``seen``.

    ``volume`` is one over the points' density. The mean of the total, times ``TO_PICOBARN``, is the
    slot's density.
    """
    point = place_partons(model, hypotheses, slot, points)
    mass_index = jnp.arange(len(hypotheses.mt))[:, None]
    mu = parton_weight(model, hypotheses, mass_index, point.partons, point.s, 1.0)
    # Far off shell the Jacobians' own product would overflow float32, so mu meets them one by one.
    first, second = point.jacobians
    mu = mu * first * second
    mu *= pair_prior(model, seen, *point.q) * met_factor(model, hypotheses, seen, *point.q) * volume
    mu = pin(jnp.where((first > 0) & (second > 0), mu, 0))

    kjes = hypotheses.kjes[None, :, None]
    quarks = point.partons.b_lep, point.partons.b_had
    energies = (jnp.atleast_2d(quark.e)[:, None] for quark in quarks)
    jets = [jet_terms(model, seen, jet, energy, kjes) for jet, energy in enumerate(energies)]
    matched, stray = map(list, zip(*jets, strict=True))
    return Terms(point.partons, mu[:, None], pin(matched), stray)
