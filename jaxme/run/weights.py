"""Events in, weights out: in memory, or to a file by a run that can be resumed."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxme.density.weights import Weights, join_columns
from jaxme.detector.events import Events
from jaxme.io.weights import Header, to_table, write_tables
from jaxme.run.environment import on_device
from jaxme.run.identity import events_digest, function_digests, run_identity
from jaxme.run.normalise import normalisation_of
from jaxme.run.resume import Store, claim
from jaxme.run.workers import CHUNK, Job, chunk_count, run_chunks, split
from jaxme.settings.checks import require

#: Called with the events finished so far and their total.
ProgressFn = Callable[[int, int], object]
_log = logging.getLogger("jaxme")


def _run(
    job: Job,
    events: Events,
    todo: list[int],
    keep_fn: Callable[..., None],
    jobs: int,
    client: Any,
    progress_fn: ProgressFn | None,
) -> None:
    report = progress_fn or (lambda done, total: None)
    done = len(events) - sum(min(CHUNK, len(events) - number * CHUNK) for number in todo)
    report(done, len(events))
    for number, columns in run_chunks(
        job, split(events, todo), min(jobs, max(len(todo), 1)), client
    ):
        keep_fn(number, columns)
        done += len(columns["event"])
        report(done, len(events))


def weights_in_memory(job: Job, events: Events, **workers: Any) -> Weights:
    """Integrate selected events."""
    with on_device(job.device):
        normalisation = normalisation_of(job.model)
    parts: dict[int, Any] = {}
    _run(job, events, list(range(chunk_count(events))), parts.__setitem__, **workers)
    return Weights(
        job.model.config, normalisation, **join_columns([parts[n] for n in sorted(parts)])
    )


def _empty_table(job: Job, events: Events) -> Any:
    """For a shard that gets no event."""
    lists, numbers = np.zeros((0, 1), np.float32), np.zeros(0)
    columns = {"event": events.event, "weight": numbers, "lepton_id": numbers.astype(np.int8)}
    columns |= {"log_signal": lists, "signal_error": numbers, "status": numbers.astype(str)}
    if job.model.config.background.enabled:
        columns |= {"log_background": lists, "background_error": numbers}
    return to_table(columns)


def weights_to_file(
    job: Job,
    events: Events,
    output: Path,
    provenance: dict[str, Any],
    shard: tuple[int, int],
    overwrite: bool,
    **workers: Any,
) -> None:
    """Integrate one shard of the selected events, saving each chunk as it finishes."""
    index, count = shard
    require(
        count >= 1 and 0 <= index <= count, "shard", f"{index}/{count}", "I/N with I from 1 to N"
    )
    index = index or count  # so that job arrays may count from 0 or from 1
    provenance = {
        **provenance,
        "events_digest": events_digest(events),
        "shard": [index, count],
        "functions": function_digests(job.model),
    }
    events = events[len(events) * (index - 1) // count : len(events) * index // count]
    with claim(output, overwrite):
        with on_device(job.device):
            header = Header(job.model.config, normalisation_of(job.model), provenance)
        store, numbers = (
            Store(output, run_identity(job, provenance), overwrite),
            range(chunk_count(events)),
        )
        todo = [number for number in numbers if not store.has(number)]
        if len(todo) < len(numbers):
            _log.info(
                "resuming: %d of %d chunks are already done", len(numbers) - len(todo), len(numbers)
            )
        _run(job, events, todo, store.save, **workers)
        write_tables(
            output, header, map(store.read, numbers) if numbers else [_empty_table(job, events)]
        )
        store.remove()
