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

from jaxme.detector.model import LIGHTEST_SYSTEM, Model
from jaxme.engine.compiled import compiled
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2, alpha_s
from jaxme.physics.pdf import xf
from jaxme.physics.vectors import FourVector, dot
from jaxme.physics.wjets.circuit import take_rows
from jaxme.physics.wjets.process import coupling_factor
from jaxme.physics.wjets.sampled import GLUON_INDEX, sampled_square
from jaxme.qmc.fusion import pin

_KNOTS = 2048
X_MAX = 0.995
_IS_B = np.abs(np.arange(11) - GLUON_INDEX) == 5


class FinalState(NamedTuple):
    """The final state, with no net pT."""

    jets: FourVector  # of arrays (4, point)
    leptons: FourVector  # of arrays (2, point): the charged lepton and the neutrino
    w_mass_squared: Array
    positive: Array  # whether the lepton's charge is


def on_shell(p: FourVector) -> FourVector:
    """Remove the mass that rounding gave a massless particle."""
    return p._replace(e=jnp.sqrt(p.x**2 + p.y**2 + p.z**2))


def to_picobarn(model: Model) -> float:
    """The couplings, the powers of 2 pi and the change of units."""
    physics = model.config.physics
    strong = alpha_s(physics, model.config.background.scale)
    return coupling_factor(physics, strong, 4) * PB_PER_INVERSE_GEV2 / (2 * math.pi) ** 14


def _logit_range(model: Model) -> tuple[float, float]:
    x_min = (LIGHTEST_SYSTEM / model.config.collider.energy) ** 2
    return math.log(x_min / (1 - x_min)), math.log(X_MAX / (1 - X_MAX))


@compiled
def tabulate_beams(model: Model) -> Array:
    """x f / (spins x colours), by (beam, negative or positive W, knot, outgoing flavour).

    A W- process is looked up as its CP image, so its flavours are conjugated.
    """
    x = jax.nn.sigmoid(jnp.linspace(*_logit_range(model), _KNOTS, dtype=model.pdf.values.dtype))
    states = np.where(np.arange(11) == GLUON_INDEX, 16, 6).astype(x.dtype)
    proton = jnp.maximum(xf(model.pdf, x, model.config.background.scale), 0) / states[None]
    second = proton[:, ::-1] if model.config.collider.beams == "ppbar" else proton
    return jnp.stack([jnp.stack([beam, beam[:, ::-1]]) for beam in (proton, second)])


def _fractions(model: Model, partons: FinalState) -> Array:
    """The beams' momentum fractions [beam, point], summed so that the smaller does not cancel."""
    total: Any = 0
    for p in (partons.jets, partons.leptons):
        large = p.e + jnp.abs(p.z)
        small = (p.x**2 + p.y**2) / large
        along = (p.z > 0)[:, None] == np.array([True, False])[None, :, None]
        total += sum(jnp.where(along, large[:, None], small[:, None]))
    return pin(total / model.config.collider.energy)


def _cells(model: Model, x: Array, positive: Array) -> tuple[Array, Array]:
    """For each beam, the row of the flattened table and the position beyond it."""
    low, high = _logit_range(model)
    x = jnp.clip(x, 1e-12, X_MAX)
    position = (jnp.log(x / (1 - x)) - low) * ((_KNOTS - 1) / (high - low))
    position = jnp.clip(position, 0, _KNOTS - 1.001)
    knot = position.astype(jnp.int32)
    return pin((knot + _KNOTS * (positive[None] + np.array([[0], [2]], np.int32)), position - knot))


def beam_weights(model: Model, beams: Array, fractions: Array, positive: Array) -> Array:
    """``tabulate_beams`` at the fractions (beam, point), as (beam, outgoing flavour, point)."""
    rows, t = _cells(model, fractions, positive)
    low, high = (take_rows(beams.reshape(-1, 11), i).swapaxes(1, 2) for i in (rows, rows + 1))
    return low + t[:, None] * (high - low)


def separation(p: FourVector, q: FourVector) -> Array:
    """2 (cosh(delta eta) - cos(delta phi)), which is Delta R^2 when it is small."""
    return 2 * dot(p, q) * jax.lax.rsqrt((p.x**2 + p.y**2) * (q.x**2 + q.y**2))


def particle(several: FourVector, index: Any) -> FourVector:
    return FourVector(*(part[index] for part in several))


def jet_separations(partons: FinalState) -> list[Array]:
    """``separation`` for the six pairs of jets."""
    pairs = combinations(range(4), 2)
    return [separation(particle(partons.jets, i), particle(partons.jets, j)) for i, j in pairs]


def rough(model: Model, beams: Array, partons: FinalState) -> Array:
    """A cheap stand-in for ``exact``, good to about 50% but for a constant. It only steers."""
    fractions, table = _fractions(model, partons), beams.reshape(-1, 11)
    rows, _ = _cells(model, fractions, partons.positive)
    other = 0.1 * (table.sum(1) + table[:, GLUON_INDEX]) + 1e-15
    down, antiup = pin(
        [take_rows(pin(table[:, i] + table[:, j] + other), rows) for i, j in ((6, 8), (3, 1))]
    )
    size = down[0] * antiup[1] + antiup[0] * down[1]
    size *= math.prod(1 + 1 / jnp.maximum(gap, 1e-3) for gap in jet_separations(partons))
    unit = model.config.physics.w_mass**-2
    pt2 = (partons.jets.x**2 + partons.jets.y**2) * unit
    recoil = 1 + (sum(partons.leptons.x) ** 2 + sum(partons.leptons.y) ** 2) * unit
    size *= jnp.sqrt((1 + sum(pt2)) * (1 + partons.w_mass_squared * unit) / recoil) / recoil
    return jnp.where(jnp.maximum(*fractions) < X_MAX, size / math.prod(pt2), 0)


def exact(
    model: Model,
    beams: Array,
    partons: FinalState,
    jet_weights: Any,
    sizes: tuple[int, ...],
    u: Array,
    sharing: int = 1,
) -> tuple[Array, Array]:
    """Unbiased estimates of the sum of x1 f x2 f |M|^2 / s^2, split as in ``sampled_square``.

    Each term is weighted by ``jet_weights`` (jet, light or b). Also returns the outgoing flavour
    indices, of the W+ process, that were drawn for the two beams and the four jets.
    """
    fractions, half = _fractions(model, partons), model.config.collider.energy / 2
    by_beam = beam_weights(model, beams, fractions, partons.positive)
    by_flavour = jnp.asarray(jet_weights, u.dtype)[:, _IS_B.astype(np.int32), None]
    weights = [by_beam, jnp.broadcast_to(by_flavour, (4, 11, sum(sizes)))]
    incoming = fractions[:, None] * np.array([[1, 0, 0, 1], [1, 0, 0, -1]], u.dtype)[..., None]
    momenta = [-half * incoming, jnp.stack(partons.jets, 1), jnp.stack(partons.leptons, 1)]
    joined = pin((jnp.concatenate(momenta), jnp.concatenate(weights)))
    square, flavours = sampled_square(*joined, sizes, u, sharing)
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
