"""The response with one jet for each quark:

    prior(q + other jets) x W(missing momentum) x product over the quarks of W(jet | quark; k),

where q is the pT of all the legs together. ``detector.parts`` has each factor.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.tree import Decay
from jaxme.detector import tagging
from jaxme.detector.acceptance import JetLists, Observed, columns_of, passes_kinematics
from jaxme.detector.assignment import Assignment, Listing, read_assignments, roles_of
from jaxme.detector.events import NO_ROLE
from jaxme.detector.model import Model, Tables
from jaxme.detector.parts import recoil
from jaxme.detector.parts.jets import QuarkJets, measure_jets, tag_terms
from jaxme.detector.parts.leptons import measure_leptons
from jaxme.detector.parts.radiation import draw_radiation, radiation_dimension, radiation_factor
from jaxme.detector.response import Factors, Response, Trial, with_scale_axis
from jaxme.detector.transfer import stray_density
from jaxme.physics.vectors import FourVector, Plane, add
from jaxme.qmc.fusion import pin

#: Where its jet says nothing of a b, a top's decay gives it about this pT, within this logarithm.
_USUAL_B_PT, _USUAL_B_SPREAD = 55.0, 0.5


def met_factor(model: Model, tables: Tables, assignment: Assignment, q: Plane) -> Any:
    """W(missing momentum); see ``detector.parts.recoil``."""
    x, y = q[0] - assignment.visible[0], q[1] - assignment.visible[1]
    if model.config.detector.met.constrain:
        square = (x - assignment.met[0]) ** 2 + (y - assignment.met[1]) ** 2
        return recoil.mixture_density(model.detector.met, square)
    if model.config.selection.met == 0:
        return 1.0
    return recoil.cut_efficiency(tables.met_efficiency, jnp.sqrt(x**2 + y**2 + 1e-6))


def recoil_factor(model: Model, tables: Tables, assignment: Assignment, q: Plane) -> Any:
    """prior(q + other jets) x W(missing momentum)."""
    factor = met_factor(model, tables, assignment, q)
    if not model.config.detector.pair_pt.enabled:
        return factor
    square = (q[0] + assignment.extra[0]) ** 2 + (q[1] + assignment.extra[1]) ** 2
    return recoil.mixture_density(model.detector.pair_pt, square) * factor


def select(
    model: Model,
    leptons: tuple[Sequence[FourVector], Sequence[Any], Array],
    jets: QuarkJets,
    others: JetLists,
    measured_q: Plane,
    kjes: Array,
    u_tags: Array,
) -> Observed:
    """Measure the ``leptons``, multiply the quarks' jets by k, and apply the selection.

    The missing momentum is what these leave of ``measured_q``. With one of ``u_tags`` for each jet
    the tags are left to chance. With a single one they pass, and the weight has that chance.
    """
    cuts = model.config.selection
    seen, lepton_pt = measure_leptons(model, *leptons)
    met = tuple(measured_q[i] - lepton_pt[i] - kjes * jets.total[i] for i in range(2))
    pt = [kjes * each for each in jets.pt]
    rates = [jnp.where(is_b, model.detector.tags[1], model.detector.tags[0]) for is_b in jets.is_b]
    if len(u_tags) == 1:
        chance = tagging.tag_efficiency(cuts, rates, pt, others)
        tags = tagging.draw_passing_tags(cuts, rates, pt, others, u_tags[0])
    else:
        tags = [u < rate for u, rate in zip(u_tags, rates, strict=True)]
        all_tags = [*tags, *(others.tagged & others.present)]
        chance = tagging.passes_tags(cuts, all_tags, [*pt, *others.pt])
    everything = JetLists(
        present=jnp.concatenate([jnp.ones(jets.eta.shape, bool), others.present]),
        pt=[*pt, *others.pt],
        eta=jnp.concatenate([jets.eta, others.eta]),
        phi=jnp.concatenate([jets.phi, others.phi]),
        tagged=[*tags, *others.tagged],
    )
    passed = passes_kinematics(cuts, seen, everything, (met[0], met[1]))
    columns = columns_of(seen, everything, (met[0], met[1]))
    return Observed(jnp.where(passed, jets.weight * chance, 0), columns)


class Plain(Response):
    """The light quarks may stray, or in a chain without any the b quarks."""

    def _can_stray(self, quark: int) -> bool:
        return all(self.chain.is_b) or not self.chain.is_b[quark]

    def _strays(self, quark: int) -> bool:
        return self._can_stray(quark) and self.model.config.detector.stray.fraction > 0

    def _tag_terms(self, assignment: Assignment, quark: int, xp: Any) -> tuple[Any, Any]:
        tagged = assignment.jet_tagged[..., quark]
        return tag_terms(self.model, self.chain.is_b[quark], self._strays(quark), tagged, xp)

    @property
    def pins_neutrino(self) -> bool:
        return self.model.config.detector.met.constrain

    def describe(self, listing: Listing) -> tuple[Assignment, np.ndarray]:
        return read_assignments(listing), np.log(radiation_factor(self.model.config, listing))

    def tag_chance(self, assignment: Assignment, xp: Any) -> Any:
        each = [sum(self._tag_terms(assignment, i, xp)) for i in range(len(self.chain.quarks))]
        return xp.stack(each).prod(axis=0) if each else 1.0

    def jet(self, assignment: Assignment, quark: int, energy: Array, kjes: Array) -> Any:
        """The density of the jet's energy given its tag, if it is matched and if it is stray."""
        measured, abs_eta = assignment.jet_energy[quark], assignment.jet_abs_eta[quark]
        is_b = self.chain.is_b[quark]
        matched = self.model.jet_transfer(measured, with_scale_axis(energy), abs_eta, is_b, kjes)
        if not self._strays(quark):
            return matched, None
        own, other = self._tag_terms(assignment, quark, jnp)
        share = other / (own + other)
        stray = share * stray_density(self.model.detector.stray, measured / kjes, abs_eta) / kjes
        matched, stray = pin(1 - share) * matched, pin(stray)
        # A stray jet is tagged as a light one, so only a b's is told apart.
        return (matched, stray) if is_b else (matched + stray, None)

    def guess(self, assignment: Assignment, quark: int, energy: Array, kjes: Array) -> Array:
        density, stray = self.jet(assignment, quark, energy, kjes[:, None])
        if stray is not None:
            usual = _USUAL_B_PT * jnp.cosh(assignment.jet_abs_eta[quark])
            pull = jnp.log(with_scale_axis(energy) / usual) / _USUAL_B_SPREAD
            density += stray / (1 + pull**2 / 3) ** 2
        return pin(density).mean(axis=-2)

    def aim(self, assignment: Assignment, decay: Decay) -> tuple[Plane, Any]:
        prior, noise = self.model.detector.pair_pt, self.model.detector.met
        q, width = -assignment.extra, 1 / (prior.weights / prior.widths).sum()
        if self.model.config.detector.met.constrain:
            bulk = (prior.weights * prior.widths).sum()
            blur = 1 / (noise.weights / noise.widths).sum()
            q += assignment.balance * bulk**2 / (bulk**2 + blur**2)
            width = jnp.minimum(width, blur)
        rest = add(*decay.momenta.values())
        return (q[0] - rest.x, q[1] - rest.y), width

    def factors(self, tables: Tables, assignment: Assignment, decay: Decay) -> Factors:
        total = decay.total(self.chain)
        common = recoil_factor(self.model, tables, assignment, pin((total.x, total.y)))
        quarks = enumerate(decay.of(self.chain.quarks))
        jets = [self.jet(assignment, i, quark.e, tables.kjes[:, None]) for i, quark in quarks]
        return Factors(common, [jet[0] for jet in jets], [jet[1] for jet in jets])

    def _sizes(self) -> list[int]:
        """Uniform numbers for the jets, the leptons, the noise, stray jets, tags and radiation."""
        quarks, leptons = len(self.chain.quarks), len(self.chain.legs("lepton"))
        strays = sum(map(self._can_stray, range(quarks)))
        radiation = radiation_dimension(self.model.config, quarks)
        return [quarks, leptons, 2, strays, max(quarks, 1), radiation]

    @property
    def dimension(self) -> int:
        return sum(self._sizes())

    def observe(self, trial: Trial, u_recoil: Array, u: Array) -> Observed:
        model, chain = self.model, self.chain
        numbers = jnp.split(u, np.cumsum(self._sizes())[:-1])
        u_jets, u_leptons, u_noise, u_stray, u_tags, u_others = numbers
        others, q = pin(draw_radiation(model, len(chain.quarks), u_recoil, u_others))
        decay, weight = pin(trial.decay_fn(q))
        quarks, leptons = decay.of(chain.quarks), decay.of(chain.legs("lepton"))
        lucks = iter(u_stray)
        luck = [next(lucks) if self._strays(i) else None for i in range(len(quarks))]
        jets = measure_jets(model, quarks, chain.is_b, u_jets, u_stray=luck)
        noise = recoil.draw_vector(model.detector.met, *u_noise)
        measured_q = pin((q[0] + noise[0], q[1] + noise[1]))
        u_tags = u_tags[:1] if trial.summed else u_tags
        given = (leptons, trial.flavours, u_leptons), jets, others, measured_q, trial.kjes, u_tags
        event = select(model, *given)

        matched = [True if each is None else each >= model.detector.stray[0] for each in luck]
        roles = [jnp.where(*pair, NO_ROLE) for pair in zip(matched, roles_of(chain), strict=True)]
        truth = {
            "jet_role": roles,
            "jet_parton_energy": [
                jnp.where(matched[i], p.e, jnp.nan) for i, p in enumerate(quarks)
            ],
            "lepton_parton_energy": [p.e for p in leptons],
            "pair": q,
        }
        weight = jnp.where(event.weight > 0, weight * event.weight, 0)
        return Observed(weight, event.columns | truth)
