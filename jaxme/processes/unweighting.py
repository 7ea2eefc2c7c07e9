"""From weighted trials to independent events of equal weight."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxme.detector.events import Events, concatenate
from jaxme.errors import InputError


class Trials(NamedTuple):
    """Weighted events, and for each a uniform number to unweight it with."""

    weight: np.ndarray
    luck: np.ndarray
    lepton_id: np.ndarray
    columns: dict[str, np.ndarray]  # each (events, parts)


def uniform_numbers(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """In float32, and strictly between 0 and 1."""
    return ((rng.integers(2**23, size=shape, dtype=np.int32) + 0.5) * 2.0**-23).astype(np.float32)


def unweighted(
    batches: Iterator[Trials],
    events_fn: Callable[[dict[str, np.ndarray], np.ndarray], Events],
    count: int,
    size: int,
    patience: int,
    what: str,
) -> Events:
    """By acceptance and rejection, from batches of ``size`` trials, with ``patience`` per event.

    The ceiling is the largest weight so far. When it rises, the events already accepted are
    judged again, so no weight is ever clipped.
    """
    parts, scores, ceiling = [], np.zeros(0), 0.0
    for batch, trials in enumerate(islice(batches, 100 + count * patience // size)):
        ceiling = max(ceiling, float(trials.weight.max(initial=0)))
        score = trials.weight / trials.luck
        keep = score > ceiling
        columns = {name: values[keep] for name, values in trials.columns.items()}
        parts.append(events_fn(columns, trials.lepton_id[keep]))
        scores = np.concatenate([scores, score[keep]])
        if (scores > ceiling).sum() >= count:
            return concatenate(parts)[scores > ceiling][:count]
        if batch >= 100 and ceiling == 0:
            break
    raise InputError(
        f"almost no {what} passes this selection "
        f"({(scores > ceiling).sum()} in {(batch + 1) * size} trials); loosen [selection]"
    )
