"""Events in, weights out: in memory, or to a file by a run that can be resumed."""

import logging
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pyarrow as pa

from jaxme.density.weights import Normalisation, Weights, join_columns, labels_of
from jaxme.detector.events import Events
from jaxme.io.weights import Header, to_table, write_tables
from jaxme.run.cache_repair import repair_cache
from jaxme.run.devices import client_device, on_device
from jaxme.run.identity import events_digest, function_digests, run_identity
from jaxme.run.lock import claim
from jaxme.run.normalise import normalisation_of
from jaxme.run.resume import Store
from jaxme.run.workers import CHUNK, Finished, Job, chunk_count, run_chunks, split
from jaxme.settings.checks import require

#: Called with the events finished so far and their total.
ProgressFn = Callable[[int, int], object]
_log = logging.getLogger("jaxme")


class Workers(NamedTuple):
    """Who does the integrals: this many processes, or the cluster of a Dask client."""

    jobs: int = 1
    client: Any = None
    progress_fn: ProgressFn | None = None

    def own_device(self, device: str | None) -> str | None:
        """Where this process computes what it does not hand out."""
        return device if self.client is None else client_device(device)


def _run(job: Job, events: Events, todo: list[int], workers: Workers) -> Generator[Finished]:
    report = workers.progress_fn or (lambda done, total: None)
    done = len(events) - sum(min(CHUNK, len(events) - number * CHUNK) for number in todo)
    report(done, len(events))
    jobs = min(workers.jobs, max(len(todo), 1))
    with closing(run_chunks(job, split(events, todo), jobs, workers.client)) as chunks:
        for chunk in chunks:
            yield chunk
            done += len(chunk.columns["event"])
            report(done, len(events))


def _normalisation(job: Job, workers: Workers) -> Normalisation:
    repair_cache(jax.config.values["jax_compilation_cache_dir"])
    with on_device(workers.own_device(job.device)):
        return normalisation_of(job.model)


def weights_in_memory(job: Job, events: Events, workers: Workers) -> Weights:
    """Integrate selected events."""
    normalisation = _normalisation(job, workers)
    chunks = _run(job, events, list(range(chunk_count(events))), workers)
    parts = [chunk.columns for chunk in sorted(chunks, key=lambda chunk: chunk.number)]
    return Weights(job.model.config, normalisation, **join_columns(parts), **labels_of(events))


def _empty_table(job: Job, events: Events) -> pa.Table:
    """For a shard that gets no event."""
    lists, numbers = np.zeros((0, 1), np.float32), np.zeros(0)
    columns = {"event": events.event, "weight": numbers, "lepton_id": numbers.astype(np.int8)}
    columns |= {"log_signal": lists, "signal_error": numbers, "status": numbers.astype(str)}
    if job.model.config.background.enabled:
        columns |= {"log_background": lists, "background_error": numbers}
    return to_table(columns | labels_of(events))


def _labelled_tables(store: Store, events: Events) -> Iterator[pa.Table]:
    for number, part in split(events, range(chunk_count(events))):
        table = store.read(number)
        for name, values in labels_of(part).items():
            table = table.append_column(name, pa.array(values))
        yield table


def weights_to_file(
    job: Job,
    events: Events,
    output: Path,
    provenance: dict[str, Any],
    shard: tuple[int, int],
    overwrite: bool,
    workers: Workers,
) -> list[str]:
    """Integrate one shard of the selected events, saving each chunk. Returns any warnings."""
    index, count = shard
    require(
        count >= 1 and 0 <= index <= count, "shard", f"{index}/{count}", "I/N with I from 1 to N"
    )
    index = index or count  # so that job arrays may count from 0 or from 1
    with on_device(workers.own_device(job.device)):
        functions = function_digests(job.model)
    provenance = {
        **provenance,
        "events_digest": events_digest(events),
        "shard": [index, count],
        "functions": functions,
    }
    events = events[len(events) * (index - 1) // count : len(events) * index // count]
    with claim(output, overwrite):
        normalisation = _normalisation(job, workers)
        store = Store(output, run_identity(job, provenance), overwrite)
        numbers = range(chunk_count(events))
        todo = [number for number in numbers if not store.has(number)]
        if len(todo) < len(numbers):
            _log.info(
                "resuming: %d of %d chunks are already done", len(numbers) - len(todo), len(numbers)
            )
        with closing(_run(job, events, todo, workers)) as chunks:
            for chunk in chunks:
                store.save(chunk)
        versions = sorted(set(map(store.jax_version, numbers)))
        warnings = _mixed_versions(versions)
        provenance |= {"jax_versions": versions, "warnings": [*provenance["warnings"], *warnings]}
        tables = _labelled_tables(store, events) if numbers else [_empty_table(job, events)]
        write_tables(output, Header(job.model.config, normalisation, provenance), tables)
        store.remove()
    return warnings


def _mixed_versions(versions: list[str]) -> list[str]:
    if len(versions) < 2:
        return []
    return [
        f"parts of this run used JAX {' and '.join(versions)}. The weights are sound, but a "
        "repeat will not match them bit for bit"
    ]
