"""The transverse momentum q of all the final particles, and the missing momentum.

The model is: q + (extra jets) follows the ``pair_pt`` prior, the measured value of q is q plus
noise from the ``met`` mixture, and the missing momentum is that measured value minus the
measured leptons and quarks' jets ("visible"). A density therefore carries one of two factors:

- missing momentum not used: ``cut_efficiency`` at |q - visible|, the chance that the discarded
  quantity passed its cut. Without it the density would not integrate to sigma_obs;
- ``detector.met.constrain``: ``mixture_density`` of the noise at (measured q) - q.

W + jets have no initial-state pT, so q = -(extra jets) and their factor is a constant of the
event, ``background_factor``. Under ``constrain`` their measured q is given the distribution that
the signal's has, so that the recoil, which the background does not model, does not tell the
two apart.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e

from jaxme.detector.parameters import DetectorParameters, Mixture
from jaxme.qmc.fusion import look_up, neighbours, pin

_KNOTS = 128


def mixture_density(mixture: Mixture, radius2: Any) -> Array:
    """The density per GeV^2 at squared distance ``radius2`` from the origin."""
    variances = mixture.widths**2
    heights, rates = pin((mixture.weights / (2 * math.pi * variances), -0.5 / variances))
    terms = [heights[i] * jnp.exp(radius2 * rates[i]) for i in range(len(variances))]
    return sum(terms[1:], terms[0])


def convolve(first: Mixture, second: Mixture) -> Mixture:
    """The distribution of the sum of two independent vectors."""
    widths = jnp.hypot(first.widths[:, None], second.widths[None, :])
    return Mixture(widths.ravel(), jnp.outer(first.weights, second.weights).ravel())


def draw_vector(mixture: Mixture, u_radius: Array, u_angle: Array) -> tuple[Array, Array]:
    """(x, y) for two uniform numbers; the first picks the component and then the radius."""
    widths, weights = jnp.asarray(mixture.widths), jnp.asarray(mixture.weights)
    ends = jnp.cumsum(weights)
    i = jnp.minimum(jnp.searchsorted(ends, u_radius, method="compare_all"), len(ends) - 1)
    rest = jnp.clip((ends[i] - u_radius) / weights[i], 1e-9, 1)
    radius, angle = widths[i] * jnp.sqrt(-2 * jnp.log(rest)), 2 * math.pi * u_angle
    return radius * jnp.cos(angle), radius * jnp.sin(angle)


def efficiency_table(noise: Mixture, cut: float) -> tuple[Array, Array]:
    """P(|r + noise| > cut) on even knots of |r|, and the knots' spacing, for ``cut_efficiency``."""
    widths = jnp.asarray(noise.widths)
    step = (cut + 5 * widths.max()) / (_KNOTS - 1)
    nodes, weights = (a.astype(widths.dtype) for a in np.polynomial.legendre.leggauss(48))
    # Integrate the Rice density from the cut, or 6 widths below r, to 6 widths above both.
    r = (jnp.arange(_KNOTS, dtype=widths.dtype) * step)[:, None, None] / widths[None, :, None]
    low = jnp.maximum(cut / widths[None, :, None], r - 6)
    half = (jnp.maximum(low, r) + 6 - low) / 2
    x = low + half * (nodes + 1)[None, None, :]
    rice = x * jnp.exp(-0.5 * (x - r) ** 2) * i0e(x * r) * half * weights[None, None, :]
    return neighbours((rice.sum(axis=2) * noise.weights[None, :]).sum(axis=1)), step


def cut_efficiency(table: tuple[Array, Array], radius: Any) -> Array:
    """The chance that a missing momentum of true size ``radius`` is measured above the cut."""
    values, step = table
    position = pin(jnp.minimum(radius * pin(1 / step), _KNOTS - 1.001))
    i = position.astype(jnp.int32)
    low, high = look_up(values, i)
    return low + (position - i) * (high - low)


def background_factor(
    detector: DetectorParameters, constrain: bool, cut: float, visible: Any, extra: Any, met: Any
) -> Array:
    """The factor for a process with no initial-state pT. The last axis of each vector is (x, y)."""
    if constrain:
        radius2 = ((met + visible + extra) ** 2).sum(axis=-1)
        return mixture_density(convolve(detector.pair_pt, detector.met), radius2)
    radius = jnp.sqrt(((visible + extra) ** 2).sum(axis=-1))
    return cut_efficiency(efficiency_table(detector.met, cut), radius)
