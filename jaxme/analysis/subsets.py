"""The mass by channel, and by the number of jets and of tags."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxme.analysis.expectation import Mixture, expect
from jaxme.analysis.patch import Patch
from jaxme.analysis.pools import Pool
from jaxme.detector.events import Events
from jaxme.detector.observables import jet_count, tag_count
from jaxme.errors import InputError
from jaxme.inference.result import Result
from jaxme.processes.weights import Weights
from jaxme.settings.selection import Selection, events_of

#: A subset with fewer data events is listed without a mass.
LEAST_EVENTS = 30


class Simulated(NamedTuple):
    """The nominal expectation."""

    patch: Patch  # calibrated
    pools: Mapping[str, Pool]
    mixture: Mixture


def _subsets(data: Events, cuts: Selection) -> Iterator[tuple[str, Callable[[Events], np.ndarray]]]:
    most = cuts.least_jets + 2
    jets = {n: f"{n} jets" for n in range(most)} | {most: f"{most}+ jets"}
    kinds: list[tuple[Callable[[Events], np.ndarray], Mapping[int, str]]] = [
        (lambda events: events.channel, dict(enumerate(map(events_of, cuts.all_channels)))),
        (lambda events: jet_count(events).clip(max=most), jets),
        (lambda events: tag_count(events).clip(max=2), {0: "no tag", 1: "1 tag", 2: "2+ tags"}),
    ]
    for value_fn, names in kinds:
        if len(values := np.unique(value_fn(data)).tolist()) > 1:
            for value in values:
                yield names[value], lambda events, fn=value_fn, v=value: fn(events) == v  # type: ignore[misc]


def masses_by_subset(
    simulated: Simulated, data: Events, weights: Weights, fit_fn: Callable[[Weights], Result]
) -> list[dict[str, Any]]:
    """Each subset's calibrated fit, less the offset from the whole that it has in the simulation.

    sigma_obs and the calibration are those of all jet and tag counts together, so a part of the
    events is biased by itself. A channel has its own of both, and needs no offset.
    """
    whole, cuts = expect(simulated.patch, simulated.mixture), weights.config.selection
    found = []
    for name, chosen_fn in _subsets(data, cuts):
        chosen = chosen_fn(data)
        row: dict[str, Any] = {"name": name, "events": int(chosen.sum()), "mt": None}
        found.append(row)
        if chosen.sum() < LEAST_EVENTS:
            continue
        offset, error = 0.0, 0.0
        try:
            if name not in map(events_of, cuts.all_channels):
                part = {
                    sample: each.take(chosen_fn(simulated.pools[sample].nominal.events)[each.row])
                    for sample, each in simulated.mixture.items()
                }
                expected = expect(simulated.patch, part)
                offset = float(expected.value[0] - whole.value[0])
                error = float(np.linalg.norm((expected.noise - whole.noise)[:, 0]))
            fit = fit_fn(weights[chosen])
        except (InputError, np.linalg.LinAlgError):
            continue  # too few simulated events; the report says that there is no mass
        row |= {"mt": fit.mt - offset, "mt_error": fit.mt_error, "at_edge": fit.at_edge}
        row["mt_calibration_error"] = float(np.hypot(fit.mt_calibration_error or 0, error))
    return found
