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
from jaxme.processes.top_pairs.neutrino import ellipse_of, on_ellipse, on_line, unit_circle
from jaxme.processes.top_pairs.parton_level import Hypotheses, Virtualities
from jaxme.processes.top_pairs.resonances import Pole, poles_of, virtuality
from jaxme.qmc.fusion import pin

#: The most important first, since early Sobol dimensions are the most even. ``b`` is the logarithm
#: of the b's energy over its jet's at the middle mass, and ``lepton`` is the pull of
#: ``lepton_factor``.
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
#: In GeV: about how far the widths of the W and the top move an ellipse, with the steering's error.
#: The neutrinos are never steered more tightly, however well the recoil is known.
_NATURAL_WIDTH = 4.0
#: The neutrinos are steered more loosely than the recoil's core, to reach its tails too.
_LOOSER_FIRST = 2.0
_LOOSER_SECOND = 1.2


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


class _Aim(NamedTuple):
    """The pair's likeliest pT, and a width about it."""

    x: Any
    y: Any
    tolerance: Any


def active_variables(model: Model) -> tuple[str, ...]:
    """Those of ``VARIABLES`` that this model integrates over."""
    detector = model.config.detector
    unused = [] if detector.leptons.smear else ["lepton_0", "lepton_1"]
    unused += [] if detector.pair_pt.enabled else ["top_1", "w_1"]
    return tuple(name for name in VARIABLES if name not in unused)


def _side(
    model: Model, hypotheses: Hypotheses, slot: Slot, x: dict[str, Array], side: int
) -> _Side:
    """With a recoil the b's energy is in proportion to m_t, as the likeliest one nearly is.

    A point's weight then changes less between the masses, which saves a third of the points. With
    no recoil it saves none, and all masses share the b.
    """
    measured = slot.leptons[side]
    b_energy = slot.jet_energy[side] * jnp.exp(x[f"b_{side}"])
    energy, weight = lepton_factor(model, measured, x.get(f"lepton_{side}", 0 * b_energy))
    if model.config.detector.pair_pt.enabled:
        b_energy = hypotheses.mt[:, None] / hypotheses.mt.mean() * pin(b_energy)[None]
    energy, b_energy, volume = pin((energy, b_energy, weight * b_energy**2 / 2))
    return _Side(
        lepton=along(energy, measured.lepton_direction),
        b=along(b_energy, slot.jet_direction[side]),
        volume=volume,
    )


def _aim(model: Model, slot: Slot) -> _Aim:
    if not model.config.detector.pair_pt.enabled:
        return _Aim(-slot.extra[0], -slot.extra[1], _NATURAL_WIDTH)
    x, y, tolerance = pair_target(model, slot)
    return _Aim(x, y, jnp.maximum(tolerance, _NATURAL_WIDTH))


def _resonances(
    x: dict[str, Array], side: int, w_pole: Pole, top_pole: Pole
) -> tuple[Array, Array, Array]:
    """s_W, s_top, and the product of their slopes in their variables."""
    s_w, w_slope = pin(virtuality(x[f"w_{side}"], w_pole))
    s_top, top_slope = pin(virtuality(x[f"top_{side}"], top_pole))
    return s_w, s_top, w_slope * top_slope


def place_partons(model: Model, hypotheses: Hypotheses, slot: Slot, points: Array) -> Point:
    """For ``points`` of shape (variables, points). Each mass has its own neutrinos.

    The first is steered to where the second can give the pair its likeliest pT. If the pair has a
    pT of its own, the second is drawn near there. If not, the balance fixes its pT, and its two
    resonances' masses follow from its rapidity.
    """
    x = dict(zip(active_variables(model), points, strict=True))
    recoils = model.config.detector.pair_pt.enabled
    w_pole, top_pole, antitop_pole = poles_of(model, hypotheses, 1.0)
    top, antitop = (_side(model, hypotheses, slot, x, side) for side in range(2))
    aim = _aim(model, slot)
    seen = add(top.lepton, top.b, antitop.lepton, antitop.b)
    target = pin((aim.x - seen.x, aim.y - seen.y))

    s_w, s_top, top_slopes = _resonances(x, 0, w_pole, top_pole)
    if recoils:
        *squares, antitop_slopes = _resonances(x, 1, w_pole, antitop_pole)
    else:
        squares, antitop_slopes = [w_pole.mass_squared, antitop_pole.mass_squared], jnp.ones(())
    first = ellipse_of(slot.gaps[0], slot.planes[0], top.lepton, top.b, s_w, s_top)
    given = slot.gaps[1], slot.planes[1], antitop.lepton, antitop.b, squares[0], squares[1]
    width = aim.tolerance * (_LOOSER_FIRST if recoils else 1)
    turn, slope = towards_crossings(first, ellipse_of(*given), target, width, x["angle_0"])
    neutrino = pin(first.at(*pin(unit_circle(turn))))

    rest = target[0] - neutrino.x, target[1] - neutrino.y
    if recoils:
        other = pin(on_ellipse(*given, rest, _LOOSER_SECOND * aim.tolerance, x["angle_1"]))
        q = pin((seen.x + neutrino.x + other.momentum.x, seen.y + neutrino.y + other.momentum.y))
    else:
        other = on_line(antitop.lepton, antitop.b, rest, w_pole[:2], antitop_pole[:2], x["angle_1"])
        q = aim.x, aim.y
    return Point(
        partons=Partons(top.lepton, neutrino, top.b, antitop.b, antitop.lepton, other.momentum),
        s=Virtualities(s_w, s_top, other.s_w, other.s_top),
        jacobians=(
            top.volume * first.jacobian(slope) * top_slopes,
            antitop.volume * other.jacobian * antitop_slopes,
        ),
        q=q,
    )
