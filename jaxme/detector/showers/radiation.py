"""Jets that come from no quark: their density, and how they are drawn.

They are modelled as measured, above the cut, so their spectrum says nothing of k. A near one is
uniform in Delta R and in the angle about its quark's jet. It is taken to carry some of that quark's
energy. A far one is Gaussian in eta, and the pair recoils against it.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxme.detector.events import Events
from jaxme.detector.raw import distance
from jaxme.detector.showers import masses
from jaxme.detector.showers.tags import score_chance
from jaxme.settings import Config
from jaxme.settings.selection import Selection

#: Radiation is near within this much of the least distance that the selection allows.
NEAR_RING = 0.5


def near_radius(cuts: Selection) -> float:
    return cuts.delta_r + NEAR_RING


def jet_distances(events: Events) -> np.ndarray:
    """Delta R as (events, jets, jets), and NaN for an absent jet."""
    eta, phi = events.jet_eta, events.jet_phi
    return distance(eta[:, :, None], phi[:, :, None], eta[:, None], phi[:, None])


def per_energy_and_angle(events: Events) -> np.ndarray:
    """d(ln pT) d(eta) d(phi) / (dE dOmega) = cosh(eta) / pT."""
    return np.cosh(events.jet_eta) / events.jet_pt


def spectrum(shape: Any, x: Any, xp: Any = np) -> Any:
    """The density of x = ln(pT / cut): (a + b x) exp(-a x - b x^2 / 2)."""
    a, b = shape
    return (a + b * x) * xp.exp(-a * x - b * x**2 / 2)


def draw_spectrum(a: Any, b: Any, u: Array) -> Array:
    depth = -2 * jnp.log(u)
    return depth / (a + jnp.sqrt(a**2 + b * depth))


def _inside(config: Config) -> float:
    """The share of the far jets' Gaussian that lies within the cut on |eta|."""
    width = config.detector.showers.radiation.far_eta_width
    return math.erf(config.selection.jet_eta / width / math.sqrt(2))


def draw_far_eta(config: Config, u: Array) -> Array:
    width = config.detector.showers.radiation.far_eta_width
    return width * ndtri(0.5 + (u - 0.5) * _inside(config))


def tag_chance(events: Events, config: Config) -> np.ndarray:
    """Of each jet's tag or lack of one, if it is radiation."""
    rate = config.detector.showers.radiation.tag
    return np.where(events.jet_btag, rate, 1 - rate)


def densities(events: Events, config: Config, quarks: int) -> tuple[np.ndarray, np.ndarray]:
    """Each jet's density per dE dOmega if it is far, and if it is near times its Delta R.

    A near jet is equally likely to belong to each of the ``quarks``.
    """
    radiation = config.detector.showers.radiation
    x = np.log(events.jet_pt / config.selection.jet_pt)
    common = masses.generic_density(events, config.detector.showers, 0) * tag_chance(events, config)
    common *= score_chance(events, config, "other") * per_energy_and_angle(events) / (2 * math.pi)
    width = radiation.far_eta_width
    along = np.exp(-0.5 * (events.jet_eta / width) ** 2) / (math.sqrt(2 * math.pi) * width)
    far = (1 - radiation.near_share) * spectrum(radiation.far_pt, x) * along / _inside(config)
    near = radiation.near_share / quarks * spectrum(radiation.near_pt, x) / NEAR_RING
    return common * far, common * near
