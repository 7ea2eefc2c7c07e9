"""A jet that lies along its quark, with a double Gaussian for its energy.

With the chance f = ``detector.stray.fraction``, a quark that may stray has radiation in its place:

    W(E, tag | quark; k) = (1 - f) P(tag | flavour) W(E | quark; k) + f P(tag | light) stray(E; k).
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import angles_of
from jaxme.detector.model import Model
from jaxme.detector.transfer import draw_jet, draw_jet_above, draw_stray_pt, jet_density
from jaxme.physics.vectors import FourVector, Plane
from jaxme.qmc.fusion import pin


class QuarkJets(NamedTuple):
    """As they are measured at k = 1. Sequences run over the quarks."""

    pt: list[Array]
    eta: Array
    phi: Array
    is_b: Sequence[Any]  # how each is tagged
    total: Plane
    weight: Any


def tag_terms(model: Model, is_b: bool, may_stray: bool, tagged: Any, xp: Any) -> tuple[Any, Any]:
    """The factors of W(E | quark; k) and of stray(E; k)."""
    light, b = (xp.where(tagged, rate, 1 - rate) for rate in model.detector.tags)
    fraction = model.detector.stray[0] if may_stray else 0
    return (1 - fraction) * (b if is_b else light), fraction * light


def measure_jets(
    model: Model,
    quarks: Sequence[FourVector],
    is_b: Sequence[Any],
    u: Array,
    largest_kjes: Array | None = None,
    u_stray: Sequence[Array | None] = (),
) -> QuarkJets:
    """From one uniform number for each, and another for each that may stray.

    A background has many soft partons, and left to chance the few that pass would have huge
    weights. So with ``largest_kjes`` each jet is drawn above the cut, and weighted by that chance.
    The weight also turns the configured response into a user's.
    """
    if not quarks:
        return QuarkJets([], u, u, [], (0.0, 0.0), 1.0)
    true_pt, eta, phi = angles_of(quarks)
    pt = []
    weight: Any = 1.0
    for i, quark in enumerate(quarks):
        row, sine = model.jet_row(is_b[i], abs(eta[i])), true_pt[i] / quark.e
        unit = sine * model.flavour_scale(is_b[i])
        if largest_kjes is None:
            energy = draw_jet(row, quark.e, u[i])
        else:
            least = model.config.selection.jet_pt / (largest_kjes * unit)
            energy, chance = draw_jet_above(row, quark.e, least, u[i])
            weight = weight * chance
        if model.transfer_fn is not None:
            users = model.call(model.transfer_fn, energy, quark.e, abs(eta[i]), is_b[i])
            weight = weight * users / jet_density(row, energy, quark.e)
        pt.append(energy * unit)

    stray, tagged_as_b = model.detector.stray, list(is_b)
    for i, luck in enumerate(u_stray):
        if luck is not None:
            pt[i] = jnp.where(luck < stray[0], draw_stray_pt(stray, luck / stray[0]), pt[i])
            tagged_as_b[i] = is_b[i] & (luck >= stray[0])
    x = sum(pt[i] / true_pt[i] * quark.x for i, quark in enumerate(quarks))
    y = sum(pt[i] / true_pt[i] * quark.y for i, quark in enumerate(quarks))
    return QuarkJets(pin(pt), eta, phi, tagged_as_b, pin((x, y)), pin(weight))
