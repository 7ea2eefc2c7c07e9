"""Whole runs in fresh processes, with a warm compilation cache. Needs Linux."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import physics_common as common

import jaxme
from jaxme.api.models import load_theory
from jaxme.processes.weigh import weigh
from jaxme.run import workers as pools


def _weights(options, count, jobs, cores=None):
    """Wall seconds, and with one job CPU seconds and peak memory, of `jaxme weights`."""
    events = common.first_events(options.sample, count)
    with tempfile.TemporaryDirectory() as folder:
        table, output = Path(folder, "events.parquet"), Path(folder, "weights.parquet")
        jaxme.write_events(events[np.arange(count) % len(events)], table)
        command = [
            sys.executable,
            "-m",
            "jaxme",
            "weights",
            table,
            "-o",
            output,
            "--jobs",
            str(jobs),
        ]
        pin = ["taskset", "-c", ",".join(map(str, cores))] if cores else []
        start = time.perf_counter()
        process = subprocess.Popen(
            pin + command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"{command} ended with status {process.returncode}")
    wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
    if jobs > 1:  # The workers are no children of that process, so it cannot account for them.
        return {"events": count, "wall": wall}
    return {"events": count, "wall": wall, "cpu": cpu, "peak_megabytes": usage.ru_maxrss / 1024}


def scale(options):
    """Events are repeated if the sample has too few."""
    _weights(options, 2, 1)
    return [
        _weights(options, count, 1) for count in ((2, 4) if options.quick else (128, 1000, 10_000))
    ]


def _scheduling(options):
    """Client and scheduler CPU seconds per chunk, with workers that return a ready answer."""
    from distributed import Client, LocalCluster

    events = common.first_events(options.sample, pools.Job.chunk)
    job, chunks = pools.Job(load_theory("tevatron")), 20 if options.quick else 1000
    answer = weigh(job.theory, events)
    cluster = LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        client.run(lambda: setattr(pools, "weigh", lambda *_: answer))

        def run(count):
            return sum(
                1 for _ in pools.run_chunks(job, ((i, events) for i in range(count)), 1, client)
            )

        run(2)
        return common.cpu_time(lambda: run(chunks))[1] / chunks


def workers(options):
    """Runs of minutes, in the order one, two, two, one, so that a drift in the load cancels."""
    cores = sorted(os.sched_getaffinity(0))[:2]
    count = 4 if options.quick else 16_384
    _weights(options, 2, 1)  # fills the cache
    start_up = _weights(options, 2, 1, cores[:1])
    walls = {1: [], 2: []}
    for jobs in (1, 2, 2, 1):
        walls[jobs].append(_weights(options, count, jobs, cores[:jobs])["wall"])
    return {
        "start_up": start_up["wall"],
        "events": count,
        "one": walls[1],
        "two": walls[2],
        "speed_up": sum(walls[1]) / sum(walls[2]),
        "dask_seconds_per_chunk": _scheduling(options),
    }
