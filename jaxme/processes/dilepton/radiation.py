"""Jets beyond the two partons', as ``settings.detector.Radiation`` describes them.

They are the same for both processes, do not scale with k, and are tagged as light jets. The six or
four partons recoil against them.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import Events
from jaxme.detector.recoil import draw_vector
from jaxme.processes.model import Model
from jaxme.settings import Config


class Radiated(NamedTuple):
    """Arrays of (places for a jet, points), and the pT that is left to the partons."""

    present: Array
    pt: Array
    eta: Array
    phi: Array
    tagged: Array
    recoil: tuple[Array, Array]


def _chances(config: Config) -> np.ndarray:
    """Of each number of extra jets that the selection allows."""
    rate = config.detector.radiation.rate
    poisson = np.array([rate**n / math.factorial(n) for n in range(config.selection.max_jets - 1)])
    return poisson / poisson.sum()


def radiation_factor(
    config: Config, events: Events, owner: np.ndarray, extra: np.ndarray
) -> np.ndarray:
    """n! P(n) times the density per dE dOmega of each of the n jets that are ``extra``:

    (power - 1) cut^(power - 1) / pT^power x cosh(eta) / (4 pi eta_max) x the chance of its tag.
    """
    cuts, model = config.selection, config.detector.radiation
    spectrum = (model.power - 1) / cuts.jet_pt * (cuts.jet_pt / events.jet_pt) ** model.power
    direction = np.cosh(events.jet_eta) / (4 * math.pi * cuts.jet_eta)
    mistag = config.detector.tags.light
    each = model.rate * spectrum * direction * np.where(events.jet_btag, mistag, 1 - mistag)
    # Jet by jet, so that a batch's padding cannot change the rounding.
    return _chances(config)[0] * np.where(extra, each[owner], 1).cumprod(axis=1)[:, -1]


def radiation_dimension(config: Config) -> int:
    return 3 + 4 * (config.selection.max_jets - 2)


def draw_radiation(model: Model, u: Array) -> Radiated:
    """From ``radiation_dimension`` uniform numbers on the first axis."""
    config = model.config
    cuts = config.selection
    ends = np.cumsum(_chances(config))[:-1].astype(u.dtype)
    present = u[0][None] > ends[:, None]
    u_pt, u_eta, u_phi, u_tag = u[3:].reshape(len(ends), 4, u.shape[1]).swapaxes(0, 1)
    pt = jnp.where(present, cuts.jet_pt * u_pt ** (-1 / (config.detector.radiation.power - 1)), 0)
    phi = math.pi * (2 * u_phi - 1)
    x, y = -(pt * jnp.cos(phi)).sum(axis=0), -(pt * jnp.sin(phi)).sum(axis=0)
    if config.detector.pair_pt.enabled:
        own = draw_vector(model.detector.pair_pt, u[1], u[2])
        x, y = x + own[0], y + own[1]
    eta = cuts.jet_eta * (2 * u_eta - 1)
    return Radiated(present, pt, eta, phi, u_tag < model.detector.tags[0], (x, y))
