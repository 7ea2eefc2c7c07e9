"""A drawn showered event as it is measured, for each lepton flavour and each k."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import JetLists, passes_selection
from jaxme.detector.showers import missing, quarks
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.reading import Reading
from jaxme.detector.transfer import draw_lepton
from jaxme.physics.vectors import FourVector, scale, transverse
from jaxme.processes.lepton_jets.production import IS_B
from jaxme.processes.lepton_jets.showers.production import Showered, total_pt
from jaxme.processes.model import Model
from jaxme.qmc.fusion import pin


class Observed(NamedTuple):
    """What depends on the lepton's flavour or on k, whose axes lead."""

    weight: Array  # zero if the event fails the selection
    lepton: tuple[Array, Array, Array]  # pT, eta, phi
    jet_pt: list[Array]
    met: tuple[Array, Array]
    balance_squared: Array


def _reading(event: Showered, lepton: FourVector) -> Reading:
    """In the event's true assignment. With k undone, nothing in it depends on k."""
    found = event.present[:4].astype(event.pt.dtype)
    pt = jnp.where(event.present, event.pt, 0)
    swap = pt[3] > pt[2]

    def in_order(values: Array) -> list[Array]:
        return [*values[:2], *jnp.where(swap[None], values[3:1:-1], values[2:4])]

    parts = jnp.cosh(event.eta), jnp.cos(event.phi), jnp.sin(event.phi), jnp.sinh(event.eta)
    momenta = pin([jnp.where(event.present, pt * part, 0) for part in parts])
    is_hardest = pt[4:] == pt[4:].max(axis=0, keepdims=True, initial=0)
    true, extras = event.partons.lepton, event.present[4:]
    near_count = event.near.sum(axis=0).astype(pt.dtype)
    return pin(
        Reading(
            lepton=lepton,
            missing=(event.missing[0] + true.x - lepton.x, event.missing[1] + true.y - lepton.y),
            jets=[FourVector(*jet) for jet in zip(*map(in_order, momenta), strict=True)],
            found=in_order(found),
            log_mass=in_order(event.log_mass),
            companion=in_order(event.companion),
            tagged=in_order(found * event.tagged[:4]),
            near_count=near_count,
            far_count=extras.sum(axis=0).astype(pt.dtype) - near_count,
            radiated_pt=pt[4:].sum(axis=0),
            radiated=(momenta[1][4:].sum(axis=0), momenta[2][4:].sum(axis=0)),
            hardest=FourVector(*((is_hardest * part[4:]).sum(axis=0) for part in momenta)),
        )
    )


def observe(model: Model, event: Showered, channel: Any, kjes: Any) -> Observed:
    """Measure the lepton, multiply the quarks' jets by k, and apply the selection."""
    true = event.partons.lepton
    true_pt = transverse(true)
    lepton_pt = true_pt
    if model.config.detector.leptons.smear:
        sine = true_pt / true.e
        lepton_pt = sine * draw_lepton(*model.lepton_terms(channel), true.e, sine, event.u_lepton)
    lepton = pin((lepton_pt, jnp.arcsinh(true.z / true_pt), jnp.arctan2(true.y, true.x)))
    scales = [kjes * model.flavour_scale(is_b) for is_b in IS_B]
    jet_pt = [*(each * pt for each, pt in zip(scales, event.pt, strict=False)), *event.pt[4:]]
    groups = (slice(0, 2), slice(2, 4), slice(4, None))
    totals = [total_pt(event.present[g], event.pt[g], event.phi[g]) for g in groups]
    b, light, radiated = pin(totals)
    met, balance = [], []
    for i, part in enumerate((true.x, true.y)):
        # Radiation is drawn as measured, and the quarks' jets at k = 1.
        balance.append(event.missing[i] + part + b[i] + light[i] + radiated[i] / kjes)
        seen = lepton_pt * (part / true_pt) + scales[0] * b[i] + kjes * light[i] + radiated[i]
        met.append(balance[i] - seen)
    jets = JetLists(event.present, jet_pt, event.eta, event.phi, event.tagged)
    passed = passes_selection(
        model.config.selection, channel, lepton, jets, met[0] ** 2 + met[1] ** 2
    )
    floor, odds, power = event.loss
    weight = event.weight * quarks.lost_weight(floor, odds * jnp.exp(power * jnp.log(kjes)))
    reading = _reading(event, scale(lepton_pt / true_pt, true))
    clean, rough = correction(model.config, reading, event.mt)
    weight *= pin(jnp.where(event.displaced.any(axis=0), rough, clean))
    imbalance = balance[0] ** 2 + balance[1] ** 2
    weight = pin(weight * missing.balance_weight(imbalance, event.balance_scale))
    return Observed(jnp.where(passed, weight, 0), lepton, jet_pt, (met[0], met[1]), imbalance)
