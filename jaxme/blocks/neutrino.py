"""The neutrinos of leptonic tops. They are placed last, for each mass or once for all."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.block import Block, Guesses, Placed, Rank, Ranked, Scene, resonance_variable
from jaxme.blocks.ellipse import Ellipse, Solution, ellipse_of, on_ellipse
from jaxme.blocks.guesses import resonance_guess
from jaxme.blocks.jet import Follows, LeptonicTop, measured_lepton_b, middle_energy, stretch
from jaxme.blocks.line import on_line
from jaxme.blocks.lost import quark_axis
from jaxme.blocks.steering import towards_crossings
from jaxme.chains.tree import Decay
from jaxme.detector.response import Response
from jaxme.engine.problem import Variable
from jaxme.physics.vectors import FourVector, Plane, along, dot, gap_between, scale
from jaxme.qmc.circle import unit_circle
from jaxme.qmc.fusion import pin

#: A lost b within 0.02 of its lepton is left out, since float32 loses their angle. 1 in 10^4 is.
_LEAST_GAP = 4e-4
#: In GeV: about how far the widths of the W and the top move an ellipse, with the steering's error.
#: Two neutrinos are never steered more tightly, however well the recoil is known.
_NATURAL_WIDTH = 4.0
#: They are steered more loosely than the recoil's core, to reach its tails too.
_LOOSER_FIRST, _LOOSER_SECOND = 2.0, 1.2


def recoils(response: Response) -> bool:
    """If the legs have no pT of their own, the balance fixes that of the last neutrino."""
    return response.model.config.detector.pair_pt.enabled


def measured_masses(
    lepton: FourVector, b: FourVector, met: Array, pole: Any
) -> tuple[Array, Array]:
    """The squared masses that the missing momentum gives: the W's, and the top's for both roots.

    s_W = 2 pT(lepton) pT(neutrino) (cosh dy - cos dphi). The W is on its ``pole`` if some gap
    in rapidity dy allows that. Otherwise dy = 0, and it has its transverse mass.
    """
    lepton_pt = jnp.hypot(lepton.x, lepton.y)
    neutrino_pt = jnp.sqrt(met[0] ** 2 + met[1] ** 2 + 1)  # 1 GeV keeps dy finite.
    overlap = lepton.x * met[0] + lepton.y * met[1]
    s_w = jnp.maximum(pole, 2 * (lepton_pt * neutrino_pt - overlap))
    cosh = (s_w / 2 + overlap) / (lepton_pt * neutrino_pt)
    step = cosh + jnp.sqrt(jnp.maximum(cosh**2 - 1, 0))  # exp(dy)
    rise = (lepton.e + lepton.z) / lepton_pt * jnp.stack([step, 1 / step])  # exp(y)
    energy, pz = neutrino_pt * (rise + 1 / rise) / 2, neutrino_pt * (rise - 1 / rise) / 2
    return s_w, s_w + 2 * dot(b, lepton) + 2 * dot(b, FourVector(energy, met[0], met[1], pz))


def _guesses(scene: Scene, top: LeptonicTop) -> Guesses:
    """The top is above its pole if its lepton and b ask for that."""
    found = {top.neutrino: jnp.ones_like(scene.x[top.neutrino])}
    if top.top in scene.x:
        w_pole, pole = scene.central_pole(top.w), scene.central_pole(top.top)
        needed = 1.2 * measured_lepton_b(scene, top) + w_pole.mass_squared
        hint = jnp.maximum(needed * ~scene.jet(top.b).lost, pole.mass_squared)
        found[top.top] = resonance_guess(scene.x[top.top], pole, hint)
        found[top.w] = resonance_guess(scene.x[top.w], w_pole, w_pole.mass_squared)
    return found


def _ellipse(scene: Scene, top: LeptonicTop, earlier: Decay) -> tuple[Ellipse, Any]:
    """And the product of its two virtualities' slopes. Without their variables, on the poles."""
    axes = along(1.0, scene.lepton(top.lepton).direction), quark_axis(scene, top.b)[0]
    s_w, s_top = scene.pole(top.w).mass_squared, scene.pole(top.top).mass_squared
    slopes: Any = 1.0
    if top.top in scene.x:
        (s_w, w_slope), (s_top, top_slope) = scene.virtuality(top.w), scene.virtuality(top.top)
        slopes = pin(w_slope * top_slope)
    if scene.response.may_lose:
        slopes = pin(jnp.where(gap_between(*axes) > _LEAST_GAP, slopes, 0))
    lepton, b = earlier.of([top.lepton, top.b])
    if top.follows is Follows.POLE:
        factor, gap = stretch(scene, top)
        found = ellipse_of(
            axes, lepton, scale(middle_energy(scene, top.b), axes[1]), s_w, s_w + gap
        )
        return found._replace(s_top=s_top), slopes / factor
    return ellipse_of(axes, lepton, b, s_w, s_top), slopes


def _last(scene: Scene, top: LeptonicTop, earlier: Decay, aim: tuple[Plane, Any]) -> Placed:
    """A neutrino whose pT is near the target, or without a recoil is that."""
    u = scene.x[top.neutrino]
    if recoils(scene.response):
        ellipse, slopes = _ellipse(scene, top, earlier)
        return _placed(top, on_ellipse(ellipse, *aim, u), slopes)
    poles = scene.pole(top.w)[:2], scene.pole(top.top)[:2]
    lepton, b = earlier.of([top.lepton, top.b])
    return _placed(top, on_line(lepton, b, aim[0], *poles, u), 1.0)


def _placed(top: LeptonicTop, found: Solution, slopes: Any) -> Placed:
    virtualities = {top.w: found.s_w, top.top: found.s_top}
    return Placed(Decay({top.neutrino: found.momentum}, virtualities), [found.jacobian * slopes])


@dataclass(frozen=True)
class Neutrino(Block):
    """Its variables are the two virtualities, and its angle on the ellipse that those leave."""

    top: LeptonicTop

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        angle = Variable(self.top.neutrino, 0.0, 1.0, 0.06, periodic=True)
        paths = (self.top.w, self.top.top) if recoils(response) else ()
        squares = [resonance_variable(response, path, masses) for path in paths]
        return [(Rank.NEUTRINO, angle), *((Rank.LEPTONIC_RESONANCE, each) for each in squares)]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        top, found = self.top, _guesses(scene, self.top)
        if not scene.response.pins_neutrino:
            return found
        w_pole, pole = scene.central_pole(top.w), scene.central_pole(top.top)
        lepton, jet = scene.lepton(top.lepton), scene.jet(top.b)
        measured = along(lepton.energy, lepton.direction), scale(jet.energy, jet.axis)
        s_w, s_tops = pin(measured_masses(*measured, scene.assignment.met, w_pole.mass_squared))
        one, other = (resonance_guess(scene.x[top.top], pole, s_top) for s_top in s_tops)
        by_w = resonance_guess(scene.x[top.w], w_pole, s_w)
        return found | {top.top: (one + other) / 2, top.w: by_w}

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        seen = earlier
        if self.top.follows is Follows.POLE:
            seen = jax.tree.map(lambda a: (a[0] + a[-1]) / 2 if jnp.ndim(a) == 2 else a, earlier)
        return _last(scene, self.top, earlier, scene.response.aim(scene.assignment, seen))


@dataclass(frozen=True)
class FirstNeutrino(Block):
    """The same beside a W's neutrino, which can take any pT. So its angle is left to adapt."""

    top: LeptonicTop

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        angle = Variable(self.top.neutrino, 0.0, 1.0, 0.06, periodic=True)
        squares = [resonance_variable(response, p, masses) for p in (self.top.w, self.top.top)]
        return [(Rank.NEUTRINO, angle), *((Rank.LEPTONIC_RESONANCE, each) for each in squares)]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        return _guesses(scene, self.top)

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        ellipse, slopes = _ellipse(scene, self.top, earlier)
        turn = pin(unit_circle(scene.x[self.top.neutrino]))
        return _placed(self.top, ellipse.at(*turn, 1.0), slopes)


@dataclass(frozen=True)
class TwoNeutrinos(Block):
    """The first is steered to where the second can give both their likeliest pT."""

    first: LeptonicTop
    second: LeptonicTop

    def variables(self, response: Response, masses: np.ndarray) -> Ranked:
        tops = self.first, self.second
        angles = [Variable(top.neutrino, 0.0, 1.0, 0.05, periodic=True) for top in tops]
        paths = [path for top in tops[: 1 + recoils(response)] for path in (top.top, top.w)]
        squares = [resonance_variable(response, path, masses) for path in paths]
        ranked = zip((Rank.NEUTRINO, Rank.SECOND_NEUTRINO), angles, strict=True)
        return [*ranked, *((Rank.LEPTONIC_RESONANCE, each) for each in squares)]

    def guess(self, scene: Scene, earlier: Guesses) -> Guesses:
        return _guesses(scene, self.first) | _guesses(scene, self.second)

    def place(self, scene: Scene, earlier: Decay) -> Placed:
        target, width = pin(scene.response.aim(scene.assignment, earlier))
        width = jnp.maximum(width, _NATURAL_WIDTH)
        loose = _LOOSER_FIRST * width if recoils(scene.response) else _NATURAL_WIDTH
        ellipse, slopes = _ellipse(scene, self.first, earlier)
        other, _ = _ellipse(scene, self.second, earlier)
        turn, slope = towards_crossings(ellipse, other, target, loose, scene.x[self.first.neutrino])
        found = ellipse.at(*pin(unit_circle(turn)), slope)
        rest = target[0] - found.momentum.x, target[1] - found.momentum.y
        first = _placed(self.first, found, slopes)
        second = _last(scene, self.second, earlier, (rest, _LOOSER_SECOND * width))
        return Placed(first.decay.joined(second.decay), [*first.jacobians, *second.jacobians])
