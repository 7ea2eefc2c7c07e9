"""Events in, weights out: in memory, or to a file by a run that can be resumed."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
import pyarrow as pa

from jaxme.checks import require, require_type, require_whole
from jaxme.detector.events import Events
from jaxme.errors import InputError
from jaxme.io.weights import required_shapes, to_table, write_tables
from jaxme.processes.declared import Declared
from jaxme.processes.repeats import labels_of
from jaxme.processes.weights import Arrays, Header, Weights, from_columns, join_columns
from jaxme.run.cache_repair import repair_cache
from jaxme.run.devices import client_device, on_device, platform_of
from jaxme.run.identity import events_digest, run_identity
from jaxme.run.lock import claim
from jaxme.run.normalise import normalisation_of
from jaxme.run.proposals import with_proposals
from jaxme.run.resume import Store
from jaxme.run.tasks import run_tasks
from jaxme.run.workers import MAX_JOBS, Finished, Job, chunk_count, run_chunks, split
from jaxme.tuning import tuning_for

#: Called with the events finished so far and their total.
ProgressFn = Callable[[int, int], object]
Made = TypeVar("Made")
_log = logging.getLogger("jaxme")


class Workers(NamedTuple):
    """Who does the integrals: this many processes, or the cluster of a Dask client."""

    jobs: int = 1
    client: Any = None
    progress_fn: ProgressFn | None = None

    def own_device(self, device: str | None) -> str | None:
        """Where this process computes what it does not hand out."""
        return device if self.client is None else client_device(device)

    def platform(self, device: str | None) -> str:
        """The kind of device that integrates. A cluster is taken for CPUs unless one is named."""
        return platform_of(device) if self.client is None else (device or "cpu").partition(":")[0]

    def each(
        self,
        fn: Callable[..., Made],
        shared: Any,
        tasks: Iterable[tuple[Any, ...]],
        files: Sequence[str] = (),
    ) -> Iterator[tuple[int, Made]]:
        """The number of each task and ``fn(shared, *task)``, from any cluster, in any order.

        ``files`` are those that the tasks read. What a worker cannot do is done here.
        """
        if self.client is None:
            return enumerate(fn(shared, *task) for task in tasks)
        return run_tasks(self.client, fn, shared, tasks, files)

    def call(self, fn: Callable[..., Made], first: Any, *others: Any) -> Made:
        ((_, found),) = self.each(fn, first, [others])
        return found


def make_workers(jobs: int, client: Any, progress_fn: ProgressFn | None) -> Workers:
    """Check a user's arguments."""
    if progress_fn is not None:
        require_type("progress_fn", progress_fn, Callable, "a function")
    require(client is None or hasattr(client, "submit"), "client", client, "a Dask Client")
    return Workers(require_whole("jobs", jobs, 1, MAX_JOBS), client, progress_fn)


def finished_chunks(
    job: Job, events: Events, todo: list[int], workers: Workers
) -> Generator[Finished]:
    """The chunks with these numbers, as they finish."""
    report = workers.progress_fn or (lambda done, total: None)
    done = len(events) - sum(min(job.chunk, len(events) - number * job.chunk) for number in todo)
    report(done, len(events))
    jobs = min(workers.jobs, max(len(todo), 1))
    with closing(run_chunks(job, split(events, job.chunk, todo), jobs, workers.client)) as chunks:
        for chunk in chunks:
            yield chunk
            done += len(chunk.columns["event"])
            report(done, len(events))


def run_all(job: Job, events: Events, workers: Workers) -> list[Finished]:
    """Every chunk, in order."""
    chunks = finished_chunks(job, events, list(range(chunk_count(events, job.chunk))), workers)
    return sorted(chunks, key=lambda chunk: chunk.number)


def prepare_job(
    job: Job, events: int, provenance: dict[str, Any], workers: Workers
) -> tuple[Job, Header]:
    """The job with its sigma_obs, proposals and chunk, and what the weights share."""
    repair_cache(jax.config.values["jax_compilation_cache_dir"])
    theory = job.theory
    if job.assignments and not isinstance(theory.processes[0], Declared):
        raise InputError("the assignments of a signal that is your own Process are not stored")
    with on_device(workers.own_device(job.device)):
        normalisation, further = normalisation_of(theory)
        job = replace(job, theory=with_proposals(theory, events))
    job = replace(job, sigma=normalisation, chunk=tuning_for(workers.platform(job.device)).events)
    return job, Header(
        theory.config, normalisation, theory.identity, theory.parameters, further, provenance
    )


def weights_in_memory(
    job: Job, events: Events, provenance: dict[str, Any], workers: Workers
) -> Weights:
    """Integrate selected events."""
    job, header = prepare_job(job, len(events), provenance, workers)
    finished = run_all(job, events, workers)
    header = _with_versions(header, [chunk.jax_version for chunk in finished])
    columns = join_columns([chunk.columns for chunk in finished])
    return from_columns(header, columns | labels_of(events))


def _empty_table(header: Header, events: Events) -> pa.Table:
    """For a shard that gets no event."""
    columns: Arrays = {
        name: np.zeros((0, *shape), np.float32 if shape else float)
        for name, shape in required_shapes(header).items()
    }
    columns |= {
        "event": events.event,
        "lepton_id": np.zeros(0, np.int8),
        "status": np.zeros(0, str),
    }
    return to_table(columns | labels_of(events))


def _labelled_tables(store: Store, events: Events, size: int) -> Iterator[pa.Table]:
    for number, part in split(events, size, range(chunk_count(events, size))):
        table = store.read(number)
        labels = to_table(labels_of(part))
        for name in labels.column_names:
            table = table.append_column(name, labels[name])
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
    pair = isinstance(shard, Sequence) and len(shard) == 2
    require(pair, "shard", shard, "(I, N), for the I-th of N parts")
    count = require_whole("the number of shards", shard[1], 1)
    # Shard 0 is the last, so that job arrays may count from 0 or from 1.
    index = require_whole("shard", shard[0], 0, count) or count
    provenance = provenance | {"events_digest": events_digest(events), "shard": [index, count]}
    total = len(events)
    events = events[total * (index - 1) // count : total * index // count]
    with claim(output, overwrite):
        job, header = prepare_job(job, total, provenance, workers)
        store = Store(output, run_identity(job, provenance), overwrite)
        numbers = range(chunk_count(events, job.chunk))
        todo = [number for number in numbers if not store.has(number)]
        if len(todo) < len(numbers):
            _log.info(
                "resuming: %d of %d chunks are already done", len(numbers) - len(todo), len(numbers)
            )
        with closing(finished_chunks(job, events, todo, workers)) as chunks:
            for chunk in chunks:
                store.save(chunk)
        header = _with_versions(header, [store.jax_version(number) for number in numbers])
        tables = _labelled_tables(store, events, job.chunk)
        write_tables(output, header, tables if numbers else [_empty_table(header, events)])
        store.remove()
    return header.provenance["warnings"]


def _with_versions(header: Header, of_chunks: list[str]) -> Header:
    """Record which versions of JAX did the integrals, with a warning if there are several."""
    versions = sorted(set(of_chunks))
    warnings = list(header.provenance.get("warnings", ()))
    if len(versions) > 1:
        warnings.append(
            f"parts of this run used JAX {' and '.join(versions)}. The weights are sound, but a "
            "repeat will not match them bit for bit"
        )
    provenance = {**header.provenance, "jax_versions": versions, "warnings": warnings}
    return header._replace(provenance=provenance)
