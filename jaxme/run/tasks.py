"""Other work than integrals, on a Dask cluster whose workers need not see the client's files."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any, NamedTuple

from jaxme._version import __version__
from jaxme.errors import InputError
from jaxme.io.files import sha256_of
from jaxme.run.cluster import on_cluster
from jaxme.run.devices import on_device, with_float64
from jaxme.run.workers import prepare_worker

#: A task may hold 100 MB, so no more are handed out at once.
_MOST_RUNNING = 16


class _Work(NamedTuple):
    version: str
    fn: Callable[..., Any]
    shared: Any
    digests: Mapping[str, str]


def _digests(files: Iterable[str]) -> dict[str, str]:
    return {name: sha256_of(Path(name)) for name in files}


def _attempt(work: _Work, number: int, task: tuple[Any, ...]) -> tuple[int, list[Any]]:
    """The list is empty if the worker lacks a file, or finds a fault."""
    prepare_worker(work.version)
    with suppress(InputError, OSError), on_device(with_float64(None)):
        if _digests(work.digests) == work.digests:
            return number, [work.fn(work.shared, *task)]
    return number, []


def run_tasks(
    client: Any,
    fn: Callable[..., Any],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    files: Sequence[str],
) -> Iterator[tuple[int, Any]]:
    """See ``Workers.each``."""
    running = {}

    def numbered() -> Iterator[tuple[int, tuple[Any, ...]]]:
        for number, task in enumerate(tasks):
            running[number] = task
            yield number, task

    work = _Work(__version__, fn, shared, _digests(files))
    with closing(on_cluster(client, _attempt, work, numbered(), _MOST_RUNNING)) as attempts:
        for number, found in attempts:
            task = running.pop(number)
            if not found:
                logging.getLogger("jaxme").debug("a worker could not do a task, so it is done here")
            yield number, found[0] if found else fn(shared, *task)
