"""What ``detector.showers`` adds to W + 4 partons, in the density and in simulated events.

The partons are the four leading jets. The others are a Poisson process, uniform in ln pT between
the cut and the fourth jet, and in eta and phi. The sum of the missing momentum, the lepton and all
jets follows ``balance``. The W takes up whatever pT the four jets and that leave.
"""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists
from jaxme.detector.assignment import plane_of
from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.parameters import mixture
from jaxme.detector.parts.recoil import draw_vector
from jaxme.detector.showers import radiation
from jaxme.detector.showers.generic import b_odds, generic_factor
from jaxme.physics.vectors import Plane
from jaxme.processes.views import Views, make_views
from jaxme.settings import Config
from jaxme.settings.detector import Detector


def showered_views(events: Events, config: Config) -> Views:
    """One view of each event. Its ``log_weight`` holds all that this module adds to the density."""
    showers, cuts = config.detector.showers, config.selection
    views = make_views(
        events, replace(config, detector=Detector(), selection=replace(cuts, extra_jets="leading"))
    )
    seen = views.visible + plane_of(events.met_pt, events.met_phi)
    widths, weights = mixture(showers.balance)
    squares = ((seen + views.extra) ** 2).sum(axis=1, keepdims=True)
    balance = np.log(weights / (2 * math.pi * widths**2) + 1e-300) - squares / (2 * widths**2)

    softer = showers.radiation.w_jets / (4 * math.pi * cuts.jet_eta)
    softer *= radiation.per_energy_and_angle(events) * radiation.tag_chance(events, config)
    each = np.column_stack([generic_factor(events, config), softer[:, 4:]])
    log_jets = np.nan_to_num(np.log(each)).cumsum(axis=1)[:, -1]
    log_weight = log_jets + np.logaddexp.reduce(balance, axis=1)
    return views._replace(
        log_weight=log_weight, extra=-seen, jet_b_odds=b_odds(events, config)[:, :4]
    )


def dimension(config: Config) -> int:
    """The uniform numbers that ``draw_softer`` takes."""
    return 3 + 4 * (config.selection.max_jets - 4)


def draw_softer(model: Model, fourth_pt: Array, u: Array) -> tuple[JetLists, Array, Plane]:
    """Jets below ``fourth_pt``, their weight, and the pT of the W and four partons together."""
    showers, cuts = model.config.detector.showers, model.config.selection
    most = cuts.max_jets - 4
    span = jnp.log(jnp.maximum(fourth_pt / cuts.jet_pt, 1))
    terms = [(showers.radiation.w_jets * span) ** n / math.factorial(n) for n in range(most + 1)]
    ends = jnp.cumsum(jnp.stack(terms), axis=0)
    each = u[3:].reshape(4, most, u.shape[1])
    jets = JetLists(
        present=ends[:-1] <= (u[0] * ends[-1])[None],
        pt=cuts.jet_pt * jnp.exp(span[None] * each[0]),
        eta=cuts.jet_eta * (2 * each[1] - 1),
        phi=2 * math.pi * each[2],
        tagged=each[3] < showers.radiation.tag,
    )
    x, y = draw_vector(mixture(showers.balance, u.dtype), u[1], u[2])
    pt = jets.pt * jets.present
    pair = x - (pt * jnp.cos(jets.phi)).sum(axis=0), y - (pt * jnp.sin(jets.phi)).sum(axis=0)
    return jets, ends[-1], pair
