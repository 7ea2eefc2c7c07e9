"""The integrand of a showered event, at every (m_t, k) hypothesis from one set of points.

    mu(y; m_t) prior(q + far) W(lepton) L(lost quark; k)
        x product over the quarks' jets of p(mass | quark) (matched + displaced)(E | quark, k)
        x noise(seen + lost quark - q),

where q is the pair's pT. The noise is narrow only in the term whose jets are all matched.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.parameters import Mixture, mixture
from jaxme.detector.recoil import mixture_density
from jaxme.detector.showers.masses import logistic_density
from jaxme.detector.showers.quarks import lost_weight
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, add, scale
from jaxme.processes.lepton_jets.hadronic import along
from jaxme.processes.lepton_jets.integrand import active_variables, poles_of, virtuality
from jaxme.processes.lepton_jets.measured import lepton_factor
from jaxme.processes.lepton_jets.neutrino import on_ellipse
from jaxme.processes.lepton_jets.parton_level import Hypotheses, Virtualities, parton_weight
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers import kinematics, response
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.model import Model
from jaxme.qmc.fusion import pin


class Terms(NamedTuple):
    """The integrand's factors, as arrays that end in (masses, scales, points) or fewer axes."""

    partons: Partons
    clean: Array  # (masses, points): all that k leaves alone, if every jet is matched
    rough: Array  # the same if one is displaced
    matched: dict[int, Array]  # by role
    displaced: dict[int, Array]
    lost: Any


def variable_names(model: Model) -> tuple[str, ...]:
    names = active_variables(model)
    extra = ("lost_angle", "lost") if model.config.detector.showers.lost else ()
    return (*names[:3], *extra, *names[3:])


def jet_response(model: Model, slot: ShowerSlot, role: int) -> response.Response:
    surroundings = jax.tree.map(lambda array: array[role], slot.surroundings)
    return response.response_of(model, IS_B[role], surroundings)


def recoil_mixtures(model: Model, slot: ShowerSlot) -> tuple[Mixture, Mixture, Mixture]:
    """The pair's prior, and the noise with no displaced jet and with one."""
    showers, dtype = model.config.detector.showers, slot.far.dtype
    radiating = mixture(showers.pair_pt, dtype)
    broad = mixture(showers.met, dtype)
    prior = response.either_mixture(slot.radiates, radiating, model.detector.pair_pt)
    return pin((prior, response.either_mixture(slot.has_near, broad, model.detector.met), broad))


def lost_momentum(slot: ShowerSlot, quarks: dict[int, FourVector]) -> FourVector:
    """That of the lost quark, or zero."""
    parts = (scale(slot.lost[role], quarks[role]) for role in (B_LEP, SECOND, B_HAD))
    return pin(add(*parts))


def lost_factor(model: Model, slot: ShowerSlot, quark: FourVector, kjes: Array) -> Array:
    """L, or 1 if no quark is lost. ``quark`` must leave an axis free for ``kjes``."""
    pt = jnp.sqrt(quark.x**2 + quark.y**2 + 1e-6)
    inside = abs(quark.z) < pt * math.sinh(model.config.selection.jet_eta)
    floor, odds, power = response.loss_terms(model, ~slot.lost[SECOND], pt, inside)
    # With no floor and no odds to pass, the weight is 1.
    floor, odds = pin((floor * slot.lost.any(), odds * slot.lost.any()))
    return lost_weight(floor, odds * pin(kjes**power))


def _mass_factor(model: Model, slot: ShowerSlot, role: int, quark: FourVector) -> Array:
    jet = jax.tree.map(lambda array: array[role], slot.surroundings)
    pt = quark.e * jnp.hypot(slot.jet_direction[role, 0], slot.jet_direction[role, 1])
    centre, width = response.mass_shape(model, IS_B[role], jet, jnp.maximum(pt, 1))
    return pin(jnp.where(slot.has_mass[role], logistic_density(jet.log_mass, centre, width), 1))


def _aim(slot: ShowerSlot, lost: FourVector, prior: Mixture, noise: Mixture) -> tuple[Any, ...]:
    """The pair's likeliest pT and a width about it, to steer the neutrino."""
    bulk = (prior.weights * prior.widths).sum()
    blur = 1 / (noise.weights / noise.widths).sum()
    trust = pin(bulk**2 / (bulk**2 + blur**2))
    x = trust * (slot.seen[0] + lost.x + slot.far[0]) - slot.far[0]
    y = trust * (slot.seen[1] + lost.y + slot.far[1]) - slot.far[1]
    return x, y, blur


def terms(
    model: Model, hypotheses: Hypotheses, slot: ShowerSlot, points: Array, volume: Array
) -> Terms:
    """The factors at ``points``, of shape (variables, points). ``volume`` is 1 / their density."""
    showers = model.config.detector.showers
    x = dict(zip(variable_names(model), points, strict=True))
    w_pole, leptonic, hadronic = poles_of(model, hypotheses, slot.charge)
    half = jnp.full_like(volume, 0.5)
    free = kinematics.unseen(x.get("lost", half), x.get("lost_angle", half))

    s_w, w_slope = virtuality(x["w_had"], w_pole)
    s_top, top_slope = virtuality(x["top_had"], hadronic)
    s_w, s_top, ratio = pin((s_w, s_top, jnp.exp(x["balance"])))
    top = kinematics.hadronic_top(slot, s_w, s_top, ratio, free)
    lepton_energy, lepton_weight = lepton_factor(model, slot, x.get("lepton", 0 * ratio))
    lepton = along(lepton_energy, slot.lepton_direction)
    b_axis, b_energy, b_volume = kinematics.leptonic_b(slot, x["b_lep"], free)
    quarks = {B_LEP: scale(b_energy, b_axis), B_HAD: top.b, FIRST: top.first, SECOND: top.second}
    rest = add(lepton, *quarks.values())
    lost = lost_momentum(slot, quarks)

    lepton_axis = kinematics.light_like(slot.lepton_direction)
    gap = pin(kinematics.gap_between(lepton_axis, b_axis))
    geometry = jnp.maximum(gap, kinematics.LEAST_GAP), kinematics.normal_plane(lepton_axis, b_axis)
    s_w_lep, w_lep_slope = virtuality(x["w_lep"], w_pole)
    s_top_lep, top_lep_slope = virtuality(x["top_lep"], leptonic)
    prior, narrow, broad = recoil_mixtures(model, slot)
    aim_x, aim_y, tolerance = _aim(slot, lost, prior, narrow)
    aim = (aim_x - rest.x, aim_y - rest.y), tolerance, x["angle"]
    neutrino = pin(on_ellipse(*geometry, lepton, quarks[B_LEP], s_w_lep, s_top_lep, *aim))
    qx, qy = pin((rest.x + neutrino.momentum.x, rest.y + neutrino.momentum.y))

    partons = Partons(lepton, neutrino.momentum, *quarks.values())
    s = Virtualities(s_w_lep, s_top_lep, s_w, s_top)
    mass_index = jnp.arange(len(hypotheses.mt))[:, None]
    mu = parton_weight(model, hypotheses, mass_index, partons, s, slot.charge)
    # Far off shell the Jacobians' own product would overflow float32, so mu meets them one by one.
    mu = mu * (top.jacobian * (w_slope * top_slope))
    mu = mu * (neutrino.jacobian * (w_lep_slope * top_lep_slope))
    volume = jnp.where(gap > kinematics.LEAST_GAP, volume * lepton_weight * b_volume, 0)
    if showers.masses:
        volume *= math.prod(_mass_factor(model, slot, r, quarks[r]) for r in (B_LEP, FIRST, SECOND))
        mu *= _mass_factor(model, slot, B_HAD, top.b)
    mu *= mixture_density(prior, (qx + slot.far[0]) ** 2 + (qy + slot.far[1]) ** 2) * pin(volume)
    mu = pin(jnp.where((top.jacobian > 0) & (neutrino.jacobian > 0), mu, 0))
    miss = pin((slot.seen[0] + lost.x - qx) ** 2 + (slot.seen[1] + lost.y - qy) ** 2)

    kjes = hypotheses.kjes[:, None]
    matched, displaced = {}, {}
    for role, quark in quarks.items():
        parton = quark.e[:, None] if role == B_HAD else quark.e
        jet = jet_response(model, slot, role)
        found = response.energy_densities(
            model, IS_B[role], jet, slot.jet_energy[role], parton, kjes
        )
        matched[role] = jnp.where(slot.lost[role], 1, found[0])
        displaced[role] = jnp.where(slot.lost[role], 0, found[1])
    spread = FourVector(*(part[:, None] for part in lost))
    return Terms(
        partons=partons,
        clean=pin(mu * mixture_density(narrow, miss)),
        rough=pin(mu * mixture_density(broad, miss)),
        matched=matched,
        displaced=displaced,
        lost=lost_factor(model, slot, spread, kjes) if showers.lost else 1.0,
    )


def total(each: Terms) -> Array:
    """The sum over which jets are displaced, as (masses, scales, points).

    Three jets have the same quark at every mass, so their products are shared.
    """
    shared = (B_LEP, FIRST, SECOND)
    matched = pin({role: each.matched[role] for role in shared})
    none = math.prod(matched.values())
    whole = math.prod(matched[role] + each.displaced[role] for role in shared)
    none, some, whole = pin((none, jnp.maximum(whole - none, 0), whole))
    clean, rough = each.clean[:, None], each.rough[:, None]
    with_matched_b = each.matched[B_HAD] * (clean * none + rough * some)
    return (with_matched_b + each.displaced[B_HAD] * rough * whole) * each.lost
