"""What a jet's tag and its tagger's score say about the jet.

Half of all hadronic W bosons give a charm quark, which is taken to be either light quark with equal
chance. A score enters by the probability of its bin, given the jet's kind and its tag. That sums to
1 over the bins, so sigma_obs does not depend on it.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxme.chains.tree import Chain, parent_of
from jaxme.detector.assignment import Assignment
from jaxme.detector.events import B_HAD, BOTTOM, CHARM, LIGHT, NO_ROLE, Events
from jaxme.detector.model import Model
from jaxme.settings import Config
from jaxme.settings.showers import JET_KINDS

#: The chance that one given light quark is a charm quark
CHARM_CHANCE = 0.25


def tag_rates(model: Model) -> dict[str, Any]:
    """Of a quark's jet, by its kind."""
    (light, b), charm = model.detector.tags, model.config.detector.showers.charm_tag
    return {"light": light, "charm": light if isinstance(charm, str) else charm, "b": b}


def score_bins(edges: tuple[float, ...], values: np.ndarray) -> np.ndarray:
    """The first and last bins are open."""
    return np.digitize(values, edges[1:-1])


def score_chance(events: Events, config: Config, kind: str) -> np.ndarray:
    """P(bin | kind, tag) of each jet. It is 1 where the jet or the model has no score."""
    scores = config.detector.showers.scores
    if not config.detector.showers.reads_scores or events.jet_tag_score is None:
        return np.ones(events.jet_pt.shape)
    table = np.array(getattr(scores, kind))
    chance = table[events.jet_btag * 1, score_bins(scores.edges, events.jet_tag_score)]
    return np.where(np.isnan(events.jet_tag_score), 1, chance)


def quark_tag_chance(model: Model, chain: Chain, assignment: Assignment, xp: Any) -> Any:
    """P(tags and scores | kinds) of an assignment's jets. ``xp`` is NumPy on the host."""
    chances = {}
    for kind, rate in tag_rates(model).items():
        tag = xp.where(assignment.jet_tagged, rate, 1 - rate)
        chances[kind] = xp.where(assignment.lost, 1, tag * assignment.details.scores[kind])
    light, charm = chances["light"], chances["charm"]
    each = [chances["b" if is_b else "light"][..., i] for i, is_b in enumerate(chain.is_b)]
    for i, j in light_pairs(chain):
        with_charm = charm[..., i] * light[..., j] + light[..., i] * charm[..., j]
        each[i] = (1 - 2 * CHARM_CHANCE) * each[i] * each[j] + CHARM_CHANCE * with_charm
        each[j] = 1
    return math.prod(each)


def light_pairs(chain: Chain) -> list[tuple[int, int]]:
    """Those of a boson."""
    return [(i, j) for i, j in chain.twins if not chain.is_b[i] and parent_of(chain.quarks[i])]


def true_kinds(events: Events, source: np.ndarray) -> dict[str, np.ndarray]:
    """Which jets are of each kind. Without ``jetN_flavour`` none is charm."""
    charm = (source == LIGHT) & (events.jet_flavour == CHARM)
    other = (source == NO_ROLE) & np.isfinite(events.jet_pt)
    masks = (source == LIGHT) & ~charm, charm, source > LIGHT, other
    return dict(zip(JET_KINDS, masks, strict=True))


def with_scores(events: Events, config: Config, rng: np.random.Generator) -> Events:
    """Generated events with a score for each jet, uniform within its bin, if the model has any."""
    scores = config.detector.showers.scores
    if not config.detector.showers.reads_scores:
        return events
    assert events.jet_source is not None
    values = np.full(events.jet_pt.shape, np.nan)
    # A background has b quarks too.
    source = np.where(events.jet_flavour == BOTTOM, B_HAD, events.jet_source)
    for kind, jets in true_kinds(events, source).items():
        for tagged, chances in enumerate(getattr(scores, kind)):
            pick = jets & (events.jet_btag == tagged)
            below = np.concatenate([[0], np.cumsum(chances)])
            values[pick] = np.interp(rng.random(pick.sum()), below, scores.edges)
    return replace(events, jet_tag_score=values)
