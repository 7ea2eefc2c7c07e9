"""Weighted showered events from uniform numbers: radiation, the partons, then each quark's fate.

Arrays over jets have the quarks first, and then the radiation.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxme.chains.tree import Chain, Decay
from jaxme.detector.acceptance import angles_of, separation_squared
from jaxme.detector.events import BOTTOM, CHARM
from jaxme.detector.model import Model
from jaxme.detector.parameters import mixture
from jaxme.detector.parts.recoil import draw_vector
from jaxme.detector.response import Response, Trial
from jaxme.detector.showers import jets, masses, missing, quarks, radiation
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.showers.tags import CHARM_CHANCE, light_pairs, tag_rates
from jaxme.detector.transfer import draw_jet, jet_density, mean_energy
from jaxme.physics.vectors import Plane, add
from jaxme.qmc.fusion import pin

#: Uniform numbers: for the event as a whole, for each quark, and for each jet of radiation
_PER_EVENT, _PER_QUARK, _PER_EXTRA = 4, 4, 7


class Radiated(NamedTuple):
    """Arrays of (jets of radiation, points)."""

    present: Array
    near: Array
    parent: Array  # the quark of a near one
    pt: Array
    log_mass: Array
    tagged: Array
    eta: Array
    phi: Array


class Drawn(NamedTuple):
    """An event at k = 1. Arrays are (jets, points), or have the points alone."""

    weight: Array  # but for the lost quark's
    decay: Decay
    pair: Plane
    present: Array
    pt: Array
    eta: Array
    phi: Array
    log_mass: Array
    tagged: Array
    displaced: Array  # (quarks, points)
    deviate: Array  # the same: the normal deviate of a displaced jet's ln pT
    near: Array  # (jets of radiation, points)
    companion: Array  # (quarks, points)
    flavour: Array  # the same
    loss: tuple[Array, Array, Array]  # ``loss_terms`` of the lost quark, which give 1 if none is
    #: (x, y) of the missing momentum, but for the errors of the leptons and of the jets' scale
    missing: Plane
    balance_scale: Array
    u_leptons: Array


def most_extras(response: Response) -> int:
    return response.model.config.selection.max_jets - len(response.chain.quarks) + response.may_lose


def sizes(response: Response) -> list[int]:
    """Uniform numbers for the event, its leptons, charm, its quarks and its radiation."""
    chain = response.chain
    own = len(chain.legs("lepton")), len(light_pairs(chain)), _PER_QUARK * len(chain.quarks)
    return [_PER_EVENT, *own, _PER_EXTRA * most_extras(response)]


def _radiation(model: Model, count: Array, parents: int, u: Array) -> Radiated:
    """``count`` jets, from u of shape (``_PER_EXTRA``, jets, points). All placed as far ones."""
    settings = model.config.detector.showers.radiation
    near = u[0] < settings.near_share
    a, b = (jnp.where(near, *pair) for pair in zip(settings.near_pt, settings.far_pt, strict=True))
    pt = model.config.selection.jet_pt * jnp.exp(radiation.draw_spectrum(a, b, u[1]))
    centre = masses.radiation_centre(settings, jnp.log(pt / masses.PIVOT_PT))
    return Radiated(
        present=count[None] > np.arange(u.shape[1])[:, None],
        near=near,
        parent=(parents * u[2]).astype(jnp.int32),
        pt=pt,
        log_mass=masses.draw_logistic(centre, settings.mass[2], u[3]),
        tagged=u[4] < settings.tag,
        eta=radiation.draw_far_eta(model.config, u[5]),
        phi=2 * math.pi * u[6],
    )


def _place(
    model: Model, extras: Radiated, eta: Array, phi: Array, found: Array, u: Array
) -> tuple[Radiated, Array]:
    """Put the near jets beside their quarks, and say whether each jet is what it was drawn as."""
    mine = extras.parent[:, None] == np.arange(len(eta))[None, :, None]
    distance = model.config.selection.delta_r + radiation.NEAR_RING * u[5]
    beside_eta = (mine * eta[None]).sum(axis=1) + distance * jnp.cos(extras.phi)
    beside_phi = (mine * phi[None]).sum(axis=1) + distance * jnp.sin(extras.phi)
    placed = extras._replace(
        eta=jnp.where(extras.near, beside_eta, extras.eta),
        phi=jnp.where(extras.near, beside_phi, extras.phi),
    )
    placed = pin(placed)
    gaps = separation_squared(placed.eta[:, None], placed.phi[:, None], eta[None], phi[None])
    gaps = jnp.where(found[None], gaps, jnp.inf)
    is_near = gaps.min(axis=1) < radiation.near_radius(model.config.selection) ** 2
    fits = jnp.where(extras.near, is_near & (gaps.argmin(axis=1) == extras.parent), ~is_near)
    return placed, (fits | ~extras.present).all(axis=0)


def _lose(
    model: Model, chain: Chain, pt: Array, eta: Array, count: Array, u: Array
) -> tuple[Array, Array, Any]:
    """Which quark is lost, if any, drawn by its weight at k = 1. The result's weight comes second.

    The number of jets that the selection allows rules some outcomes out.
    """
    cuts = model.config.selection
    terms = [
        jnp.broadcast_arrays(*jets.loss_terms(model, is_b, pt[i], abs(eta[i]) < cuts.jet_eta))
        for i, is_b in enumerate(chain.is_b)
    ]
    floor, odds, power = pin([jnp.stack(part) for part in zip(*terms, strict=True)])
    allowed = (count > cuts.least_jets - len(pt)) & model.config.detector.showers.lost
    chances = jnp.where(allowed[None], quarks.lost_weight(floor, odds), 0)
    ends = jnp.cumsum(chances, axis=0)
    total = ends[-1] + (count <= cuts.max_jets - len(pt))
    lost = pin((ends <= (u * total)[None]).sum(axis=0)[None] == np.arange(len(pt))[:, None])
    loss = tuple((lost * part).sum(axis=0) for part in (floor, odds, power))
    return lost, total / quarks.lost_weight(*loss[:2]), loss


def _tags(model: Model, chain: Chain, u_charm: Array, u: Array) -> tuple[Array, Array]:
    """The quarks' flavours, as in ``jetN_flavour``, and their tags."""
    rates = tag_rates(model)
    kinds = [jnp.full(u.shape[1], BOTTOM * is_b) for is_b in chain.is_b]
    for pair, luck in zip(light_pairs(chain), u_charm, strict=True):
        for place, quark in enumerate(pair):
            kinds[quark] = CHARM * ((luck / CHARM_CHANCE).astype(jnp.int32) == place)
    flavour = jnp.stack(kinds)
    rate = jnp.where(flavour == CHARM, rates["charm"], rates["light"])
    return flavour, u < jnp.where(flavour == BOTTOM, rates["b"], rate).astype(u.dtype)


def _jet(
    model: Model, is_b: bool, parton: tuple[Array, Array], jet: Surroundings, kjes: Array, u: Array
) -> tuple[Array, ...]:
    """A quark's jet, from the quark's energy and pT.

    It gives pT at k = 1, the mass variable, whether displaced, ``deviate``, mean pT and a weight.
    Most displaced jets would fail the cut, so only those that could pass at ``kjes`` are drawn.
    """
    quark, (energy, pt) = model.config.detector.showers.quark(is_b), parton
    log_mass = masses.draw_logistic(*jets.mass_shape(model, is_b, jet, pt), u[2])
    jet = pin(jet._replace(log_mass=log_mass))
    own = jets.shape_of(model, is_b, jet)

    mean = quarks.displaced_mean(quark.displaced_energy, energy * own.sine)
    width = quark.displaced_energy[2]
    least = model.config.selection.jet_pt / (kjes * model.flavour_scale(is_b) * masses.PIVOT_PT)
    passing = pin(ndtr((mean - jnp.log(least)) / width))
    deviate = pin(-ndtri(jnp.maximum(passing * (1 - u[0]), 1e-30)))
    chance = own.displaced * quark.displaced_gain * passing
    weight = 1 - own.displaced + chance
    displaced = u[3] * weight < chance

    matched = draw_jet(own.row, energy, u[0])
    if model.transfer_fn is not None:
        users = jets.matched_density(model, is_b, own, matched, energy)
        weight *= jnp.where(displaced, 1, users / jet_density(own.row, matched, energy))
    moved = masses.PIVOT_PT * jnp.exp(mean + width * deviate)
    drawn = jnp.where(displaced, moved, matched * own.sine)
    mean_pt = mean_energy(own.row, energy) * own.sine
    return drawn, jet.log_mass, displaced, deviate, mean_pt, weight.astype(u.dtype)


def total_pt(chosen: Array, pt: Array, phi: Array) -> Plane:
    """(x, y) of the chosen jets together."""
    pt = jnp.where(chosen, pt, 0)
    return (pt * jnp.cos(phi)).sum(axis=0), (pt * jnp.sin(phi)).sum(axis=0)


def draw_showered(response: Response, trial: Trial, u_recoil: Array, u: Array) -> Drawn:
    """Events whose weights, times L, average to the integral of the density."""
    model, chain = response.model, response.chain
    showers, most, size = model.config.detector.showers, most_extras(response), len(chain.quarks)
    u_event, u_leptons, u_charm, u_quarks, u_extras = jnp.split(u, np.cumsum(sizes(response))[:-1])
    u_quarks = u_quarks.reshape(_PER_QUARK, size, -1)
    u_extras = u_extras.reshape(_PER_EXTRA, most, u.shape[1])

    enough = size + np.arange(most + 1) >= model.config.selection.least_jets
    rates = np.cumsum(enough * (1, *showers.radiation.rates[:most])).astype(u.dtype)
    count = (rates[:-1, None] <= u_event[None, 0] * rates[-1]).sum(axis=0)
    extras = pin(_radiation(model, count, size, u_extras))
    far = total_pt(extras.present & ~extras.near, extras.pt, extras.phi)
    radiating = draw_vector(mixture(showers.pair_pt, u.dtype), *u_recoil)
    quiet = draw_vector(model.detector.pair_pt, *u_recoil)
    qx, qy = pin([jnp.where(count > 0, radiating[i], quiet[i]) - far[i] for i in range(2)])
    decay, weight = pin(trial.decay_fn((qx, qy)))

    pt, eta, phi = angles_of(decay.of(chain.quarks))
    lost, fate_weight, loss = _lose(model, chain, pt, eta, count, u_event[1])
    extras, fits = _place(model, extras, eta, phi, ~lost, u_extras)
    near = extras.present & extras.near
    incomplete = lost.any(axis=0).astype(u.dtype)

    near_pt = [((near & (extras.parent == i)) * extras.pt).sum(axis=0) for i in range(size)]
    companion = quarks.companion_of(jnp.stack(near_pt))

    flavour, tagged = _tags(model, chain, u_charm, u_quarks[1])
    each = []
    for i, energy in enumerate(jets.acting_energies(model, chain, decay)):
        jet = Surroundings(abs(eta[i]), None, companion[i], incomplete, tagged[i].astype(u.dtype))
        given = chain.is_b[i], (energy, pt[i]), jet, trial.kjes.max(), u_quarks[:, i]
        each.append(_jet(model, *given))
    columns = map(jnp.stack, zip(*each, strict=True))
    jet_pt, log_mass, displaced, deviate, mean_pt, weights = columns
    displaced &= ~lost
    weight *= rates[-1] * fate_weight * jnp.where(lost, 1, weights).prod(axis=0)

    rough = displaced.any(axis=0)
    width = jnp.where(rough, showers.missing.widths[1], showers.missing.widths[0])
    noise = missing.draw_noise(width, u_event[2], u_event[3])
    error = total_pt(~lost & ~rough[None], showers.missing.coupling * (jet_pt - mean_pt), phi)
    neutrino = add(*decay.of(chain.legs("neutrino")))
    scales = jnp.array(showers.missing.balance_scales, u.dtype)
    return Drawn(
        weight=jnp.where(fits, weight, 0),
        decay=decay,
        pair=(qx, qy),
        present=jnp.concatenate([~lost, extras.present]),
        pt=jnp.concatenate([jet_pt, extras.pt]),
        eta=jnp.concatenate([eta, extras.eta]),
        phi=jnp.concatenate([phi, extras.phi]),
        log_mass=jnp.concatenate([log_mass, extras.log_mass]),
        tagged=jnp.concatenate([tagged, extras.tagged]),
        displaced=displaced,
        deviate=deviate,
        near=near,
        companion=companion,
        flavour=flavour,
        loss=loss,
        missing=(neutrino.x - error[0] + noise[0], neutrino.y - error[1] + noise[1]),
        balance_scale=scales[(count > 0) * 1 + lost.any(axis=0)],
        u_leptons=u_leptons,
    )
