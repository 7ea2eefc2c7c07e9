"""The integrand of a showered event, at every (m_t, k) hypothesis from one set of points.

    mu(y; m_t) prior(q + far radiation) W(lepton) L(lost quark; k) W(missing momentum; k)
        x product over the quarks' jets of p(mass | quark) (matched + displaced)(E | quark, k),

where q is the pair's pT. The term whose jets are all matched has its own W(missing momentum). Each
W(missing momentum) also carries its factor r of ``detector.showers.correction``.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxme.detector.parameters import Mixture, mixture
from jaxme.detector.recoil import mixture_density
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.masses import logistic_density
from jaxme.detector.showers.missing import noise_density
from jaxme.detector.showers.quarks import Surroundings, lost_weight
from jaxme.detector.transfer import mean_energy
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, add, along, scale
from jaxme.processes.lepton_jets.integrand import active_variables
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers import kinematics, response
from jaxme.processes.lepton_jets.showers.slots import ShowerSlot, reading_of
from jaxme.processes.lepton_jets.slots import B_HAD, B_LEP, FIRST, SECOND
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.measured import lepton_factor
from jaxme.processes.top_pairs.neutrino import on_ellipse
from jaxme.processes.top_pairs.parton_level import Hypotheses, Virtualities, parton_weight
from jaxme.processes.top_pairs.resonances import poles_of, virtuality
from jaxme.qmc.fusion import pin

#: These quarks are the same at every mass, so their factors are multiplied first.
_SHARED = (B_LEP, FIRST, SECOND)


class Terms(NamedTuple):
    """The integrand's factors, as arrays that end in (masses, scales, points) or fewer axes."""

    partons: Partons
    common: Array
    clean: Array  # of the missing momentum, if every jet is matched
    rough: Array  # the same if one is displaced
    matched: dict[int, Array]  # by role
    displaced: dict[int, Array]


def variable_names(model: Model) -> tuple[str, ...]:
    names = active_variables(model)
    extra = ("lost_angle", "lost") if model.config.detector.showers.lost else ()
    return (*names[:3], *extra, *names[3:])


def prepare(model: Model, hypotheses: Hypotheses, slot: ShowerSlot) -> ShowerSlot:
    """The slot with what its networks give, none of which depends on the points."""
    responses = []
    for role, is_b in enumerate(IS_B):
        surroundings = Surroundings._make(array[role] for array in slot.surroundings)
        responses.append(response.response_of(model, is_b, surroundings))
    reading = reading_of(model, slot, hypotheses.kjes)
    corrections = pin(correction(model.config, reading, hypotheses.mt[:, None]))
    return slot._replace(responses=responses, corrections=corrections)


def _pair_mixture(model: Model, slot: ShowerSlot, dtype: Any) -> Mixture:
    """The distribution of q + far radiation."""
    radiating = mixture(model.config.detector.showers.pair_pt, dtype)
    radiates = slot.near_count + slot.far_count > 0
    return pin(response.either_mixture(radiates, radiating, model.detector.pair_pt))


def _pair_prior(model: Model, slot: ShowerSlot, qx: Array, qy: Array) -> Array:
    prior = _pair_mixture(model, slot, qx.dtype)
    return mixture_density(prior, (qx + slot.far[0]) ** 2 + (qy + slot.far[1]) ** 2)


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


def _jets_pt(model: Model, slot: ShowerSlot) -> Array:
    """(x, y) of the quarks' jets, with ``b_scale`` undone."""
    scales = [model.flavour_scale(is_b) for is_b in IS_B]
    energies = jnp.where(slot.lost, 0, slot.jet_energy) / jnp.array(scales, slot.far.dtype)
    return (energies[:, None] * slot.jet_direction[:, :2]).sum(axis=0)


def _expected_jets(slot: ShowerSlot, energies: dict[int, Array]) -> FourVector:
    """The sum of the mean jets that these quarks give at k = 1."""
    means = {role: mean_energy(slot.responses[role].row, energies[role]) for role in energies}
    each = [along(~slot.lost[r] * means[r], slot.jet_direction[r]) for r in (*_SHARED, B_HAD)]
    return pin(add(*each))


def _aim(
    model: Model, slot: ShowerSlot, lepton: FourVector, rest: FourVector, expected: FourVector
) -> tuple[Any, Any]:
    """The neutrino's likeliest pT and a width about it, to steer its angle.

    It lies between what the missing momentum says and what leaves the pair with no pT of its own.
    ``rest`` is the sum of the other five particles.
    """
    settings = model.config.detector.showers.missing
    jets = _jets_pt(model, slot)
    leptons = pin(slot.balance - slot.radiated - jets)
    x, y = jets[0] - expected.x, jets[1] - expected.y
    # A large error means a displaced jet, which the missing momentum does not follow.
    share = settings.coupling / (1 + (x**2 + y**2) * (0.2 / settings.widths[1]) ** 2)
    measured = leptons[0] - lepton.x + share * x, leptons[1] - lepton.y + share * y
    recoil = -rest.x - slot.far[0], -rest.y - slot.far[1]
    # Two Gaussians of these widths would give the same mean.
    prior = _pair_mixture(model, slot, x.dtype)
    prior_variance = 1 / (prior.weights / prior.widths).sum() ** 2
    pull = pin(settings.widths[0] ** 2 / (settings.widths[0] ** 2 + prior_variance))
    target = tuple(a + pull * (b - a) for a, b in zip(measured, recoil, strict=True))
    return pin(target), settings.widths[0]


def _missing_factors(
    model: Model, slot: ShowerSlot, leptons: FourVector, expected: FourVector, kjes: Array
) -> tuple[Array, Array]:
    """W(missing momentum) if all jets are matched, and if not; see ``detector.showers.missing``.

    ``leptons`` is the true lepton and neutrino, and ``expected`` the jets' mean at k = 1.
    """
    settings = model.config.detector.showers.missing
    jets = _jets_pt(model, slot)
    clean, rough = [], []
    for i, axis in enumerate("xy"):
        true = getattr(leptons, axis)
        by_k = slot.balance[i] - (jets[i] + slot.radiated[i]) / kjes
        rough.append(pin(by_k) - true[:, None])
        by_point = pin(true + settings.coupling * getattr(expected, axis))
        clean.append(pin(by_k + settings.coupling * jets[i] / kjes) - by_point[:, None])
    narrow, broad = settings.widths
    return noise_density(clean[0], clean[1], narrow), noise_density(rough[0], rough[1], broad)


def terms(
    model: Model,
    hypotheses: Hypotheses,
    slot: ShowerSlot,
    points: Array,
    volume: Array,
    seen: ShowerSlot | None = None,
) -> Terms:
    """A prepared slot's factors at (variables, points). ``volume`` is 1 / their density.

    ``slot`` places the partons. They are compared with ``seen``, which is the same by default.
    """
    seen = slot if seen is None else seen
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

    lepton_axis = kinematics.light_like(slot.lepton_direction)
    gap = pin(kinematics.gap_between(lepton_axis, b_axis))
    geometry = jnp.maximum(gap, kinematics.LEAST_GAP), kinematics.normal_plane(lepton_axis, b_axis)
    s_w_lep, w_lep_slope = virtuality(x["w_lep"], w_pole)
    s_top_lep, top_lep_slope = virtuality(x["top_lep"], leptonic)
    energies = {role: response.acting_energy(model, role, p.e) for role, p in quarks.items()}
    expected = _expected_jets(slot, energies)
    aim = *_aim(model, slot, lepton, rest, expected), x["angle"]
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
        volume *= math.prod(_mass_factor(model, seen, r, quarks[r]) for r in _SHARED)
        mu *= _mass_factor(model, seen, B_HAD, top.b)
    mu *= _pair_prior(model, seen, qx, qy) * pin(volume)
    mu = pin(jnp.where((top.jacobian > 0) & (neutrino.jacobian > 0), mu, 0))

    kjes = hypotheses.kjes[:, None]
    matched, displaced = {}, {}
    for role, energy in energies.items():
        parton = energy[:, None] if role == B_HAD else energy
        measured = seen.jet_energy[role]
        jet = seen.responses[role]
        found = response.energy_densities(model, IS_B[role], jet, measured, parton, kjes)
        matched[role] = jnp.where(slot.lost[role], 1, found[0])
        displaced[role] = jnp.where(slot.lost[role], 0, found[1])
    leptons = pin(add(lepton, neutrino.momentum))
    if seen is not slot:
        expected = _expected_jets(seen, energies)
    clean, rough = _missing_factors(model, seen, leptons, expected, kjes)
    clean = clean * seen.corrections[0][..., None]
    rough = rough * seen.corrections[1][..., None]
    lost = FourVector(*(part[:, None] for part in lost_momentum(slot, quarks)))
    common = mu[:, None] * (lost_factor(model, slot, lost, kjes) if showers.lost else 1)
    return Terms(partons, common, clean, rough, matched, displaced)


def total(each: Terms) -> Array:
    """The sum over which jets are displaced, as (masses, scales, points)."""
    matched = pin({role: each.matched[role] for role in _SHARED})
    none = math.prod(matched.values())
    whole = math.prod(matched[role] + each.displaced[role] for role in _SHARED)
    none, some, whole = pin((none, jnp.maximum(whole - none, 0), whole))
    # XLA runs several short loops faster than one long one.
    b_matched, b_displaced = pin((each.matched[B_HAD], each.displaced[B_HAD]))
    clean, rough = pin((each.clean, each.rough))
    with_matched_b = b_matched * (clean * none + rough * some)
    return each.common * (with_matched_b + b_displaced * rough * whole)
