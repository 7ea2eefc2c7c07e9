"""Reconstruct events chunk by chunk, on any workers."""

from dataclasses import replace

from jaxme.detector.events import VARIED_WEIGHT, Events
from jaxme.detector.repeats import ID_NAMES
from jaxme.processes.reconstruction import Assumption
from jaxme.processes.repeats import labels_of
from jaxme.processes.weights import Arrays, join_columns, sigmas_of
from jaxme.run.hypothesis import job_at
from jaxme.run.weights import Workers, run_all
from jaxme.run.workers import Job


def reconstruct_events(
    job: Job, events: Events, mt: float, kjes: float, signal_fraction: float, workers: Workers
) -> Arrays:
    """The columns of every event, in order."""
    job, header = job_at(job, len(events), mt, kjes, workers)
    sigmas = {name: sigma.ravel() for name, sigma in sigmas_of(header).items()}
    job = replace(job, assumption=Assumption(signal_fraction, sigmas))
    columns = join_columns([chunk.columns for chunk in run_all(job, events, workers)])
    labels = {
        k: v for k, v in labels_of(events).items() if k.startswith((*ID_NAMES, VARIED_WEIGHT))
    }
    return {"event": columns.pop("event"), **labels, **columns}
