"""From the six final particles to the differential cross section of W + 4 partons.

d sigma = ``to_picobarn`` x ``exact`` x (the W's propagator) x delta^2(pT) x prod d^3p / (2E).
"""

import math
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.density.model import LIGHTEST_SYSTEM, Model
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2, alpha_s
from jaxme.physics.pdf import xf
from jaxme.physics.vectors import FourVector, add, dot
from jaxme.physics.wjets.process import coupling_factor
from jaxme.physics.wjets.sampled import GLUON_INDEX, sampled_square

_KNOTS = 2048
_X_MAX = 0.995
_IS_B = np.abs(np.arange(11) - GLUON_INDEX) == 5


class Partons(NamedTuple):
    """The final state, with no net pT."""

    jets: tuple[FourVector, ...]
    lepton: FourVector
    neutrino: FourVector
    w_mass_squared: Array
    positive: Array  # whether the lepton's charge is


def massless(x: Array, y: Array, eta: Array) -> FourVector:
    pt, rise = jnp.sqrt(x**2 + y**2), jnp.exp(eta)
    return FourVector(pt * (rise + 1 / rise) / 2, x, y, pt * (rise - 1 / rise) / 2)


def on_shell(p: FourVector) -> FourVector:
    """Remove the mass that rounding gave a massless particle."""
    return p._replace(e=jnp.sqrt(p.x**2 + p.y**2 + p.z**2))


def to_picobarn(model: Model) -> float:
    """The couplings, the powers of 2 pi and the change of units."""
    physics = model.config.physics
    with jax.enable_x64(True):
        strong = float(alpha_s(physics, model.config.background.scale))
    return coupling_factor(physics, strong, 4) * PB_PER_INVERSE_GEV2 / (2 * math.pi) ** 14


def _logit_range(model: Model) -> tuple[float, float]:
    x_min = (LIGHTEST_SYSTEM / model.config.collider.energy) ** 2
    return math.log(x_min / (1 - x_min)), math.log(_X_MAX / (1 - _X_MAX))


@jax.jit
def tabulate_beams(model: Model) -> Array:
    """x f / (spins x colours), by (beam, negative or positive W, knot, outgoing flavour).

    A W- process is looked up as its CP image, so its flavours are conjugated.
    """
    x = jax.nn.sigmoid(jnp.linspace(*_logit_range(model), _KNOTS, dtype=model.pdf.values.dtype))
    states = np.where(np.arange(11) == GLUON_INDEX, 16, 6).astype(x.dtype)
    proton = jnp.maximum(xf(model.pdf, x, model.config.background.scale), 0) / states[None]
    second = proton[:, ::-1] if model.config.collider.beams == "ppbar" else proton
    return jnp.stack([jnp.stack([beam, beam[:, ::-1]]) for beam in (proton, second)])


def _fractions(model: Model, partons: Partons) -> tuple[Array, Array]:
    """The beams' momentum fractions, summed so that the smaller does not cancel away."""
    plus = minus = jnp.zeros_like(partons.w_mass_squared)
    for p in (*partons.jets, partons.lepton, partons.neutrino):
        large = p.e + jnp.abs(p.z)
        small = (p.x**2 + p.y**2) / large
        plus += jnp.where(p.z > 0, large, small)
        minus += jnp.where(p.z > 0, small, large)
    return plus / model.config.collider.energy, minus / model.config.collider.energy


def _cell(model: Model, x: Array, positive: Array) -> tuple[Array, Array]:
    low, high = _logit_range(model)
    x = jnp.clip(x, 1e-12, _X_MAX)
    position = (jnp.log(x / (1 - x)) - low) * ((_KNOTS - 1) / (high - low))
    position = jnp.clip(position, 0, _KNOTS - 1.001)
    knot = position.astype(jnp.int32)
    return knot + _KNOTS * positive, position - knot


def rough(model: Model, beams: Array, partons: Partons) -> Array:
    """A cheap stand-in for ``exact``, good to about 50% but for a constant. It only steers."""
    fractions = _fractions(model, partons)
    ends = []
    for table, x in zip(beams.reshape(2, -1, 11), fractions, strict=True):
        row, _ = _cell(model, x, partons.positive)
        other = 0.1 * (table.sum(1) + table[:, GLUON_INDEX]) + 1e-15
        columns = (table[:, 6] + table[:, 8] + other, table[:, 3] + table[:, 1] + other)
        ends.append([c.at[row].get(mode="clip", wrap_negative_indices=False) for c in columns])
    size = ends[0][0] * ends[1][1] + ends[0][1] * ends[1][0]
    unit = model.config.physics.w_mass**-2
    pt2 = [(p.x**2 + p.y**2) * unit for p in partons.jets]
    for i, j in combinations(range(4), 2):
        gap = 2 * unit * dot(partons.jets[i], partons.jets[j]) * jax.lax.rsqrt(pt2[i] * pt2[j])
        size *= 1 + 1 / jnp.maximum(gap, 1e-3)
    boson = add(partons.lepton, partons.neutrino)
    recoil = 1 + (boson.x**2 + boson.y**2) * unit
    size *= jnp.sqrt((1 + sum(pt2)) * (1 + partons.w_mass_squared * unit) / recoil) / recoil
    return jnp.where(jnp.maximum(*fractions) < _X_MAX, size / math.prod(pt2), 0)


def exact(
    model: Model, beams: Array, partons: Partons, jet_weights: Any, lines: int, u: Array
) -> tuple[Array, Array]:
    """An unbiased estimate of the sum of x1 f x2 f |M|^2 / s^2 over the terms with these lines.

    Each term is weighted by ``jet_weights`` (jet, light or b). Also returns the outgoing flavour
    indices, of the W+ process, that were drawn for the two beams and the four jets.
    """
    fractions, half = _fractions(model, partons), model.config.collider.energy / 2
    weights, incoming = [], []
    for table, x, sign in zip(beams.reshape(2, -1, 11), fractions, (1, -1), strict=True):
        row, t = _cell(model, x, partons.positive)
        weights.append((table[row] * (1 - t[:, None]) + table[row + 1] * t[:, None]).T)
        incoming.append(FourVector(-half * x, 0 * x, 0 * x, -sign * half * x))
    by_flavour = jnp.asarray(jet_weights, u.dtype)[:, _IS_B.astype(np.int32), None]
    weights += list(jnp.broadcast_to(by_flavour, (4, 11, u.shape[-1])))
    momenta = jnp.array([*incoming, *partons.jets, partons.lepton, partons.neutrino])
    square, flavours = sampled_square(momenta, jnp.stack(weights), lines, u)
    return square / (4 * half**2 * fractions[0] * fractions[1]) ** 2, flavours


def b_jets(flavours: Array) -> Array:
    """Which of the four jets ``exact`` made b quarks."""
    return jnp.abs(flavours[2:] - GLUON_INDEX) == 5


def resample(odds: Array, sizes: tuple[int, ...], u: Array) -> tuple[Array, Array]:
    """One systematic sample of each size, joined: indices, and weights that keep sums unbiased."""
    running = jnp.cumsum(odds)
    counts = np.repeat(sizes, sizes).astype(odds.dtype)
    levels = jnp.concatenate([np.arange(n, dtype=odds.dtype) + u[i] for i, n in enumerate(sizes)])
    index = jnp.searchsorted(running, levels / counts * running[-1]).clip(0, len(odds) - 1)
    return index, jnp.where(odds[index] > 0, running[-1] / (odds[index] * counts), 0)


def exact_by_lines(
    model: Model, beams: Array, partons: Partons, jet_weights: Any, sizes: tuple[int, ...], u: Array
) -> tuple[Array, Array]:
    """``exact`` on the samples of ``resample``, with one quark line, then two, then three."""
    results = []
    for lines, (size, end) in enumerate(zip(sizes, np.cumsum(sizes), strict=True), 1):
        part = slice(end - size, end)
        some = jax.tree.map(lambda leaf, part=part: leaf[part], partons)
        results.append(exact(model, beams, some, jet_weights, lines, u[:, part]))
    values, flavours = zip(*results, strict=True)
    return jnp.concatenate(values), jnp.concatenate(flavours, axis=1)
