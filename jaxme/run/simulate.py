"""Simulate a sample's blocks, here or in several processes, into one file."""

import json
import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict
from functools import partial
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from jaxme.errors import InputError, import_extra
from jaxme.io.files import replacing
from jaxme.progress import stage
from jaxme.run.children import follow_parent, stop_new_children
from jaxme.simulation.request import BLOCK, Request
from jaxme.simulation.table import make_block, schema


def _blocks(request: Request, events: int, jobs: int) -> Iterator[pa.Table]:
    counts = [min(BLOCK, events - first) for first in range(0, events, BLOCK)]
    arguments = partial(make_block, request), range(len(counts)), counts
    if min(jobs, len(counts)) == 1:
        yield from map(*arguments)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), follow_parent)
    with stop_new_children(pool):
        yield from pool.map(*arguments)


def write_sample(request: Request, events: int, path: Path, jobs: int) -> None:
    """The file appears whole or not at all, and records how it was made."""
    if path.suffix.lower() not in (".parquet", ".pq"):
        raise InputError(f"{path}: the name of a simulated sample must end in .parquet")
    import_extra("pythia8mc", "pythia", "simulating events")
    layout = schema(request).with_metadata({"jaxme_simulation": json.dumps(asdict(request))})
    with (
        replacing(path) as temporary,
        pq.ParquetWriter(temporary, layout, compression="zstd") as writer,
        stage("simulating", events) as advance,
    ):
        for table in _blocks(request, events, jobs):
            writer.write_table(table)
            advance(len(table))
