"""Reconstructing events."""

from typing import TYPE_CHECKING

import numpy as np

from jaxme.api.events import log_warnings
from jaxme.api.models import ConfigSource, Theory, Values, load_theory
from jaxme.api.weights import select_for_run
from jaxme.checks import require, require_number
from jaxme.detector.cutflow import CutFlow
from jaxme.errors import InputError
from jaxme.io.events.sources import EventSource
from jaxme.processes.declared import Declared
from jaxme.processes.weights import Arrays
from jaxme.run.hypothesis import check_hypothesis
from jaxme.run.reconstruct import reconstruct_events
from jaxme.run.weights import ProgressFn, Workers, make_workers
from jaxme.run.workers import Job

if TYPE_CHECKING:
    from distributed import Client


def run_reconstruction(
    job: Job,
    source: EventSource,
    reading: tuple[float, int | None],
    given: tuple[float, float, float],
    workers: Workers,
) -> tuple[Arrays, CutFlow]:
    """``reading`` is (scale_jets, max_events), and ``given`` is (mt, kjes, signal_fraction)."""
    method = job.theory.config.integration.method
    require(method == "fast", "integration.method", method, "'fast' to reconstruct events")
    if not isinstance(job.theory.processes[0], Declared):
        raise InputError("a signal that is your own Process has no partons to reconstruct")
    hypothesis = check_hypothesis(job.theory, *given[:2])
    fraction = require_number("signal_fraction", given[2], 0, 1)
    events, flow, _ = select_for_run(source, job.theory.config, *reading)
    columns = reconstruct_events(job, events, *hypothesis, fraction, workers)
    for status, count in zip(*np.unique(columns["status"], return_counts=True), strict=True):
        if status != "ok":
            flow.note(f"{count} event(s) have status '{status}'")
    return columns, flow


def reconstruct(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    mt: float = 172.5,
    kjes: float = 1.0,
    signal_fraction: float = 0.7,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
    theory: Theory | None = None,
    parameters: Values = None,
) -> dict[str, np.ndarray]:
    """Each selected event's likeliest jet assignment, and its neutrino and tops, as columns.

    Momenta are posterior means and widths over all assignments, from the integral's own points.
    docs/reconstruction.md lists the columns. ``pandas.DataFrame`` takes the result as it is.

    Args:
        source, config, scale_jets, max_events: As for ``read_events``.
        mt, kjes: The top mass and jet energy scale to assume.
        signal_fraction: The share of top pairs to assume, for ``signal_probability`` alone.
        parameters: The values of further ones to assume, by name. By default they are nominal.
        theory, jobs, client, device, progress_fn: As for ``compute_weights``.

    >>> jaxme.reconstruct("events.parquet", "tevatron-v2", max_events=3)["pair_mass"].shape
    (3,)
    """
    job = Job(load_theory(config, theory, {} if parameters is None else parameters), device=device)
    workers = make_workers(jobs, client, progress_fn)
    given = mt, kjes, signal_fraction
    columns, flow = run_reconstruction(job, source, (scale_jets, max_events), given, workers)
    log_warnings(flow.warnings)
    return columns
