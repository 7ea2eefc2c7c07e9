"""Hand chunks of events to this process's devices, to worker processes, or to a Dask cluster."""

import pickle
from collections.abc import Generator, Iterable
from concurrent.futures import (
    FIRST_COMPLETED,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, replace
from itertools import cycle, islice
from typing import Any, NamedTuple

import cloudpickle
import jax

from jaxme._version import __version__
from jaxme.detector.events import Events
from jaxme.errors import InputError
from jaxme.processes.reconstruction import Assumption, reconstruct
from jaxme.processes.theory import BoundTheory, check_unchanged
from jaxme.processes.weigh import weigh
from jaxme.processes.weights import Arrays, Normalisation
from jaxme.run.children import children_on_cpu, follow_parent, stop_new_children, worker_context
from jaxme.run.cluster import on_cluster
from jaxme.run.devices import device_names, keep_to_cpu, on_device, platform_of
from jaxme.run.environment import configure_process
from jaxme.tuning import CPU

MAX_JOBS = 1024
Chunks = Iterable[tuple[int, Events]]


@dataclass(frozen=True)
class Job:
    """What a worker needs besides the events."""

    theory: BoundTheory
    assignments: bool = False
    device: str | None = None
    version: str = __version__
    #: Events per chunk, the unit of scheduling and of saving
    chunk: int = CPU.events
    sigma: Normalisation | None = None
    #: If given, the events are reconstructed and not weighed.
    assumption: Assumption | None = None
    #: Whether to add how the densities change with each jet's energy
    jet_response: bool = False


class Finished(NamedTuple):
    """An integrated chunk."""

    number: int
    columns: Arrays
    jax_version: str


def _work(job: Job, number: int, events: Events) -> Finished:
    with on_device(job.device):
        if job.assumption is None:
            columns = weigh(job.theory, events, job.assignments, job.sigma, job.jet_response)
        else:
            columns = reconstruct(job.theory, events, job.assumption)
    return Finished(number, columns, jax.__version__)


def prepare_worker(version: str) -> None:
    """On a cluster, for a client of this version."""
    if version != __version__:
        raise InputError(
            f"a worker has jaxme {__version__} and the client {version}; install the same"
        )
    configure_process()


def _work_remotely(job: Job, number: int, events: Events) -> Finished:
    """The kernels set their own precision, so a worker's global setting does not matter."""
    prepare_worker(job.version)
    if job.device and job.device.startswith("cpu"):
        keep_to_cpu()
    check_unchanged(job.theory)
    return _work(job, number, events)


def _work_packed(packed: bytes, number: int, events: Events) -> Finished:
    return _work_remotely(pickle.loads(packed), number, events)


def _in_processes(job: Job, chunks: Chunks, jobs: int) -> Generator[Finished]:
    """Results as they finish, with two chunks per process handed out at a time."""
    try:
        # By value, so that a notebook's or a script's functions take along what they read.
        packed = cloudpickle.dumps(job)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"with jobs > 1 your own functions are sent to the workers, but cannot be: {error}"
        ) from None
    pool = ProcessPoolExecutor(jobs, worker_context(), follow_parent)
    waiting = iter(chunks)
    running: set[Future[Finished]] = set()
    try:
        with stop_new_children(pool):
            while True:
                with children_on_cpu():  # a pool starts its processes as work is submitted
                    for chunk in islice(waiting, 2 * jobs - len(running)):
                        running.add(pool.submit(_work_packed, packed, *chunk))
                if not running:
                    return
                done, running = wait(running, return_when=FIRST_COMPLETED)
                yield from (future.result() for future in done)
    except BrokenProcessPool:
        raise InputError(
            "a worker process died, perhaps for lack of memory: try fewer jobs. A script that "
            "uses jobs > 1 must also guard its top level with if __name__ == '__main__'"
        ) from None


def _on_devices(job: Job, chunks: Chunks, devices: list[str]) -> Generator[Finished]:
    """Results as they finish, with one thread for each entry. A device may have several."""
    waiting = iter(chunks)
    idle = list(devices)
    running: dict[Future[Finished], str] = {}
    with ThreadPoolExecutor(len(devices)) as pool:
        while True:
            for chunk in islice(waiting, len(idle)):
                device = idle.pop()
                running[pool.submit(_work, replace(job, device=device), *chunk)] = device
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                idle.append(running.pop(future))
                yield future.result()


def run_chunks(job: Job, chunks: Chunks, jobs: int, client: Any) -> Generator[Finished]:
    """The chunks in the order that they finish. A job is a core, or feeds an accelerator."""
    if client is not None:
        return on_cluster(client, _work_remotely, job, chunks)
    if jobs == 1:
        return (_work(job, *chunk) for chunk in chunks)
    if platform_of(job.device) == "cpu":
        return _in_processes(job, chunks, jobs)
    return _on_devices(job, chunks, list(islice(cycle(device_names(job.device)), jobs)))


def split(events: Events, size: int, numbers: Iterable[int]) -> Chunks:
    """The chunks of this size with these numbers."""
    return ((number, events[number * size : (number + 1) * size]) for number in numbers)


def chunk_count(events: Events, size: int) -> int:
    """How many chunks the events make."""
    return -(-len(events) // size)
