"""Transfer functions: the density of a measured energy given the parton's.

A jet's measured "energy" is the size of its momentum, pT cosh(eta). The partons are massless,
so this makes a cut on pT the same cut in data and in the model.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxme.qmc.fusion import pin

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def jet_row(jets: Array, eta_edges: tuple[float, ...], is_b: Any, abs_eta: Any) -> Array:
    """The ten parameters for each jet, on the *first* axis."""
    region = sum((abs_eta >= edge for edge in eta_edges), jnp.zeros(jnp.shape(abs_eta), jnp.int32))
    return jnp.moveaxis(jnp.asarray(jets)[jnp.asarray(is_b, jnp.int32), region], -1, 0)


def widened(row: Array, factor: Any) -> Array:
    """The row with both Gaussians' widths multiplied. Their means and shares stay."""
    is_width = np.isin(np.arange(10), (2, 3, 8, 9)).reshape(-1, *(1,) * (row.ndim - 1))
    return jnp.where(is_width, factor * row, row)


def unbounded_to_row(x: Array) -> Array:
    """Ten numbers of order one, on the first axis, to a row with positive widths."""
    shape = (10, *(1,) * (x.ndim - 1))
    units = np.array([2, 0.03, 3, 0.05, 0.05, 0.001, 10, 0.1, 10, 0.1], x.dtype).reshape(shape)
    positive = np.isin(np.arange(10), (2, 3, 4, 5, 8, 9)).reshape(shape)
    return jnp.where(positive, jax.nn.softplus(x + 0.5), x) * units


def jet_shape(row: Array, parton: Any) -> tuple[Array, Array, Array, Array, Array]:
    """Core mean and width, tail mean and width, and the tail's share of the probability."""
    shift, width, height, tail_shift, tail_width = (
        row[2 * i] + row[2 * i + 1] * parton for i in range(5)
    )
    share = height * tail_width / (width + height * tail_width)
    return parton + shift, width, parton + tail_shift, tail_width, share


def mean_energy(row: Array, parton: Any) -> Array:
    """Of the measured energy at k = 1."""
    mean, _, tail_mean, _, share = jet_shape(row, parton)
    return mean + share * (tail_mean - mean)


def jet_density(row: Array, measured: Any, parton: Any) -> Array:
    """W(measured | parton) at k = 1, per GeV, normalised over the whole real line."""
    mean, width, tail_mean, tail_width, share = jet_shape(row, parton)
    core = gaussian(measured, mean, width, 1 - share)
    return core + gaussian(measured, tail_mean, tail_width, share)


def gaussian(x: Any, mean: Array, width: Any, area: Array) -> Array:
    """All that depends on the parton alone is stored, to be shared along an axis of k."""
    sharp = 1 / width
    mean, rate, height = pin((mean, -0.5 * sharp**2, area * sharp * (1 / _ROOT_TWO_PI)))
    return height * jnp.exp(rate * (x - mean) ** 2)


def jet_survival(row: Array, threshold: Any, parton: Any) -> Array:
    """The probability that the measured energy at k = 1 exceeds ``threshold``."""
    mean, width, tail_mean, tail_width, share = jet_shape(row, parton)
    core, tail = ndtr((mean - threshold) / width), ndtr((tail_mean - threshold) / tail_width)
    return (1 - share) * core + share * tail


def draw_jet(row: Array, parton: Any, u: Array) -> Array:
    """A measured energy at k = 1 for each uniform number. It may be negative."""
    mean, width, tail_mean, tail_width, share = jet_shape(row, parton)
    in_tail = u < share
    v = jnp.where(in_tail, u, 1 - u) / jnp.where(in_tail, share, 1 - share)
    z = ndtri(jnp.minimum(v, 1 - 1e-7))
    return jnp.where(in_tail, tail_mean + tail_width * z, mean + width * z)


def draw_jet_above(row: Array, parton: Any, threshold: Any, u: Array) -> tuple[Array, Array]:
    """As ``draw_jet`` but above ``threshold``, and the chance of being there."""
    mean, width, tail_mean, tail_width, share = jet_shape(row, parton)
    core = (1 - share) * ndtr((mean - threshold) / width)
    tail = share * ndtr((tail_mean - threshold) / tail_width)
    level = u * (core + tail)
    in_tail = level < tail
    beyond = jnp.where(in_tail, level / share, (level - tail) / (1 - share))
    z = -ndtri(jnp.clip(beyond, 1e-30, 1 - 1e-7))
    return jnp.where(in_tail, tail_mean + tail_width * z, mean + width * z), core + tail


def stray_density(stray: Array, measured: Any, abs_eta: Any) -> Array:
    """The density of a stray jet's energy at k = 1, per GeV."""
    z = jnp.log(measured / (stray[1] * jnp.cosh(abs_eta))) / stray[2]
    return jnp.exp(-0.5 * z**2) / (_ROOT_TWO_PI * stray[2] * measured)


def draw_stray_pt(stray: Array, u: Array) -> Array:
    """A stray jet's pT at k = 1 for each uniform number."""
    return stray[1] * jnp.exp(stray[2] * ndtri(jnp.clip(u, 1e-7, 1 - 1e-7)))


def lepton_resolution(terms: Array, curved: Any, energy: Any, sin_theta: Any) -> Array:
    """The relative width, in curvature where ``curved`` and otherwise in energy."""
    first = jnp.where(curved, (energy * sin_theta) ** 2, 1 / energy)
    return jnp.sqrt(terms[0] ** 2 * first + terms[1] ** 2)


def lepton_density(terms: Array, curved: Any, measured: Any, parton: Any, sin_theta: Any) -> Array:
    """W(measured | parton), per GeV of measured energy in both kinds of smearing."""
    width = lepton_resolution(terms, curved, parton, sin_theta)
    ratio = jnp.where(curved, parton / measured, measured / parton)
    return ratio / measured * jnp.exp(-0.5 * ((ratio - 1) / width) ** 2) / (_ROOT_TWO_PI * width)


def draw_lepton(terms: Array, curved: Any, parton: Any, sin_theta: Any, u: Array) -> Array:
    """A measured energy for each uniform number. It is negative if the curvature flips."""
    ratio = 1 + lepton_resolution(terms, curved, parton, sin_theta) * ndtri(u)
    return jnp.where(curved, parton / ratio, parton * ratio)
