"""Checks of a whole sample, for mistakes that no single event shows. They only warn."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxme.detector.events import CHANNELS, Events, least_jets
from jaxme.detector.repeats import (
    ID_NAMES,
    event_ids,
    event_label,
    fingerprints,
    repeat_warning,
    repeated,
)
from jaxme.settings import Config

# Fewer leptons than this share one sign by chance in more than 1% of samples.
_LEPTONS_FOR_SIGN = 8
# A coincidence is a fault once it holds in most events, of at least this many.
_EVENTS_FOR_BULK = 5
# About one real jet in a thousand is a single particle.
_MASSLESS_SHARE = 0.01
NO_TAGS = (
    "no jet is tagged, so b jets cannot be told from light ones. Check input.columns.jet_btag and "
    "input.tag_threshold"
)


def audit(events: Events, config: Config, with_repeats: bool = True) -> list[str]:
    """What a physicist would query about the selected events."""
    again = repeats(fingerprints(events), vars(events)) if with_repeats else ()
    found = [*_tags(events), *_charges(events), *again, *_labels(events)]
    return [*found, *_masses(events, config), *_scores(events, config)]


def _masses(events: Events, config: Config) -> Iterator[str]:
    showers = config.detector.showers
    present = np.isfinite(events.jet_pt)
    missing = present & ~(events.jet_mass > 0)
    if showers.reads_masses and missing.sum() > _MASSLESS_SHARE * present.sum():
        yield (
            f"{missing.sum()} of {present.sum()} jets have no mass, which detector.showers uses. "
            "Each is taken to be like a usual jet of its pT, and a calibration made with masses "
            "does not hold. Give the masses, or fit a detector with detector.showers.masses = false"
        )


def _scores(events: Events, config: Config) -> Iterator[str]:
    showers, missing = config.detector.showers, np.isfinite(events.jet_pt)
    if events.jet_tag_score is not None:
        missing &= np.isnan(events.jet_tag_score)
    if showers.reads_scores and missing.any():
        yield (
            f"{missing.sum()} jets have no tag score, which detector.showers uses. Only their tags "
            "count, and a calibration made with scores may not hold. Name their column as "
            "input.columns.jet_tag_score"
        )


def _tags(events: Events) -> Iterator[str]:
    if not events.jet_btag.any():
        yield NO_TAGS
    elif len(events) >= _EVENTS_FOR_BULK and (events.jet_btag[:, :4].sum(axis=1) == 4).all():
        yield "every jet is tagged. Check input.columns.jet_btag and input.tag_threshold"


def _charges(events: Events) -> Iterator[str]:
    if events.lepton2_id is not None:
        return  # The selection has asked for both signs.
    samples = {"lepton": events.lepton_id}
    for index, flavour in enumerate(CHANNELS):
        samples[flavour] = events.lepton_id[events.channel == index]
    for name, codes in samples.items():
        if len(codes) >= _LEPTONS_FOR_SIGN and len(np.unique(np.sign(codes))) == 1:
            sign = "negative" if codes[0] > 0 else "positive"
            yield (
                f"all {len(codes)} {name}s have one sign: their charge is {sign}. The W + jets "
                "density depends on it. If the ids are unsigned, name the charge's column with "
                f"input.columns.{name}_charge"
            )
            return


def repeats(prints: np.ndarray, ids: Mapping[str, Any]) -> Iterator[str]:
    """From the events' ``fingerprints``, and their numbers by the names of those columns."""
    again = repeated(prints)
    if again.any():
        yield repeat_warning(again, event_ids(ids, int(again.argmax())))
    if ids.get("run") is None:
        return  # An event number alone starts again in every run and every simulated file.
    numbers = [ids[name] for name in ID_NAMES if ids.get(name) is not None]
    namesakes = repeated(np.rec.fromarrays(numbers)) & ~again
    if namesakes.any():
        first = event_label(event_ids(ids, int(namesakes.argmax())))
        yield (
            f"{namesakes.sum()} event(s) repeat the run and event number of an earlier one, with "
            f"other content (the first is {first}). That is harmless between simulated samples; "
            "in data, one collision is counted twice"
        )


def _labels(events: Events) -> Iterator[str]:
    """Columns that cannot hold what they are named for."""
    if len(events) < _EVENTS_FOR_BULK:
        return
    jets = slice(least_jets(events))
    jet_pt = events.jet_pt[:, jets]
    if np.mean(events.jet_mass[:, jets] >= jet_pt) > 0.5:
        yield "most jets have a mass above their pT. Is the mass column an energy, or in MeV?"
    copies = {
        "the missing momentum's pT is the lepton's": events.met_pt == events.lepton_pt,
        "the missing momentum's phi is the lepton's": events.met_phi == events.lepton_phi,
        "the missing momentum's pT is a jet's": (events.met_pt[:, None] == jet_pt).any(axis=1),
        "the missing momentum's phi is a jet's": (events.met_phi == events.jet_phi.T).any(axis=0),
        "the lepton's pT is a jet's": (events.lepton_pt[:, None] == jet_pt).any(axis=1),
    }
    for problem, equal in copies.items():
        if equal.mean() > 0.5:
            yield f"in most events {problem}. Check that each column is the one meant"
    if _look_swapped(events.jet_eta[:, jets], events.jet_phi[:, jets]):
        yield "the jets' phi is bunched and their eta is flat. Are the two columns swapped?"


def _look_swapped(eta: np.ndarray, phi: np.ndarray) -> bool:
    """|<exp(i phi)>| is zero within 1/sqrt(N) for a true phi, and about 1/2 for a true eta.

    Swapped columns keep only |eta| inside the cut, which leaves about 1/4 for the false eta.
    """
    excess = abs(np.exp(1j * phi).mean()) - abs(np.exp(1j * eta).mean())
    return bool(excess > 0.1 + 2 / np.sqrt(phi.size))
