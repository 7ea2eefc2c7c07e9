"""The response of a showered event:

    prior(q + far radiation) x L(lost quark; k) x r W(missing momentum; k)
        x product over the quarks' jets of p(mass | quark) (matched + displaced)(E | quark; k),

where q is the pT of all the legs together. The term whose jets are all matched has its own
W(missing momentum), and its own factor r of ``detector.showers.correction``.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Decay
from jaxme.detector.acceptance import Observed
from jaxme.detector.assignment import Assignment, Listing, Objects
from jaxme.detector.events import Events
from jaxme.detector.model import Tables
from jaxme.detector.parameters import Mixture
from jaxme.detector.parts.recoil import mixture_density
from jaxme.detector.response import Factors, Response, Trial, with_scale_axis
from jaxme.detector.showers import draw, fsr, jets, observation
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.description import (
    describe_assignments,
    reading_of,
    showered_objects,
    with_mass_scale,
)
from jaxme.detector.showers.masses import logistic_density
from jaxme.detector.showers.missing import noise_density
from jaxme.detector.showers.quarks import Surroundings, lost_weight
from jaxme.detector.showers.tags import quark_tag_chance
from jaxme.detector.transfer import mean_energy
from jaxme.physics.vectors import FourVector, Plane, add, along, scale
from jaxme.qmc.fusion import pin
from jaxme.settings.parameters import FSR, SHOWER_PARAMETERS


class Prepared(NamedTuple):
    """What an assignment's networks give. None of it depends on the points."""

    shapes: list[jets.JetShape]  # by quark
    log_mass: Array  # the same, with ``jet_mass_scale`` undone
    #: If clean and if rough: r, with the factors of that parameter and of ``fsr``
    corrections: list[Array] | None


def _surroundings(assignment: Assignment, quark: int) -> Surroundings:
    return jax.tree.map(lambda array: array[quark], assignment.details.surroundings)


class Showered(Response):
    """Each jet is a quark's or is radiation. docs/models.md explains it."""

    whole_event = True

    @property
    def may_lose(self) -> bool:
        return self.model.config.detector.showers.lost

    def objects(self, events: Events) -> Objects:
        return showered_objects(self.model.config, events, len(self.chain.quarks))

    def describe(self, listing: Listing) -> tuple[Assignment, Any]:
        return describe_assignments(self.model.config, listing)

    def tag_chance(self, assignment: Assignment, xp: Any) -> Any:
        return quark_tag_chance(self.model, self.chain, assignment, xp)

    def _at_mass_scale(self, assignment: Assignment) -> tuple[Assignment, Any]:
        config, values = self.model.config, self.model.values
        if values.keys().isdisjoint(SHOWER_PARAMETERS):
            return assignment, None
        return with_mass_scale(config, assignment, fsr.mass_scale(config, values))

    def prepare(self, tables: Tables, assignment: Assignment) -> Assignment:
        model, (seen, by_masses) = self.model, self._at_mass_scale(assignment)
        quarks = enumerate(self.chain.is_b)
        shapes = [jets.shape_of(model, is_b, _surroundings(seen, i)) for i, is_b in quarks]
        factors = [] if by_masses is None else [(by_masses, by_masses)]
        if self.corrected:
            reading = reading_of(model, self.chain, seen, tables.kjes)
            factors.append(correction(model.config, reading, tables.mt[:, None]))
        if FSR in model.values and self.chain.is_top_pair:
            by_radiation = jnp.exp(model.values[FSR] * self.fsr_slope(tables, assignment))
            factors.append((by_radiation, by_radiation))
        corrections: Any = pin([math.prod(each) for each in zip(*factors, strict=True)]) or None
        prepared = Prepared(shapes, seen.details.surroundings.log_mass, corrections)
        return assignment._replace(prepared=prepared)

    def fsr_slope(self, tables: Tables, assignment: Assignment) -> Array:
        seen, _ = self._at_mass_scale(assignment)
        reading = reading_of(self.model, self.chain, seen, tables.kjes)
        return pin(fsr.slope(self.model.config, reading, tables.mt[:, None]))

    def jet_row(self, assignment: Assignment, quark: int) -> Array:
        return assignment.prepared.shapes[quark].row

    def _jet(self, assignment: Assignment, quark: int, energy: Array, kjes: Any) -> Any:
        shape, measured = assignment.prepared.shapes[quark], assignment.jet_energy[quark]
        is_b = self.chain.is_b[quark]
        return jets.energy_densities(self.model, is_b, shape, measured, energy, kjes)

    def guess(self, assignment: Assignment, quark: int, energy: Array, kjes: Array) -> Array:
        """Displaced jets make it wide enough for every k."""
        matched, displaced = self._jet(assignment, quark, energy, 1.0)
        return pin(matched + displaced)

    def jet_features(self, assignment: Assignment, quark: int) -> list[Any]:
        jet, displaced = (
            _surroundings(assignment, quark),
            assignment.prepared.shapes[quark].displaced,
        )
        own = jnp.log(displaced + 0.003), jet.log_mass, jet.companion
        return [*super().jet_features(assignment, quark), *own]

    def radiation_features(self, assignment: Assignment) -> list[Array]:
        return [assignment.details.far]

    def lost_factor(self, assignment: Assignment, quark: FourVector, kjes: Array) -> Array:
        """L, or 1 if no quark is lost. ``quark`` must leave an axis free for ``kjes``."""
        pt = jnp.sqrt(quark.x**2 + quark.y**2 + 1e-6)
        inside = abs(quark.z) < pt * math.sinh(self.model.config.selection.jet_eta)
        is_b = (assignment.lost & np.array(self.chain.is_b)).any()
        floor, odds, power = jets.loss_terms(self.model, is_b, pt, inside)
        # With no floor and no odds to pass, the weight is 1.
        floor, odds = pin((floor * assignment.lost.any(), odds * assignment.lost.any()))
        return lost_weight(floor, odds * pin(kjes**power))

    def _pair_mixture(self, assignment: Assignment) -> Mixture:
        radiates = assignment.details.near_count + assignment.details.far_count > 0
        return jets.pair_mixture(self.model, radiates, assignment.met.dtype)

    def _jets_pt(self, assignment: Assignment) -> Array:
        """(x, y) of the quarks' jets, with ``b_scale`` undone."""
        scales = [self.model.flavour_scale(is_b) for is_b in self.chain.is_b]
        energies = jnp.where(assignment.lost, 0, assignment.jet_energy)
        energies /= jnp.array(scales, energies.dtype)
        return (energies[:, None] * assignment.jet_direction[:, :2]).sum(axis=0)

    def _expected_pt(self, assignment: Assignment, decay: Decay) -> Plane:
        """The sum of the mean jets that these quarks give at k = 1."""
        means = []
        for i, energy in enumerate(jets.acting_energies(self.model, self.chain, decay)):
            mean = ~assignment.lost[i] * mean_energy(self.jet_row(assignment, i), energy)
            means.append(along(mean, assignment.jet_direction[i]))
        total = add(*sorted(means, key=lambda jet: jet.e.ndim))
        return pin((total.x, total.y))

    def aim(self, assignment: Assignment, decay: Decay) -> tuple[Plane, Any]:
        """Between what the missing momentum says, and what leaves the legs no pT of their own."""
        settings = self.model.config.detector.showers.missing
        narrow, broad = settings.widths
        measured, expected = self._jets_pt(assignment), self._expected_pt(assignment, decay)
        errors = measured[0] - expected[0], measured[1] - expected[1]
        # A large error means a displaced jet, which the missing momentum does not follow.
        share = settings.coupling / (1 + (errors[0] ** 2 + errors[1] ** 2) * (0.2 / broad) ** 2)
        leptonic = pin(assignment.met + assignment.visible - measured)
        leptons, rest = add(*decay.of(self.chain.legs("lepton"))), add(*decay.momenta.values())
        # Two Gaussians of these widths would give the same mean.
        prior = self._pair_mixture(assignment)
        pull = pin(narrow**2 / (narrow**2 + 1 / (prior.weights / prior.widths).sum() ** 2))
        target = []
        for i in range(2):
            by_missing = leptonic[i] - leptons[1 + i] + share * errors[i]
            by_recoil = -rest[1 + i] - assignment.details.far[i]
            target.append(by_missing + pull * (by_recoil - by_missing))
        return pin((target[0], target[1])), narrow

    def _mass_factor(self, assignment: Assignment, i: int, quark: FourVector) -> Array:
        jet, axis = _surroundings(assignment, i), assignment.jet_direction[i]
        pt = jnp.maximum(quark.e * jnp.hypot(axis[0], axis[1]), 1)
        centre, width = jets.mass_shape(self.model, self.chain.is_b[i], jet, pt)
        density = logistic_density(assignment.prepared.log_mass[i], centre, width)
        return pin(jnp.where(assignment.details.has_mass[i], density, 1))

    def _missing_factors(self, assignment: Assignment, decay: Decay, kjes: Array) -> list[Array]:
        """W(missing momentum) if clean and if rough; see ``detector.showers.missing``."""
        settings = self.model.config.detector.showers.missing
        measured, expected = self._jets_pt(assignment), self._expected_pt(assignment, decay)
        leptonic = add(*decay.of(self.chain.legs("lepton", "neutrino")))
        clean, rough = [], []
        for i, true in enumerate(pin((leptonic.x, leptonic.y))):
            by_k = assignment.balance[i] - (measured[i] + assignment.extra[i]) / kjes
            rough.append(pin(by_k) - with_scale_axis(true))
            by_point = with_scale_axis(pin(true + settings.coupling * expected[i]))
            clean.append(pin(by_k + settings.coupling * measured[i] / kjes) - by_point)
        pairs = zip((clean, rough), settings.widths, strict=True)
        return [noise_density(x, y, width) for (x, y), width in pairs]

    def factors(self, tables: Tables, assignment: Assignment, decay: Decay) -> Factors:
        quarks, kjes, lost = decay.of(self.chain.quarks), tables.kjes[:, None], assignment.lost
        total, far = decay.total(self.chain), assignment.details.far
        square = pin((total.x + far[0]) ** 2 + (total.y + far[1]) ** 2)
        common = mixture_density(self._pair_mixture(assignment), square)
        if self.model.config.detector.showers.masses:
            common *= math.prod(self._mass_factor(assignment, *each) for each in enumerate(quarks))

        matched: list[Array] = []
        displaced: list[Array | None] = []
        for i, energy in enumerate(jets.acting_energies(self.model, self.chain, decay)):
            on_axis, off_axis = self._jet(assignment, i, with_scale_axis(energy), kjes)
            matched.append(jnp.where(lost[i], 1, on_axis))
            displaced.append(jnp.where(lost[i], 0, off_axis))

        clean, rough = self._missing_factors(assignment, decay, kjes)
        if (corrections := assignment.prepared.corrections) is not None:
            clean, rough = clean * corrections[0][..., None], rough * corrections[1][..., None]
        fate: Any = 1.0
        if self.may_lose:
            unseen = pin(add(*(scale(lost[i], quark) for i, quark in enumerate(quarks))))
            fate = self.lost_factor(assignment, FourVector(*map(with_scale_axis, unseen)), kjes)
        return Factors(common, matched, displaced, fate, clean, rough)

    @property
    def dimension(self) -> int:
        return sum(draw.sizes(self))

    def observe(self, trial: Trial, u_recoil: Array, u: Array) -> Observed:
        return observation.observe(self, trial, pin(draw.draw_showered(self, trial, u_recoil, u)))
