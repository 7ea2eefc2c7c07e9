"""What the host finds out about an assignment of a showered event."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxme.chains.tree import Chain
from jaxme.detector.assignment import Assignment, Listing, direction_of, read_assignments
from jaxme.detector.model import Model
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.layout import jet_layout
from jaxme.detector.showers.missing import balance_weight
from jaxme.detector.showers.quarks import Surroundings
from jaxme.detector.showers.reading import Reading
from jaxme.detector.showers.tags import score_chance
from jaxme.physics.vectors import FourVector, add, along
from jaxme.settings import Config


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


def describe_assignments(config: Config, listing: Listing) -> tuple[Assignment, np.ndarray]:
    """And each one's factor: n! rate(n) x the density of each of its n other jets, which are in no
    order, x the ``balance_weight``.
    """
    events, owner, jets = listing
    showers, found = config.detector.showers, read_assignments(listing)
    distances = radiation.jet_distances(events)[owner]
    radius = radiation.near_radius(config.selection)
    layout = jet_layout(events.jet_pt[owner], distances, listing.taken, radius)
    radiated, incomplete = layout.far | layout.near, found.lost.any(axis=1)

    far, near = (each[owner] for each in radiation.densities(events, config, jets.shape[1]))
    with np.errstate(divide="ignore"):
        each = np.where(layout.far, far, np.where(layout.near, near / layout.gap, 1))
    others = radiated.sum(axis=1)
    rates = [math.factorial(n) * rate for n, rate in enumerate((1, *showers.radiation.rates))]
    # Jet by jet, so that a batch's padding cannot change the rounding.
    factor = np.array(rates)[others] * each.cumprod(axis=1)[:, -1]
    scales = np.array(showers.missing.balance_scales)[(others > 0) * 1 + incomplete]
    factor *= balance_weight((found.balance**2).sum(axis=1), scales)

    radiated_pt = np.where(radiated, events.jet_pt[owner], 0)
    hardest = owner, radiated_pt.argmax(axis=1)
    energy = radiated_pt.max(axis=1) * np.cosh(events.jet_eta[hardest])
    direction = direction_of(events.jet_eta[hardest], events.jet_phi[hardest])
    kinds = ("light", "charm", "b")
    details = Details(
        surroundings=Surroundings(
            abs_eta=found.jet_abs_eta,
            log_mass=listing.of_quarks(masses.log_masses(events, showers), showers.light.mass[0]),
            companion=np.where(found.lost, 0, np.take_along_axis(layout.companion, jets, axis=1)),
            incomplete=np.broadcast_to(incomplete[:, None], jets.shape).astype(float),
            tagged=found.jet_tagged.astype(float),
        ),
        has_mass=listing.of_quarks(masses.known_masses(events, showers), False),
        scores={kind: listing.of_quarks(score_chance(events, config, kind), 1) for kind in kinds},
        near_count=layout.near.sum(axis=1).astype(float),
        far_count=layout.far.sum(axis=1).astype(float),
        radiated_pt=radiated_pt.cumsum(axis=1)[:, -1],
        hardest=np.column_stack([energy, energy[:, None] * direction]),
        far=listing.total_pt(layout.far),
    )
    return found._replace(details=details), factor


def reading_of(model: Model, chain: Chain, assignment: Assignment, kjes: Any) -> Reading:
    """For one assignment and any array of scales, or for rows of them on the host."""

    def by_last_axis(values: Any) -> list[Any]:
        return [values[..., i] for i in range(values.shape[-1])]

    details, (measured,) = assignment.details, assignment.leptons
    found = by_last_axis(1 - assignment.lost.astype(assignment.met.dtype))
    jets = []
    for i, is_b in enumerate(chain.is_b):
        energy = found[i] * assignment.jet_energy[..., i] / (kjes * model.flavour_scale(is_b))
        jets.append(along(energy, by_last_axis(assignment.jet_direction[..., i, :])))
    lepton = along(measured.energy, by_last_axis(measured.direction))
    seen = add(lepton, *jets)
    balance, radiated = by_last_axis(assignment.balance), by_last_axis(assignment.extra)
    return Reading(
        lepton=lepton,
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
