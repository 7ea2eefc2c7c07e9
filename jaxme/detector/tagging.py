"""Probabilities of b-tag patterns. Jets run along the first axis."""

from itertools import product
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.settings.selection import Selection


def pattern_probability(tags: Any, is_b: Any, tagged: Any) -> Array:
    """The chance of the pattern ``tagged`` for jets of the given flavours."""
    rate = jnp.where(is_b, tags[1], tags[0])
    return jnp.where(tagged, rate, 1 - rate).prod(axis=0)


def passes_tags(selection: Selection, tagged: Any, jet_pt: Any, others: Any = (0, 0)) -> Any:
    """Whether the quarks' jets meet the selection's demands on tags.

    ``others`` counts the tags of any further jets, and those of them above ``tagged_jet_pt``.
    """
    jets = range(len(tagged))
    passed = sum(tagged[i] * 1 for i in jets) + others[0] >= selection.min_tags
    if selection.tagged_jet_pt > 0:
        hard = sum(tagged[i] * (jet_pt[i] > selection.tagged_jet_pt) * 1 for i in jets)
        passed &= hard + others[1] > 0
    return passed


def tag_efficiency(
    selection: Selection, tags: Any, is_b: Any, jet_pt: Any, others: Any = (0, 0)
) -> Array:
    """The chance that jets of the given flavours and measured pT pass ``passes_tags``."""
    rates = [jnp.where(is_b[i], tags[1], tags[0]) for i in range(len(is_b))]
    total = jnp.zeros_like(rates[0])
    for pattern in product((False, True), repeat=len(rates)):
        chance = passes_tags(selection, pattern, jet_pt, others) * 1.0
        for rate, tagged in zip(rates, pattern, strict=True):
            chance = chance * (rate if tagged else 1 - rate)
        total = total + chance
    return total
