"""What ``detector.showers`` adds to W + 4 partons, in the density and in simulated events.

The partons are the four leading jets. The others are a Poisson process, uniform in ln pT between
the cut and the fourth jet, and in eta and phi. The sum of the missing momentum, the lepton and all
jets follows ``balance``. The W takes up whatever pT the four jets and that leave.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists, Smeared, missing_momentum, passes_selection
from jaxme.detector.events import Events
from jaxme.detector.parameters import mixture
from jaxme.detector.recoil import draw_vector
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.tags import score_chance
from jaxme.processes.model import Model
from jaxme.processes.views import Views, make_views, plane_of
from jaxme.settings import Config
from jaxme.settings.showers import Showers

#: Of the four leading jets, the share whose masses are like radiation's and not like light quarks'.
_GLUON_SHARE = 0.5


class Softer(NamedTuple):
    """The jets beyond the fourth, as arrays of (jets, events)."""

    present: Any
    pt: Any
    eta: Any
    phi: Any
    tagged: Any


def _mass_shapes(showers: Showers, pt: np.ndarray) -> list[tuple[np.ndarray, float]]:
    """The centre and width of the mass variable, for a gluon's jet and for a quark's."""
    log_pt = np.log(pt / masses.PIVOT_PT)
    gluon = masses.radiation_centre(showers.radiation, log_pt), showers.radiation.mass[-1]
    return [gluon, (masses.quark_centre(showers.light, log_pt, 0, 0), showers.light.mass[-1])]


def _leading_masses(events: Events, showers: Showers) -> np.ndarray:
    log_mass = masses.log_masses(events, showers)[:, :4]
    shapes = _mass_shapes(showers, events.jet_pt[:, :4])
    gluon, quark = (masses.logistic_density(log_mass, *shape, np) for shape in shapes)
    density = _GLUON_SHARE * gluon + (1 - _GLUON_SHARE) * quark
    return np.where(masses.known_masses(events, showers)[:, :4], density, 1)


def showered_views(events: Events, config: Config) -> Views:
    """One view of each event. Its ``log_weight`` holds all that this module adds to the density."""
    showers, cuts = config.detector.showers, config.selection
    plain = replace(config.detector, showers=replace(showers, enabled=False))
    leading = replace(config, detector=plain, selection=replace(cuts, extra_jets="leading"))
    views = make_views(events, leading)
    seen = views.visible + plane_of(events.met_pt, events.met_phi)
    widths, weights = mixture(showers.balance)
    squares = ((seen + views.extra) ** 2).sum(axis=1, keepdims=True)
    balance = np.log(weights / (2 * math.pi * widths**2) + 1e-300) - squares / (2 * widths**2)

    softer = showers.radiation.w_jets / (4 * math.pi * cuts.jet_eta)
    softer *= radiation.per_energy_and_angle(events) * radiation.mass_and_tag_density(
        events, config
    )
    other, b = (score_chance(events, config, kind)[:, :4] for kind in ("other", "b"))
    each = np.concatenate([_leading_masses(events, showers) * other, softer[:, 4:]], axis=1)
    log_jets = np.nan_to_num(np.log(each)).cumsum(axis=1)[:, -1]
    log_weight = log_jets + np.logaddexp.reduce(balance, axis=1)
    return views._replace(log_weight=log_weight, extra=-seen, jet_b_odds=b / other)


def dimension(config: Config) -> int:
    """The uniform numbers that ``draw_softer`` takes."""
    return 3 + 4 * (config.selection.max_jets - 4)


def draw_softer(model: Model, fourth_pt: Array, u: Array) -> tuple[Softer, Array, tuple[Any, Any]]:
    """Jets below ``fourth_pt``, their weight, and the pT of the W and four partons together."""
    showers, cuts = model.config.detector.showers, model.config.selection
    most = cuts.max_jets - 4
    span = jnp.log(jnp.maximum(fourth_pt / cuts.jet_pt, 1))
    terms = [(showers.radiation.w_jets * span) ** n / math.factorial(n) for n in range(most + 1)]
    ends = jnp.cumsum(jnp.stack(terms), axis=0)
    each = u[3:].reshape(4, most, u.shape[1])
    jets = Softer(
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


def tags_of(softer: Softer, config: Config) -> tuple[Any, Any]:
    """How many are tagged, and how many of those are hard enough: ``others`` of ``passes_tags``."""
    tagged = softer.present & softer.tagged
    return tagged.sum(axis=0), (tagged & (softer.pt > config.selection.tagged_jet_pt)).sum(axis=0)


def passes_showered(
    config: Config, event: Smeared, softer: Softer, channel: Any, kjes: Any
) -> Array:
    """Every cut but those on tags, and that the four jets lead at this k."""
    phi = jnp.arctan2(jnp.stack(event.sin_phi), jnp.stack(event.cos_phi))
    four = [kjes * pt for pt in event.pt[1:]]
    present = jnp.concatenate([jnp.ones_like(phi[1:], bool), softer.present])
    jets = JetLists(
        present=present,
        pt=[*four, *softer.pt],
        eta=jnp.concatenate([jnp.stack(event.eta[1:]), softer.eta]),
        phi=jnp.concatenate([phi[1:], softer.phi]),
        tagged=present,
    )
    x, y = missing_momentum(event, kjes)
    cuts = replace(config.selection, min_tags=0, tagged_jet_pt=0.0)
    passed = passes_selection(cuts, channel, (event.pt[0], event.eta[0], phi[0]), jets, x**2 + y**2)
    hardest = (softer.pt * softer.present).max(axis=0, initial=0)
    return passed & (reduce(jnp.minimum, four) > hardest)


def draw_masses(config: Config, pt: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For jets of shape (events, jets), in falling pT."""
    showers = config.detector.showers
    gluon = (rng.random(pt.shape) < _GLUON_SHARE) | (np.arange(pt.shape[1]) >= 4)
    centre, width = (
        np.where(gluon, *pair) for pair in zip(*_mass_shapes(showers, pt), strict=True)
    )
    return masses.mass_from(centre + width * rng.logistic(size=pt.shape), pt) * showers.masses
