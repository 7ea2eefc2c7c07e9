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

#: In a selection that has no use for those settings, extra jets weigh one choice against another.
_GENERIC = Radiation(rate=1.0, power=2.0)


def _shape(config: Config) -> Radiation:
    return config.detector.radiation if config.selection.has_radiation else _GENERIC


def counts_of(config: Config, quarks: int) -> range:
    """The numbers of extra jets that are drawn. With "leading", further ones are passed over."""
    cuts = config.selection
    most = cuts.max_jets if cuts.has_radiation and cuts.extra_jets == "sum" else cuts.least_jets
    return range(cuts.least_jets - quarks, most - quarks + 1)


def _poisson(config: Config, quarks: int) -> np.ndarray:
    """rate^n / n! for each of those."""
    rate = _shape(config).rate
    return np.array([rate**n / math.factorial(n) for n in counts_of(config, quarks)])


def radiation_factor(config: Config, listing: Listing) -> np.ndarray:
    """n! P(n) times the density per dE dOmega of each of an assignment's n other jets:

    (power - 1) cut^(power - 1) / pT^power x cosh(eta) / (4 pi eta_max) x the chance of its tag.
    """
    cuts, objects, shape = config.selection, listing.objects, _shape(config)
    quarks, others = listing.jets.shape[1], listing.others
    if cuts.extra_jets == "leading":
        others = others & (np.arange(others.shape[1]) < cuts.least_jets)
    pt = np.where(objects.jet_pt > 0, objects.jet_pt, np.nan)
    spectrum = (shape.power - 1) / cuts.jet_pt * (cuts.jet_pt / pt) ** shape.power
    direction = np.cosh(objects.jet_abs_eta) / (4 * math.pi * cuts.jet_eta)
    mistag = config.detector.tags.light
    each = shape.rate * spectrum * direction * np.where(objects.jet_tagged, mistag, 1 - mistag)
    # Jet by jet, so that a batch's padding cannot change the rounding.
    product = np.where(others, each[listing.owner], 1).cumprod(axis=1)[:, -1]
    return 1 / _poisson(config, quarks).sum() * product


def radiation_dimension(config: Config, quarks: int) -> int:
    most = counts_of(config, quarks)[-1]
    return most and 1 + 4 * most


def draw_radiation(model: Model, quarks: int, u_recoil: Array, u: Array) -> tuple[JetLists, Plane]:
    """From two and ``radiation_dimension`` uniform numbers. The partons' pT comes second."""
    config, cuts = model.config, model.config.selection
    chances = np.pad(_poisson(config, quarks), (counts_of(config, quarks)[0], 0))
    ends = np.cumsum(chances / chances.sum())[:-1].astype(u.dtype)
    present = u[:1] > ends[:, None]
    u_pt, u_eta, u_phi, u_tag = u[1:].reshape(len(ends), 4, u.shape[1]).swapaxes(0, 1)
    pt = jnp.where(present, cuts.jet_pt * u_pt ** (-1 / (_shape(config).power - 1)), 0)
    phi = math.pi * (2 * u_phi - 1)
    x, y = -(pt * jnp.cos(phi)).sum(axis=0), -(pt * jnp.sin(phi)).sum(axis=0)
    if config.detector.pair_pt.enabled:
        own = draw_vector(model.detector.pair_pt, u_recoil[0], u_recoil[1])
        x, y = x + own[0], y + own[1]
    eta = cuts.jet_eta * (2 * u_eta - 1)
    return JetLists(present, pt, eta, phi, u_tag < model.detector.tags[0]), (x, y)
