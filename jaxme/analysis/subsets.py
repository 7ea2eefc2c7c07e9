"""The mass by channel, and by the number of jets and of tags."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxme.analysis.expectation import Expected, Mixture, expect
from jaxme.analysis.patch import Patch
from jaxme.analysis.pools import Pool
from jaxme.detector.events import Events
from jaxme.detector.observables import jet_count, tag_count
from jaxme.errors import InputError
from jaxme.inference.result import Result
from jaxme.settings.selection import Selection, events_of

#: A subset with fewer data events is listed without a mass.
LEAST_EVENTS = 30


def _partitions(events: Events, cuts: Selection) -> list[dict[str, np.ndarray]]:
    """By channel, by jets and by tags: each subset's name, and which events it has."""
    most = cuts.least_jets + 2
    kinds = [
        (events.channel, list(map(events_of, cuts.all_channels))),
        (jet_count(events).clip(max=most), [*(f"{n} jets" for n in range(most)), f"{most}+ jets"]),
        (tag_count(events).clip(max=2), ["no tag", "1 tag", "2+ tags"]),
    ]
    return [{name: values == i for i, name in enumerate(names)} for values, names in kinds]


def is_in(name: str, events: Events, cuts: Selection) -> np.ndarray:
    return next(each[name] for each in _partitions(events, cuts) if name in each)


def subsets_of(data: Iterable[Events], cuts: Selection) -> dict[str, int]:
    """Those that hold some of the data but not all, with their numbers of events."""
    counts: Counter[str] = Counter()
    total = 0
    for events in data:
        total += len(events)
        for partition in _partitions(events, cuts):
            counts.update({name: int(chosen.sum()) for name, chosen in partition.items()})
    return {name: count for name, count in counts.items() if 0 < count < total}


def with_offsets(counts: Mapping[str, int], cuts: Selection) -> list[str]:
    """The subsets that need the simulation's offset. A channel has its own calibration."""
    channels = list(map(events_of, cuts.all_channels))
    return [name for name, n in counts.items() if n >= LEAST_EVENTS and name not in channels]


def expected_in(
    names: Sequence[str], patch: Patch, mixture: Mixture, pools: Mapping[str, Pool], cuts: Selection
) -> Iterator[Expected]:
    """Of each subset. It is NaN where the simulated events are too few."""
    for name in names:
        part = {
            sample: each.take(is_in(name, pools[sample].nominal.events, cuts)[each.row])
            for sample, each in mixture.items()
        }
        try:
            yield expect(patch, part)
        except (InputError, np.linalg.LinAlgError):
            yield Expected._make(np.nan * each for each in expect(patch, mixture, fitted=False))


def masses_by_subset(
    counts: Mapping[str, int],
    expected: Mapping[str, Expected],
    whole: Expected,
    fit_fn: Callable[[str], Result],
) -> list[dict[str, Any]]:
    """Each subset's calibrated fit, less the offset from the whole that it has in the simulation.

    sigma_obs and the calibration are those of all jet and tag counts together, so a part of the
    events is biased by itself.
    """
    found = []
    for name, count in counts.items():
        row: dict[str, Any] = {"name": name, "events": count, "mt": None}
        found.append(row)
        own = expected.get(name, whole)
        offset = float(own.value[0] - whole.value[0])
        if count < LEAST_EVENTS or np.isnan(offset):
            continue  # The report says that there is no mass.
        try:
            fit = fit_fn(name)
        except (InputError, np.linalg.LinAlgError):
            continue
        error = np.linalg.norm((own.noise - whole.noise)[:, 0])
        row |= {"mt": fit.mt - offset, "mt_error": fit.mt_error, "at_edge": fit.at_edge}
        row["mt_calibration_error"] = float(np.hypot(fit.mt_calibration_error or 0, error))
    return found
