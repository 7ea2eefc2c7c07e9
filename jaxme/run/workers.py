"""Hand chunks of events to this process, to worker processes, or to a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from itertools import islice
from typing import Any

from jaxme._version import __version__
from jaxme.density.model import Model
from jaxme.density.weights import Columns, weigh
from jaxme.detector.events import Events
from jaxme.errors import InputError, import_extra
from jaxme.run.environment import configure_process, on_device
from jaxme.settings.checks import require

#: Events per chunk: the unit of scheduling and of saving, a few seconds of work by default.
CHUNK = 64
MAX_JOBS = 1024
Chunks = Iterable[tuple[int, Events]]


@dataclass(frozen=True)
class Job:
    """What a worker needs besides the events."""

    model: Model
    assignments: bool = False
    device: str | None = None
    version: str = __version__


def _work(job: Job, number: int, events: Events) -> tuple[int, Columns]:
    with on_device(job.device):
        return number, weigh(job.model, events, job.assignments)


def _work_remotely(job: Job, number: int, events: Events) -> tuple[int, Columns]:
    """The kernels set their own precision, so a worker's global setting does not matter."""
    if job.version != __version__:
        raise InputError(
            f"a worker has jaxme {__version__} and the client {job.version}; install the same"
        )
    configure_process()
    return _work(job, number, events)


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def follow_parent() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _bounded(
    chunks: Chunks,
    submit_fn: Callable[..., Any],
    wait_fn: Callable[..., Any],
    room_fn: Callable[[], int],
) -> Iterator[tuple[int, Columns]]:
    """Results as they finish, with at most ``room_fn()`` chunks handed out at a time."""
    chunks = iter(chunks)
    running: set[Any] = set()
    while True:
        running |= {submit_fn(*chunk) for chunk in islice(chunks, max(room_fn() - len(running), 0))}
        if not running:
            return
        done, running = wait_fn(running)
        for future in done:
            yield future.result()


def _in_processes(job: Job, chunks: Chunks, jobs: int) -> Iterator[tuple[int, Columns]]:
    try:
        pickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"with jobs > 1 your own functions must be defined at a module's top level: {error}"
        ) from None
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield from _bounded(
            chunks,
            lambda *chunk: pool.submit(_work_remotely, job, *chunk),
            lambda running: wait(running, return_when=FIRST_COMPLETED),
            lambda: 2 * jobs,
        )
    except BrokenProcessPool:
        raise InputError(
            "a worker process died, perhaps for lack of memory: try fewer jobs. A script that "
            "uses jobs > 1 must also guard its top level with if __name__ == '__main__'"
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown(cancel_futures=True)


def _on_cluster(job: Job, chunks: Chunks, client: Any) -> Iterator[tuple[int, Columns]]:
    distributed = import_extra("distributed", "dask", "a cluster")
    # A task, not scattered data, so that the scheduler can make it again when a worker is lost.
    shared, room = client.submit(_same, job, pure=False), [0.0, 0]

    def room_fn() -> int:
        if time.monotonic() > room[0]:
            room[:] = time.monotonic() + 5, 2 * sum(client.nthreads().values()) + 8
        return int(room[1])

    finished = distributed.as_completed(loop=client.loop)

    def submit_fn(*chunk: Any) -> Any:
        finished.add(future := client.submit(_work_remotely, shared, *chunk, pure=False))
        return future

    def wait_fn(running: set[Any]) -> tuple[set[Any], set[Any]]:
        done = set(finished.next_batch())
        return done, running - done

    try:
        yield from _bounded(chunks, submit_fn, wait_fn, room_fn)
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise InputError(f"the cluster could not finish the run: {error}") from None


def _same(job: Job) -> Job:
    return job


def run_chunks(job: Job, chunks: Chunks, jobs: int, client: Any) -> Iterator[tuple[int, Columns]]:
    """Each chunk's number and columns, in the order they finish."""
    require(1 <= jobs <= MAX_JOBS, "jobs", jobs, f"between 1 and {MAX_JOBS}")
    if client is not None:
        return _on_cluster(job, chunks, client)
    if jobs > 1:
        return _in_processes(job, chunks, jobs)
    return (_work(job, *chunk) for chunk in chunks)


def split(events: Events, numbers: Iterable[int]) -> Chunks:
    """The chunks with these numbers."""
    return ((number, events[number * CHUNK : (number + 1) * CHUNK]) for number in numbers)


def chunk_count(events: Events) -> int:
    """How many chunks the events make."""
    return -(-len(events) // CHUNK)
