"""Starting and ending worker processes. Importing this does not import JAX."""

import multiprocessing
import multiprocessing.forkserver
import os
import signal
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing.context import BaseContext

_start_method = "spawn"


@contextmanager
def children_on_cpu() -> Iterator[None]:
    """Processes started meanwhile open no accelerator, even as they import the user's script."""
    before = os.environ.get("JAX_PLATFORMS")
    os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        yield
    finally:
        del os.environ["JAX_PLATFORMS"]
        if before is not None:
            os.environ["JAX_PLATFORMS"] = before


def import_ahead() -> None:
    """For a process that jaxme owns: let a server import JAX while this process does so too.

    Workers are then copies of that server, and start at once. It never computes, so it has no
    threads that a copy would lose. Only Linux's system libraries are safe to copy.
    """
    global _start_method
    if sys.platform == "linux":
        multiprocessing.forkserver.set_forkserver_preload(["jaxme.run.workers"])
        try:
            with children_on_cpu():
                multiprocessing.forkserver.ensure_running()
        except OSError:  # It needs a socket in the temporary folder. Workers can start without it.
            return
        _start_method = "forkserver"


def worker_context() -> BaseContext:
    """How to start workers that integrate."""
    return multiprocessing.get_context(_start_method)


def follow_parent() -> None:
    """In a worker: leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def wait_and_exit() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait_and_exit, daemon=True).start()


@contextmanager
def stop_new_children(pool: ProcessPoolExecutor) -> Iterator[None]:
    """On leaving, end a new pool's workers without waiting for their work."""
    others = set(multiprocessing.active_children())
    try:
        yield
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown(cancel_futures=True)
