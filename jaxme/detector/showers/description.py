"""An assignment of a showered event, and its constant factor."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxme.chains.tree import Chain
from jaxme.detector.assignment import (
    Assignment,
    Listing,
    Objects,
    jet_sum,
    objects_of,
    read_assignments,
)
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.layout import jet_layout
from jaxme.detector.showers.missing import balance_weight
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.showers.reading import Reading
from jaxme.detector.showers.tags import score_chance
from jaxme.physics.vectors import FourVector, add, along
from jaxme.qmc.fusion import pin
from jaxme.settings import Config


class RadiatedMasses(NamedTuple):
    """Arrays over all ``selection.max_jets`` jets."""

    counted: Any  # whether it is radiation, and has a mass
    log_mass: Any
    centre: Any  # of its density, as radiation


class Details(NamedTuple):
    """Of an ``Assignment``."""

    surroundings: Surroundings  # of each quark's jet
    has_mass: Any
    scores: dict[str, Any]  # each one's ``score_chance``, if it is light, charm or b
    near_count: Any  # jets of radiation
    far_count: Any
    radiated_pt: Any  # their scalar sum
    hardest: Any  # (E, x, y, z) of the hardest of them, or zero
    far: Any  # (x, y) of all far radiation
    radiated_masses: RadiatedMasses


class JetDetails(NamedTuple):
    """Of ``Objects``, as (events, jets)."""

    distances: Any  # (events, jets, jets)
    log_far: Any  # ln of ``radiation.densities``
    log_near: Any
    log_mass: Any
    has_mass: Any
    scores: dict[str, Any]


@np.errstate(divide="ignore")
def showered_objects(config: Config, events: Events, quarks: int) -> Objects:
    showers = config.detector.showers
    log_far, log_near = np.log(radiation.densities(events, config, quarks))
    details = JetDetails(
        distances=radiation.jet_distances(events),
        log_far=log_far,
        log_near=log_near,
        log_mass=masses.log_masses(events, showers),
        has_mass=masses.known_masses(events, showers),
        scores={kind: score_chance(events, config, kind) for kind in ("light", "charm", "b")},
    )
    return objects_of(events)._replace(details=details)


@np.errstate(divide="ignore", invalid="ignore")
def describe_assignments(config: Config, listing: Listing) -> tuple[Assignment, Any]:
    """And ln of each one's factor: n! rate(n) x the density of each of its n other jets, which are
    in no order, x the ``balance_weight``.
    """
    (objects, owner, jets, _), xp = listing, listing.xp
    showers, found, given = config.detector.showers, read_assignments(listing), objects.details
    pt, radius = objects.jet_pt[owner], radiation.near_radius(config.selection)
    layout = jet_layout(pt, given.distances[owner], listing.taken, radius, xp)
    radiated, incomplete = layout.far | layout.near, found.lost.any(axis=1)

    if_near = xp.where(layout.near, given.log_near[owner] - xp.log(layout.gap), 0)
    log_factor = jet_sum(xp.where(layout.far, given.log_far[owner], if_near))
    others = jet_sum(radiated * 1)
    rates = [math.factorial(n) * rate for n, rate in enumerate((1, *showers.radiation.rates))]
    scales = xp.asarray(showers.missing.balance_scales, pt.dtype)[(others > 0) * 1 + incomplete]
    balance = balance_weight(found.balance[:, 0] ** 2 + found.balance[:, 1] ** 2, scales)
    log_factor += xp.log(xp.asarray(rates, pt.dtype)[others] * balance)

    radiated_pt = xp.where(radiated, pt, 0)
    hardest = owner, radiated_pt.argmax(axis=1)
    energy = (others > 0) * objects.jet_energy[hardest]
    centre = masses.radiation_centre(showers.radiation, xp.log(xp.maximum(pt, 1) / masses.PIVOT_PT))
    counted, most = radiated & given.has_mass[owner], config.selection.max_jets
    by_jet = counted, xp.where(counted, given.log_mass[owner], centre), centre
    details = Details(
        surroundings=Surroundings(
            abs_eta=found.jet_abs_eta,
            log_mass=listing.of_quarks(given.log_mass, showers.light.mass[0]),
            companion=xp.where(found.lost, 0, xp.take_along_axis(layout.companion, jets, axis=1)),
            incomplete=xp.broadcast_to(incomplete[:, None], jets.shape).astype(pt.dtype),
            tagged=found.jet_tagged.astype(pt.dtype),
        ),
        has_mass=listing.of_quarks(given.has_mass, False),
        scores={kind: listing.of_quarks(each, 1) for kind, each in given.scores.items()},
        near_count=jet_sum(layout.near.astype(pt.dtype)),
        far_count=jet_sum(layout.far.astype(pt.dtype)),
        radiated_pt=jet_sum(radiated_pt),
        hardest=xp.column_stack([energy, energy[:, None] * objects.jet_direction[hardest]]),
        far=listing.total_pt(layout.far),
        radiated_masses=RadiatedMasses._make(
            xp.pad(each, ((0, 0), (0, most)))[:, :most] for each in by_jet
        ),
    )
    return found._replace(details=details), log_factor


def with_mass_scale(config: Config, assignment: Assignment, scale: Any) -> tuple[Assignment, Any]:
    """One assignment with its quarks' jets' masses divided by ``scale``, and a factor for the rest.

    With y the mass variable after that division, a jet's density is p(y) times the Jacobian. The
    factor has all the Jacobians, and for radiation p(y) over the p that the assignment has already.
    """
    details, width = assignment.details, config.detector.showers.radiation.mass[-1]
    log_mass, jacobian = masses.rescaled(details.surroundings.log_mass, scale)
    factor = jnp.where(details.has_mass, jacobian, 1).prod()
    log_mass = jnp.where(details.has_mass, log_mass, details.surroundings.log_mass)

    counted, before, centre = details.radiated_masses
    after, jacobian = masses.rescaled(before, scale)
    now, then = (masses.logistic_density(each, centre, width) for each in (after, before))
    factor *= jnp.where(counted, jacobian * now / then, 1).prod()
    details = details._replace(surroundings=details.surroundings._replace(log_mass=log_mass))
    return pin((assignment._replace(details=details), factor))


def reading_of(model: Model, chain: Chain, assignment: Assignment, kjes: Any) -> Reading:
    """For one assignment and any array of scales, or for rows of them at one scale."""

    def by_last_axis(values: Any) -> list[Any]:
        return [values[..., i] for i in range(values.shape[-1])]

    details = assignment.details
    found = by_last_axis(1 - assignment.lost.astype(assignment.met.dtype))
    jets = []
    for i, is_b in enumerate(chain.is_b):
        energy = found[i] * assignment.jet_energy[..., i] / (kjes * model.flavour_scale(is_b))
        jets.append(along(energy, by_last_axis(assignment.jet_direction[..., i, :])))
    leptons = [along(each.energy, by_last_axis(each.direction)) for each in assignment.leptons]
    seen = add(*leptons, *jets)
    balance, radiated = by_last_axis(assignment.balance), by_last_axis(assignment.extra)
    return Reading(
        leptons=leptons,
        missing=(
            balance[0] - seen.x - radiated[0] / kjes,
            balance[1] - seen.y - radiated[1] / kjes,
        ),
        jets=jets,
        found=found,
        log_mass=by_last_axis(details.surroundings.log_mass),
        companion=by_last_axis(details.surroundings.companion),
        tagged=by_last_axis(details.surroundings.tagged),
        near_count=details.near_count,
        far_count=details.far_count,
        radiated_pt=details.radiated_pt,
        radiated=(radiated[0], radiated[1]),
        hardest=FourVector(*by_last_axis(details.hardest)),
    )
