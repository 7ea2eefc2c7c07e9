"""Integrating events."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any

from jax import Array

from jaxme.api.events import log_warnings
from jaxme.api.models import ConfigSource, Parameters, Square, Theory, load_theory
from jaxme.checks import require_flag, require_type, require_whole
from jaxme.detector.cutflow import CutFlow
from jaxme.detector.events import Events
from jaxme.detector.model import TransferFn
from jaxme.io import events as readers
from jaxme.io.events.sources import EventSource
from jaxme.io.files import as_path, refuse_input
from jaxme.io.weight_sets import WeightSource, open_weights
from jaxme.processes.gradient import log_density_fn
from jaxme.processes.interface import Process
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.weights import Weights
from jaxme.run.weights import ProgressFn, make_workers, weights_in_memory, weights_to_file
from jaxme.run.workers import Job
from jaxme.settings import Config

if TYPE_CHECKING:
    from distributed import Client


def select_for_run(
    source: EventSource, config: Config, scale_jets: float, max_events: int | None
) -> tuple[Events, CutFlow, dict[str, Any]]:
    """The events to integrate, their cut flow, and what the weights record of their origin."""
    events, flow = readers.read_events(
        source, config, scale_jets=scale_jets, max_events=max_events, to_integrate=True
    )
    items = source if isinstance(source, list | tuple) else [source]
    inputs = [str(item) if isinstance(item, str | PathLike) else "(in memory)" for item in items]
    provenance = {"inputs": inputs, "scale_jets": float(scale_jets), "warnings": flow.warnings}
    return events, flow, provenance


def compute_weights(
    source: EventSource,
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    assignments: bool = False,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: Square = None,
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
    parameters: Parameters = (),
    processes: Sequence[Process] = (),
    theory: Theory | None = None,
) -> Weights:
    """Select events, and integrate each one's density under every process, in memory.

        density(x; m_t, k) = sum over jet assignments of the integral of mu(y; m_t) W(x, y; k) dy

    Args:
        source, config, scale_jets, max_events: As for ``read_events``.
        assignments: Also keep each jet assignment's density.
        transfer_fn, matrix_element_fn: Your own functions; see docs/extending.md.
        jobs: Worker processes, or threads that feed the accelerators.
        client: A Dask client, whose cluster does the work instead.
        device: "cpu", "gpu" or "tpu", or one of several, as in "gpu:1".
        progress_fn: Called with the number of events done and their total.
        parameters: Also integrate the dependence on these: "b_scale", "resolution", "delta_mt",
            "top_width", or a ``Parameter`` of your own.
        processes: Your own, in addition to top pairs and their background.
        theory: A ``Theory``, which holds any of the last four, and may replace either process.

    >>> jaxme.compute_weights("events.parquet", max_events=3, parameters=["b_scale"])
    <Weights: 3 events, 25 x 21 grid, signal + background, b_scale>
    """
    bound = load_theory(
        config,
        theory,
        transfer_fn=transfer_fn,
        matrix_element_fn=matrix_element_fn,
        parameters=parameters,
        processes=processes,
    )
    job = Job(bound, require_flag("assignments", assignments), device)
    workers = make_workers(jobs, client, progress_fn)
    events, flow, provenance = select_for_run(source, bound.config, scale_jets, max_events)
    log_warnings(flow.warnings)
    return weights_in_memory(job, events, provenance, workers)


def write_weights(
    source: EventSource,
    output: str | PathLike[str],
    config: ConfigSource = "tevatron",
    *,
    scale_jets: float = 1.0,
    max_events: int | None = None,
    shard: tuple[int, int] = (1, 1),
    overwrite: bool = False,
    assignments: bool = False,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: Square = None,
    jobs: int = 1,
    client: "Client | None" = None,
    device: str | None = None,
    progress_fn: ProgressFn | None = None,
    parameters: Parameters = (),
    processes: Sequence[Process] = (),
    theory: Theory | None = None,
) -> CutFlow:
    """Like ``compute_weights``, to a file. If it is interrupted, the same call continues it.

    Args:
        output: The weight file, in Parquet.
        shard: (I, N) takes the I-th of N equal parts of the selected events.
        overwrite: Replace a finished file, or another run's unfinished one.

    >>> jaxme.write_weights("events.parquet", "part.parquet", max_events=4, shard=(1, 2)).selected
    4
    """
    path = as_path("output", output)
    refuse_input(path, [source, config])
    bound = load_theory(
        config,
        theory,
        transfer_fn=transfer_fn,
        matrix_element_fn=matrix_element_fn,
        parameters=parameters,
        processes=processes,
    )
    job = Job(bound, require_flag("assignments", assignments), device)
    overwrite = require_flag("overwrite", overwrite)
    workers = make_workers(jobs, client, progress_fn)
    events, flow, provenance = select_for_run(source, bound.config, scale_jets, max_events)
    for text in weights_to_file(job, events, path, provenance, shard, overwrite, workers):
        flow.note(text)
    return flow


def read_weights(source: WeightSource) -> Weights:
    """Load weight files into memory, as one ``Weights``.

    Args:
        source: A path, a glob, ``Weights``, or a list of these. They must be of one model, and
            hold every shard of each run.

    >>> jaxme.read_weights("weights.parquet").log_signal.shape
    (8, 25, 21)
    """
    weights = open_weights(source).load()
    log_warnings(repeat_warnings([weights]))
    return weights


def signal_density_fn(
    event: Events,
    config: ConfigSource = "tevatron",
    *,
    points: int = 2**16,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: Square = None,
    theory: Theory | None = None,
) -> Callable[..., Array]:
    """``fn(mt, kjes, detector=None, parameters=None)``: an event's ``log_signal``, for autodiff.

    Args:
        event: One selected event, as in ``events[0]``.
        config: A ``Config``, a preset's name or a TOML file.
        points: About how many fixed points it runs on, in JAX's default precision.
        transfer_fn, matrix_element_fn, theory: Your own code; see docs/extending.md.

    >>> events, _ = jaxme.read_events("events.parquet")
    >>> jaxme.signal_density_fn(events[0])(172.5, 1.0).shape
    ()
    """
    require_type("event", event, Events, "jaxme.Events that hold one event")
    functions = {"transfer_fn": transfer_fn, "matrix_element_fn": matrix_element_fn}
    return log_density_fn(
        load_theory(config, theory, None, **functions),
        event,
        require_whole("points", points, 1, 2**28),
    )
