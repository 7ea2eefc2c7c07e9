"""Handing work to a Dask cluster whose workers come and go."""

import logging
import math
import os
import queue
import time
import warnings
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import CancelledError
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

from jaxme.errors import InputError, import_extra

#: Seconds without any worker before a run gives up. A batch queue can take hours.
DEFAULT_WAIT = 86_400.0
_WAIT_VARIABLE = "JAXME_WORKER_WAIT"
_POLL_SECONDS = 2.0
_FETCH_SECONDS = 30.0
_REMINDER_SECONDS = 300.0
# Tasks handed out beyond two per thread, so that new workers find some waiting.
_SPARE_TASKS = 8

T = TypeVar("T")


class _Roll:
    """Counts a cluster's threads every few seconds, and speaks up while there are none."""

    def __init__(self, client: Any) -> None:
        self.client = client
        self.patience = _patience()
        self.threads = 0
        self.counted_at = -math.inf
        self.manned_at = time.monotonic()
        self.warned_at = -math.inf

    def count(self) -> int:
        now = time.monotonic()
        if now - self.counted_at >= _POLL_SECONDS:
            self.threads = sum(self.client.nthreads().values())
            self.counted_at = now
            if self.threads:
                self.manned_at = now
                self.warned_at = -math.inf
            else:
                self._wait(now)
        return self.threads

    def _wait(self, now: float) -> None:
        waited = now - self.manned_at
        remedy = "Start some, as with cluster.adapt() or 'dask worker', and check the batch queue"
        if waited > self.patience:
            raise InputError(
                f"the Dask cluster has had no workers for {waited:.0f} s. {remedy}. "
                f"{_WAIT_VARIABLE} sets how many seconds to wait"
            )
        if now - self.warned_at >= _REMINDER_SECONDS:
            self.warned_at = now
            logging.getLogger("jaxme").warning(
                "the Dask cluster has no workers; waiting for up to %.0f s (%s). %s",
                self.patience - waited,
                _WAIT_VARIABLE,
                remedy,
            )


def _patience() -> float:
    text = os.environ.get(_WAIT_VARIABLE) or str(DEFAULT_WAIT)
    with suppress(ValueError):
        if (seconds := float(text)) >= 0:
            return seconds
    raise InputError(f"{_WAIT_VARIABLE} = {text!r} is not allowed: it must be a number of seconds")


def _same(value: T) -> T:
    return value


def _submit(client: Any, fn: Callable[..., Any], *arguments: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(fn, *arguments, pure=False)


def _result(future: Any, roll: _Roll) -> Any:
    """A result that was lost with its worker has to wait for another, which may never come."""
    while True:
        with suppress(TimeoutError):
            return future.result(timeout=_FETCH_SECONDS)
        roll.count()


def on_cluster(
    client: Any,
    work_fn: Callable[..., T],
    shared: Any,
    tasks: Iterable[tuple[Any, ...]],
    limit: int | None = None,
) -> Generator[T]:
    """``work_fn(shared, *task)`` for every task, in the order that they finish.

    Large tasks have a ``limit`` on how many are handed out, and none waits ahead of a thread.
    """
    distributed = import_extra("distributed", "dask", "a cluster")
    roll = _Roll(client)
    waiting = iter(tasks)
    running: set[Any] = set()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    try:
        # A task, not scattered data, so that the scheduler can make it again when a worker is lost.
        sent = _submit(client, _same, shared)
        while True:
            most = min(roll.count() + 1, limit) if limit else 2 * roll.count() + _SPARE_TASKS
            for task in islice(waiting, max(most - len(running), 0)):
                future = _submit(client, work_fn, sent, *task)
                future.add_done_callback(finished.put)
                running.add(future)
            if not running:
                return
            try:
                future = finished.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            running.remove(future)
            yield _result(future, roll)
    except (distributed.KilledWorker, CancelledError, OSError) as error:
        raise InputError(f"the cluster could not finish the run: {error}") from None
