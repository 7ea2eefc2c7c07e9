"""A reaction's integrand, at every (m_t, k) hypothesis from one set of points:

    mu(y; m_t) x the blocks' Jacobians x W(x, y; k).

Only what a block makes follow the mass has that axis, and only W has the axis of k. So mu is
computed once for all k, and most jets' factors once for all masses.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.block import Guesses, Scene
from jaxme.blocks.choice import blocks_of
from jaxme.chains.tree import Decay
from jaxme.detector.assignment import Assignment
from jaxme.detector.model import Model, Tables
from jaxme.detector.response import Factors, Response, with_scale_axis
from jaxme.engine.problem import Variable
from jaxme.processes.reaction import Reaction, parton_weight
from jaxme.qmc.fusion import pin


def variables_of(response: Response, masses: np.ndarray) -> list[Variable]:
    ranked = [each for block in blocks_of(response) for each in block.variables(response, masses)]
    return [variable for _, variable in sorted(ranked, key=lambda pair: pair[0])]


def scene_of(response: Response, tables: Tables, assignment: Assignment, rows: Array) -> Scene:
    """``rows`` has one for each variable."""
    names = [each.name for each in variables_of(response, np.array([172.5]))]
    return Scene(response, tables, assignment, dict(zip(names, rows, strict=True)))


def first_proposal(scene: Scene) -> Array:
    """The cells' probabilities before any point is drawn, up to a factor: (variables, cells)."""
    guesses: Guesses = {}
    for block in blocks_of(scene.response):
        guesses |= block.guess(scene, guesses)
    return jnp.stack(pin([guesses[name] for name in scene.x]))


def place(scene: Scene) -> tuple[Decay, Sequence[Any]]:
    """All the legs, and all the blocks' Jacobians."""
    decay = Decay({}, {})
    jacobians: list[Any] = []
    for block in blocks_of(scene.response):
        placed = block.place(scene, decay)
        decay, jacobians = decay.joined(placed.decay), [*jacobians, *placed.jacobians]
    return decay, jacobians


def terms(
    reaction: Reaction,
    model: Model,
    tables: Tables,
    both: tuple[Assignment, Assignment],
    points: Array,
    volume: Array,
) -> tuple[Decay, Factors]:
    """The legs are placed for the first assignment, and compared with the second.

    ``volume`` is one over the density of the (variables, points). It joins ``common``, as mu does.
    """
    response, (assignment, seen) = reaction.response(model), both
    decay, jacobians = place(scene_of(response, tables, assignment, points))
    mass_index = jnp.arange(len(tables.mt))[:, None]
    mu = parton_weight(reaction, model, tables, mass_index, decay, assignment.charge)
    exists = jnp.ones((), bool)
    # Far off shell the Jacobians' own product would overflow float32, so mu meets them one by one.
    for jacobian in reversed(jacobians):
        mu, exists = mu * jacobian, exists & (jacobian > 0)
    factors = response.factors(tables, seen, decay)
    common = with_scale_axis(pin(jnp.where(exists, mu * volume * factors.common, 0)))
    # A point that counts for nothing may have a neutrino beyond float32.
    clean, rough = jax.tree.map(
        lambda missing: jnp.where(common == 0, 0, missing), (factors.clean, factors.rough)
    )
    return decay, factors._replace(common=common * factors.by_scale, clean=clean, rough=rough)


def total(factors: Factors) -> Array:
    """The sum over which jets are displaced, as (masses, scales, points), in factored form.

    The jets that are the same at every mass are multiplied first. XLA runs several short loops
    faster than one long one, so each stage is pinned.
    """
    jets = list(zip(factors.matched, factors.displaced, strict=True))
    fixed = [jet for jet in jets if jet[0].ndim < 3]
    moving = [jet for jet in jets if jet[0].ndim == 3]

    def either(matched: Array, displaced: Array | None) -> Array:
        return matched if displaced is None else matched + displaced

    if factors.clean is None:
        moving = pin(moving) if len(moving) > 1 else moving
        shared = pin(math.prod(either(*jet) for jet in fixed)) if fixed else 1
        return factors.common * math.prod(either(*jet) for jet in moving) * shared

    # The terms in which no jet so far is displaced, and those in which some is
    fixed = [(pin(matched), displaced) for matched, displaced in fixed]
    none: Any = math.prod(matched for matched, _ in fixed)
    some: Any = 0
    if fixed:
        none, some = pin((none, jnp.maximum(math.prod(either(*jet) for jet in fixed) - none, 0)))
    for matched, displaced in pin(moving):
        none, some = none * matched, some * either(matched, displaced) + none * displaced
    clean, rough = pin((factors.clean, factors.rough))
    return factors.common * (clean * none + rough * some)
