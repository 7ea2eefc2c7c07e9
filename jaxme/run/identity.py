"""Fingerprints that keep the results of different runs apart."""

import hashlib
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxme._version import __version__
from jaxme.detector.events import Events
from jaxme.run.resume import FINGERPRINTS
from jaxme.run.workers import Job
from jaxme.settings import model_settings


def events_digest(events: Events, with_masses: bool = False) -> str:
    """Identifies selected events by their content and order, whatever file they came from."""
    digest = hashlib.sha256("\0".join(map(str, events.event.tolist())).encode())
    present = np.isfinite(events.jet_pt)
    per_event = (
        "weight",
        "lepton_id",
        "lepton_pt",
        "lepton_eta",
        "lepton_phi",
        "met_pt",
        "met_phi",
    )
    arrays = [getattr(events, name) for name in per_event] + [present.sum(axis=1)]
    arrays += [getattr(events, f"jet_{name}")[present] for name in ("pt", "eta", "phi", "btag")]
    if events.lepton2_id is not None:
        arrays += [getattr(events, f"lepton2_{name}") for name in ("id", "pt", "eta", "phi")]
    if with_masses:
        arrays.append(events.jet_mass[present])
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()


def run_identity(job: Job, provenance: dict[str, Any]) -> dict[str, Any]:
    """Everything that two runs must share before one may continue the other."""
    theory = job.theory
    settings = model_settings(theory.config, "grid", "integration")
    return {
        "jaxme version": [__version__, theory.identity.revision],
        "events per chunk, which follow the kind of device": job.chunk,
        "input events": provenance["events_digest"],
        "shard": provenance["shard"],
        "parton densities": theory.identity.pdf,
        "parameters": [asdict(parameter) for parameter in theory.parameters],
        FINGERPRINTS: theory.identity.fingerprints,
        "assignments": job.assignments,
        "seed": settings.pop("integration.seed"),
        **settings,
    }
