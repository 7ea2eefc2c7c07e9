"""The cuts on b tags, and the chances of patterns of tags. Jets run along the first axis."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxme.detector.acceptance import JetLists
from jaxme.settings.selection import Selection


def passes_tags(cuts: Selection, tagged: Sequence[Any], jet_pt: Sequence[Any]) -> Any:
    """Whether jets with these tags and pT meet the selection's demands."""
    passed = sum(tag * 1 for tag in tagged) >= cuts.min_tags
    if cuts.tagged_jet_pt > 0:
        pairs = zip(tagged, jet_pt, strict=True)
        passed &= sum((tag & (pt > cuts.tagged_jet_pt)) * 1 for tag, pt in pairs) > 0
    return passed


def _passing_patterns(
    cuts: Selection, rates: Sequence[Any], jet_pt: Sequence[Any], others: JetLists | None
) -> Iterator[tuple[tuple[bool, ...], Any]]:
    """Each pattern of tags with its chance, or with 0 if it fails beside the ``others``."""
    more_tags, more_pt = ((), ()) if others is None else (others.tagged & others.present, others.pt)
    for pattern in product((False, True), repeat=len(rates)):
        chances = (rate if tag else 1 - rate for rate, tag in zip(rates, pattern, strict=True))
        passed = passes_tags(cuts, [*pattern, *more_tags], [*jet_pt, *more_pt])
        yield pattern, passed * math.prod(chances)


def tag_efficiency(
    cuts: Selection, rates: Sequence[Any], jet_pt: Sequence[Any], others: JetLists | None = None
) -> Any:
    """The chance that jets which are tagged at these rates pass."""
    return sum(chance for _, chance in _passing_patterns(cuts, rates, jet_pt, others))


def draw_passing_tags(
    cuts: Selection, rates: Sequence[Any], jet_pt: Sequence[Any], others: JetLists, u: Array
) -> list[Array]:
    """Their tags, given that they pass, from one uniform number."""
    level = u * tag_efficiency(cuts, rates, jet_pt, others)
    tags, below = [jnp.zeros(level.shape, bool)] * len(rates), 0
    for pattern, chance in _passing_patterns(cuts, rates, jet_pt, others):
        reached = (level >= below) & (chance > 0)
        tags = [jnp.where(reached, new, old) for new, old in zip(pattern, tags, strict=True)]
        below += chance
    return tags
