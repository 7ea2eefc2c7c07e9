"""Scale factors, as factors on the weights of selected simulated events.

One of the event, of its leptons or of its jets is the product over those that are selected. One of
tags is the ratio S of the data's efficiency to the simulation's, e. Then

    w = product over tagged jets of S  x  product over the others of (1 - S e) / (1 - e),

which moves events between numbers of tags, and keeps their sum. e is measured in each sample.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxme.analysis import corrections, objects
from jaxme.analysis.plan import ScaleFactor, Systematic
from jaxme.detector.events import BOTTOM, CHARM, Events
from jaxme.detector.raw import Objects, RawEvents, as_raw
from jaxme.detector.training import tag_probes
from jaxme.errors import InputError
from jaxme.settings.selection import Selection

#: e is measured between these pT, for each flavour.
_PT_EDGES = (30, 50, 70, 100, 140, 200)
#: In each bin, its flavour's mean counts as so many jets.
_PRIOR_JETS = 10
#: A usual factor beyond this, or below its inverse, is none.
_PLAUSIBLE = 3.0


class Scaling(NamedTuple):
    """That of one sample."""

    factors: tuple[ScaleFactor, ...] = ()
    efficiencies: np.ndarray = np.zeros(0)  # by ``_bins``

    def varied(self, systematic: Systematic, sign: int) -> "Scaling":
        inputs = systematic.up if sign > 0 else systematic.down
        factors = [
            replace(each, inputs=each.inputs | inputs)
            if each.name == systematic.scale_factor
            else each
            for each in self.factors
        ]
        for change in systematic.tag_efficiency:
            constant = ScaleFactor(systematic.name, "tags", factor=1 + sign * change.amount)
            factors.append(replace(constant, flavour=change.flavour, pt=change.pt, eta=change.eta))
        return self._replace(factors=tuple(factors))


def _bins(raw: RawEvents) -> np.ndarray:
    """Of each jet: three times that in pT, plus 0 if it is light, 1 if charm and 2 if b."""
    flavour = objects.true_flavours(raw)
    kind = 0 if flavour is None else (flavour == CHARM) + 2 * (flavour == BOTTOM)
    return 3 * np.digitize(raw.jets.pt, _PT_EDGES) + kind


def tag_counts(events: Events, cuts: Selection) -> np.ndarray:
    """The tagged jets and all jets, by ``_bins``, if their event is selected without their tag."""
    raw = as_raw(events)
    does_count = (np.arange(events.jet_pt.shape[1]) < cuts.least_jets) | (cuts.extra_jets == "sum")
    is_probe = raw.jets.present & tag_probes(events.jet_btag & does_count, events.jet_pt, cuts)
    bins, size = _bins(raw), 3 * (len(_PT_EDGES) + 1)
    both = is_probe & events.jet_btag, is_probe
    return np.array([np.bincount(bins[chosen], minlength=size) for chosen in both])


def tag_efficiencies(counts: ArrayLike) -> np.ndarray:
    """From the ``tag_counts`` of a whole sample."""
    tagged, jets = np.reshape(counts, (2, -1, 3))
    means = (tagged.sum(axis=0) + 0.5) / (jets.sum(axis=0) + 1)
    return ((tagged + _PRIOR_JETS * means) / (jets + _PRIOR_JETS)).ravel()


def _values(entry: ScaleFactor, raw: RawEvents, of: Objects, chosen: np.ndarray) -> np.ndarray:
    """For each object, and 1 for those that it leaves alone."""
    flavour = entry.of.removesuffix("s")
    chosen, found = objects.within_ranges(entry, of, chosen), np.ones(chosen.shape)
    if not chosen.any():
        return found
    if entry.correction:
        found[chosen] = objects.corrected(entry, raw, of, chosen, flavour)
    elif entry.column:
        found[chosen] = objects.column(raw, entry.column, chosen.shape, flavour)[chosen]
    else:
        found[chosen] = entry.factor
    for value in found[~(np.isfinite(found) & (found >= 0))][:1]:
        raise InputError(f"the scale factor {entry.name!r} is {value:g} for some {entry.of}")
    # A few objects may well have an extreme one, such as that of a rare amount of pile-up.
    if chosen.sum() >= 20 and not 1 / _PLAUSIBLE < (usual := found[chosen].mean()) < _PLAUSIBLE:
        raise InputError(
            f"the scale factor {entry.name!r} is about {usual:.3g}. It must be the whole factor, "
            "and not its uncertainty"
        )
    return found


def event_factors(
    scaling: Scaling, raw: RawEvents, leptons: np.ndarray, jets: np.ndarray
) -> np.ndarray:
    """``leptons`` and ``jets`` mark the selected objects of the selected events."""
    total, of_tags = np.ones(len(raw)), np.ones(jets.shape)
    for entry in scaling.factors:
        if entry.of == "event":
            whole = objects.missing_momentum(raw)
            total *= _values(entry, raw, whole, np.any(leptons, axis=1)[:, None])[:, 0]
        elif entry.of in ("electrons", "muons"):
            chosen = leptons & objects.leptons_of_flavour(raw, entry.of.removesuffix("s"))
            total *= _values(entry, raw, raw.leptons, chosen).prod(axis=1)
        else:
            found = _values(
                entry, raw, raw.jets, jets & objects.jets_of_flavour(raw, entry.flavour)
            )
            if entry.of == "tags":
                of_tags *= found
            else:
                total *= found.prod(axis=1)
    efficiency = scaling.efficiencies[_bins(raw)]
    each = np.where(raw.jet_btag == 1, of_tags, (1 - of_tags * efficiency) / (1 - efficiency))
    for row, slot in np.argwhere(each < 0)[:1]:
        raise InputError(
            f"a factor of {of_tags[row, slot]:.3g} would take a tag efficiency of "
            f"{efficiency[row, slot]:.3f} above 1"
        )
    return total * each.prod(axis=1)


def for_sample(factors: Sequence[ScaleFactor], name: str) -> tuple[ScaleFactor, ...]:
    """``name`` is "signal", or a background's."""
    return tuple(each for each in factors if not each.samples or name in each.samples)


def columns_for(factors: Sequence[ScaleFactor]) -> list[str]:
    """What must be read besides the events."""
    inputs = [name for each in factors if each.correction for name in corrections.columns_for(each)]
    return [*inputs, *(each.column for each in factors if each.column)]
