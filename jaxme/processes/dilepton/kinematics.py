"""From the variables to the six partons, at every mass.

Each top has its b's energy, its W's and its own virtuality, its lepton's energy, and the angle of
its neutrino on an ellipse. Side 0 is the top quark's, with the positive lepton.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector, add, along
from jaxme.processes.dilepton.slots import Slot
from jaxme.processes.dilepton.steering import towards_crossings
from jaxme.processes.model import Model
from jaxme.processes.top_pairs.measured import lepton_factor, pair_target
from jaxme.processes.top_pairs.neutrino import (
    Neutrino,
    ellipse_of,
    on_ellipse,
    on_line,
    unit_circle,
)
from jaxme.processes.top_pairs.parton_level import Hypotheses, Virtualities
from jaxme.processes.top_pairs.resonances import Pole, central_poles, poles_of, virtuality
from jaxme.qmc.fusion import pin

#: The most important first, since early Sobol dimensions are the most even. ``b`` is the logarithm
#: of the b's energy over its jet's, and ``lepton`` is the pull of ``lepton_factor``.
VARIABLES = (
    "angle_0",
    "b_0",
    "b_1",
    "angle_1",
    "lepton_0",
    "lepton_1",
    "top_0",
    "w_0",
    "top_1",
    "w_1",
)
#: In GeV: about how far the widths of the W and the top move an ellipse, with the steering's error
_NATURAL_WIDTH = 4.0
#: In GeV: about how far the b quarks move the pair's pT between the masses of a usual grid
_LEAST_TOLERANCE = 4.0


class Point(NamedTuple):
    """Arrays that broadcast to (masses, points)."""

    partons: Partons  # the antitop's are ``b_had``, ``down`` and ``up``
    s: Virtualities
    #: Their product is the six d^3p/(2E) per unit of the variables, times the leptons' W.
    jacobians: tuple[Array, Array]
    q: tuple[Any, Any]  # the pair's pT


class _Side(NamedTuple):
    lepton: FourVector
    b: FourVector
    volume: Array  # of those two


def active_variables(model: Model) -> tuple[str, ...]:
    """Those of ``VARIABLES`` that this model integrates over."""
    detector = model.config.detector
    unused = [] if detector.leptons.smear else ["lepton_0", "lepton_1"]
    unused += [] if detector.pair_pt.enabled else ["top_1", "w_1"]
    return tuple(name for name in VARIABLES if name not in unused)


def _side(model: Model, slot: Slot, x: dict[str, Array], side: int) -> _Side:
    measured = slot.leptons[side]
    b_energy = slot.jet_energy[side] * jnp.exp(x[f"b_{side}"])
    energy, weight = lepton_factor(model, measured, x.get(f"lepton_{side}", 0 * b_energy))
    energy, b_energy, volume = pin((energy, b_energy, weight * b_energy**2 / 2))
    return _Side(
        along(energy, measured.lepton_direction), along(b_energy, slot.jet_direction[side]), volume
    )


def _with_recoil(model: Model, hypotheses: Hypotheses, slot: Slot, x: dict[str, Array]) -> Point:
    """The neutrinos are placed once, for the middle mass. At any other, each b's energy follows:

        s_top - s_W = 2 b . W, which is linear in that energy.

    So every point has a solution at every mass, and its weight is smooth in the mass.
    """
    w_pole, *top_poles = poles_of(model, hypotheses, 1.0)
    middle = Pole(*central_poles(model, hypotheses.mt.mean())["top"])
    sides = [_side(model, slot, x, side) for side in range(2)]
    s_w, w_slopes = zip(*(pin(virtuality(x[f"w_{i}"], w_pole)) for i in range(2)), strict=True)
    placed = [pin(virtuality(x[f"top_{i}"], middle)[0]) for i in range(2)]
    given = [(slot.gaps[i], slot.planes[i], *sides[i][:2], s_w[i], placed[i]) for i in range(2)]

    aim_x, aim_y, tolerance = pair_target(model, slot)
    tolerance = jnp.maximum(tolerance, _LEAST_TOLERANCE)
    seen = add(*sides[0][:2], *sides[1][:2])
    target = pin((aim_x - seen.x, aim_y - seen.y))
    first, second = (ellipse_of(*each) for each in given)
    turn, slope = towards_crossings(first, second, target, 1.5 * tolerance, x["angle_0"])
    momentum = pin(first.at(*pin(unit_circle(turn))))
    rest = target[0] - momentum.x, target[1] - momentum.y
    neutrinos = [
        Neutrino(momentum, s_w[0], placed[0], first.jacobian(slope)),
        pin(on_ellipse(*given[1], rest, 1.2 * tolerance, x["angle_1"])),
    ]

    quarks, s_top, jacobians = [], [], []
    for i, (side, neutrino) in enumerate(zip(sides, neutrinos, strict=True)):
        s, top_slope = pin(virtuality(x[f"top_{i}"], top_poles[i]))
        exists = (neutrino.jacobian > 0)[None] & (s > s_w[i][None] + 1)
        growth = pin(jnp.where(exists, (s - s_w[i][None]) / (placed[i] - s_w[i])[None], 1))
        shared = pin(side.volume * neutrino.jacobian * w_slopes[i])
        quarks.append(along(side.b.e[None] * growth, slot.jet_direction[i]))
        s_top.append(s)
        jacobians.append(jnp.where(exists, shared[None] * growth * top_slope, 0))
    leptons = [side.lepton for side in sides]
    momenta = [neutrino.momentum for neutrino in neutrinos]
    partons = Partons(leptons[0], momenta[0], quarks[0], quarks[1], leptons[1], momenta[1])
    pair = add(pin(add(*leptons, *momenta)), *quarks)
    squares = Virtualities(s_w[0], s_top[0], s_w[1], s_top[1])
    return Point(partons, squares, (jacobians[0], jacobians[1]), pin((pair.x, pair.y)))


def _without_recoil(model: Model, hypotheses: Hypotheses, slot: Slot, x: dict[str, Array]) -> Point:
    """The pair has no pT of its own, which fixes the second neutrino's. Each mass has its own."""
    w_pole, top_pole, antitop_pole = poles_of(model, hypotheses, 1.0)
    top, antitop = (_side(model, slot, x, side) for side in range(2))
    s_w, w_slope = pin(virtuality(x["w_0"], w_pole))
    s_top, top_slope = pin(virtuality(x["top_0"], top_pole))
    q = -slot.extra[0], -slot.extra[1]
    seen = add(*top[:2], *antitop[:2])
    target = pin((q[0] - seen.x, q[1] - seen.y))
    first = ellipse_of(slot.gaps[0], slot.planes[0], *top[:2], s_w, s_top)
    on_shell = w_pole.mass_squared, antitop_pole.mass_squared
    second = ellipse_of(slot.gaps[1], slot.planes[1], *antitop[:2], *on_shell)
    turn, slope = towards_crossings(first, second, target, _NATURAL_WIDTH, x["angle_0"])
    momentum = pin(first.at(*pin(unit_circle(turn))))
    rest = target[0] - momentum.x, target[1] - momentum.y
    other = on_line(*antitop[:2], rest, w_pole[:2], antitop_pole[:2], x["angle_1"])
    partons = Partons(top.lepton, momentum, top.b, antitop.b, antitop.lepton, other.momentum)
    jacobians = (
        top.volume * first.jacobian(slope) * (w_slope * top_slope),
        antitop.volume * other.jacobian,
    )
    return Point(partons, Virtualities(s_w, s_top, other.s_w, other.s_top), jacobians, q)


def place_partons(model: Model, hypotheses: Hypotheses, slot: Slot, points: Array) -> Point:
    """For ``points`` of shape (variables, points)."""
    x = dict(zip(active_variables(model), points, strict=True))
    place_fn = _with_recoil if model.config.detector.pair_pt.enabled else _without_recoil
    return place_fn(model, hypotheses, slot, x)
