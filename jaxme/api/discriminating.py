"""Each process's probability at one hypothesis, as columns beside the input."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxme.api.events import log_warnings
from jaxme.api.models import ConfigSource, Theory, Values, load_theory
from jaxme.io.events.read import read_with_mask
from jaxme.io.events.sources import EventSource
from jaxme.io.events.tables import shaped_like
from jaxme.processes.interface import Process
from jaxme.processes.reaction import Reaction
from jaxme.processes.repeats import labels_of
from jaxme.processes.weights import Arrays, from_columns, join_columns, log_probability
from jaxme.run.hypothesis import check_hypothesis, job_at
from jaxme.run.weights import Workers, make_workers, run_all
from jaxme.run.workers import Job

if TYPE_CHECKING:
    from distributed import Client


class Discriminated(NamedTuple):
    columns: Arrays  # with a row for every event that was read
    weight: np.ndarray  # of the selected ones
    warnings: list[str]


def run_discriminants(
    job: Job, source: EventSource, given: tuple[float, float], workers: Workers
) -> Discriminated:
    """``given`` is (mt, kjes)."""
    hypothesis, config = check_hypothesis(job.theory, *given), job.theory.config
    events, selected, flow = read_with_mask(source, config)
    names, warnings = [process.name for process in job.theory.processes], list(flow.warnings)
    keys = [key for name in names for key in (f"log_{name}", f"{name}_error")]
    columns = {key: np.full(len(selected), np.nan) for key in keys}
    if events is not None:
        job, header = job_at(job, len(events), *hypothesis, workers)
        # Single events matter here, so no density is left rough because another outweighs it.
        job = replace(job, sigma=None)
        found = join_columns([chunk.columns for chunk in run_all(job, events, workers)])
        weights = from_columns(header, found | labels_of(events))
        for name in names:
            columns[f"log_{name}"][selected] = log_probability(weights, name).ravel()
            columns[f"{name}_error"][selected] = found[f"{name}_error"]
        pairs = zip(*np.unique(weights.status, return_counts=True), strict=True)
        warnings += [f"{n} event(s) have status '{s}'" for s, n in pairs if s != "ok"]
    if config.background.enabled:
        with np.errstate(invalid="ignore"):
            columns["log_ratio"] = columns["log_signal"] - columns["log_background"]
    weight = np.zeros(0) if events is None else events.weight
    return Discriminated({"selected": selected, **columns}, weight, warnings)


def discriminants(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    mt: float = 172.5,
    kjes: float = 1.0,
    processes: Sequence[Process | Reaction] = (),
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    theory: Theory | None = None,
    parameters: Values = None,
) -> Any:
    """ln P of each process at one hypothesis, with one row for every event of the input, in order.

    The columns are ``selected``; ``log_NAME`` and its error ``NAME_error`` for "signal",
    "background" and any other process; and ``log_ratio`` = ln (P_sig / P_bkg). Each P is normalised
    over the selected events of its channel. A row that is not selected holds NaN. An awkward array
    or a data frame gives one of its own kind, and anything else a dict of arrays.

    Args:
        source, config: As for ``read_events``, but it is no error if no event passes.
        mt, kjes: The top mass and jet energy scale to assume.
        parameters: The values of further ones to assume, by name. By default they are nominal.
        processes, theory, jobs, client, device: As for ``compute_weights``.

    >>> events, _ = jaxme.read_events("events.parquet", max_events=3)
    >>> jaxme.discriminants(events)["log_ratio"].shape
    (3,)
    """
    bound = load_theory(
        config, theory, {} if parameters is None else parameters, processes=processes
    )
    job, workers = Job(bound, device=device), make_workers(jobs, client, None)
    found = run_discriminants(job, source, (mt, kjes), workers)
    log_warnings(found.warnings)
    return shaped_like(source, found.columns)
