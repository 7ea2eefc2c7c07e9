"""What a jet's tag and its tagger's score say about the jet.

Half of all hadronic W bosons give a charm quark, which is taken to be either light quark with equal
chance. A score enters by the probability of its bin, given the jet's kind and its tag. That sums to
1 over the bins, so sigma_obs does not depend on it.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxme.detector.events import B_HAD, BOTTOM, CHARM, LIGHT, NO_ROLE, Events
from jaxme.settings import Config
from jaxme.settings.showers import JET_KINDS

#: The chance that one given light quark is a charm quark
CHARM_CHANCE = 0.25


def tag_rates(config: Config) -> dict[str, float]:
    """By ``JET_KINDS``."""
    tags, showers = config.detector.tags, config.detector.showers
    charm = tags.light if isinstance(showers.charm_tag, str) else showers.charm_tag
    return {"light": tags.light, "charm": charm, "b": tags.b, "other": showers.radiation.tag}


def score_bins(edges: tuple[float, ...], values: np.ndarray) -> np.ndarray:
    """The first and last bins are open."""
    return np.digitize(values, edges[1:-1])


def score_chance(events: Events, config: Config, kind: str) -> np.ndarray:
    """P(bin | kind, tag) of each jet. It is 1 where the jet or the model has no score."""
    scores = config.detector.showers.scores
    if not scores.edges or events.jet_tag_score is None:
        return np.ones(events.jet_pt.shape)
    table = np.array(getattr(scores, kind))
    chance = table[events.jet_btag * 1, score_bins(scores.edges, events.jet_tag_score)]
    return np.where(np.isnan(events.jet_tag_score), 1, chance)


def tag_chance(events: Events, config: Config, kind: str) -> np.ndarray:
    """P(tag and score | kind) of each jet."""
    rate = tag_rates(config)[kind]
    return np.where(events.jet_btag, rate, 1 - rate) * score_chance(events, config, kind)


def light_pair_chance(light: Any, charm: Any) -> Any:
    """For the W's two quarks, from each one's ``tag_chance`` along the last axis."""
    with_charm = charm[..., 0] * light[..., 1] + light[..., 0] * charm[..., 1]
    return (1 - 2 * CHARM_CHANCE) * light[..., 0] * light[..., 1] + CHARM_CHANCE * with_charm


def true_kinds(events: Events, source: np.ndarray) -> dict[str, np.ndarray]:
    """Which jets are of each kind. Without ``jetN_flavour`` none is charm."""
    charm = (source == LIGHT) & (events.jet_flavour == CHARM)
    other = (source == NO_ROLE) & np.isfinite(events.jet_pt)
    masks = (source == LIGHT) & ~charm, charm, source > LIGHT, other
    return dict(zip(JET_KINDS, masks, strict=True))


def with_scores(events: Events, config: Config, rng: np.random.Generator) -> Events:
    """Generated events with a score for each jet, uniform within its bin, if the model has any."""
    scores = config.detector.showers.scores
    if not scores.edges:
        return events
    assert events.jet_source is not None
    values = np.full(events.jet_pt.shape, np.nan)
    # W + jets have b quarks too.
    source = np.where(events.jet_flavour == BOTTOM, B_HAD, events.jet_source)
    for kind, jets in true_kinds(events, source).items():
        for tagged, chances in enumerate(getattr(scores, kind)):
            pick = jets & (events.jet_btag == tagged)
            below = np.concatenate([[0], np.cumsum(chances)])
            values[pick] = np.interp(rng.random(pick.sum()), below, scores.edges)
    return replace(events, jet_tag_score=values)
