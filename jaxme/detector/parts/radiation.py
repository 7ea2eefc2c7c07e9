"""Jets beyond the quarks', as ``settings.detector.Radiation`` describes them.

They do not scale with k, and are tagged as light jets. The partons recoil against them.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists
from jaxme.detector.assignment import Listing
from jaxme.detector.model import Model
from jaxme.detector.parts.recoil import draw_vector
from jaxme.physics.vectors import Plane
from jaxme.settings import Config
from jaxme.settings.detector import Radiation

#: Where extra jets are not drawn, they only weigh one choice of jets against another.
_GENERIC = Radiation(rate=1.0, power=2.0)


def _chances(config: Config) -> np.ndarray:
    """Of each number of extra jets that is drawn."""
    cuts, rate = config.selection, config.detector.radiation.rate
    most = cuts.max_jets - cuts.least_jets if cuts.has_radiation else 0
    poisson = np.array([rate**n / math.factorial(n) for n in range(most + 1)])
    return poisson / poisson.sum()


def radiation_factor(config: Config, listing: Listing) -> np.ndarray:
    """n! P(n) times the density per dE dOmega of each of an assignment's n other jets:

    (power - 1) cut^(power - 1) / pT^power x cosh(eta) / (4 pi eta_max) x the chance of its tag.
    """
    cuts, objects = config.selection, listing.objects
    if cuts.extra_jets == "leading":
        return np.ones(len(listing.owner))
    shape = config.detector.radiation if cuts.has_radiation else _GENERIC
    pt = np.where(objects.jet_pt > 0, objects.jet_pt, np.nan)
    spectrum = (shape.power - 1) / cuts.jet_pt * (cuts.jet_pt / pt) ** shape.power
    direction = np.cosh(objects.jet_abs_eta) / (4 * math.pi * cuts.jet_eta)
    mistag = config.detector.tags.light
    each = shape.rate * spectrum * direction * np.where(objects.jet_tagged, mistag, 1 - mistag)
    # Jet by jet, so that a batch's padding cannot change the rounding.
    product = np.where(listing.others, each[listing.owner], 1).cumprod(axis=1)[:, -1]
    return _chances(config)[0] * product


def radiation_dimension(config: Config) -> int:
    most = len(_chances(config)) - 1
    return most and 1 + 4 * most


def draw_radiation(model: Model, u_recoil: Array, u: Array) -> tuple[JetLists, Plane]:
    """From two and ``radiation_dimension`` uniform numbers. The partons' pT comes second."""
    config, cuts = model.config, model.config.selection
    ends = np.cumsum(_chances(config))[:-1].astype(u.dtype)
    present = u[:1] > ends[:, None]
    u_pt, u_eta, u_phi, u_tag = u[1:].reshape(len(ends), 4, u.shape[1]).swapaxes(0, 1)
    pt = jnp.where(present, cuts.jet_pt * u_pt ** (-1 / (config.detector.radiation.power - 1)), 0)
    phi = math.pi * (2 * u_phi - 1)
    x, y = -(pt * jnp.cos(phi)).sum(axis=0), -(pt * jnp.sin(phi)).sum(axis=0)
    if config.detector.pair_pt.enabled:
        own = draw_vector(model.detector.pair_pt, u_recoil[0], u_recoil[1])
        x, y = x + own[0], y + own[1]
    eta = cuts.jet_eta * (2 * u_eta - 1)
    return JetLists(present, pt, eta, phi, u_tag < model.detector.tags[0]), (x, y)
