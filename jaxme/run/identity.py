"""Fingerprints that keep the results of different runs apart."""

import hashlib
from typing import Any

import numpy as np

from jaxme._version import __version__
from jaxme.density.model import Model
from jaxme.detector.events import Events
from jaxme.io.config import config_to_dict
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector
from jaxme.run.normalise import pdf_digest
from jaxme.run.workers import CHUNK, Job


def events_digest(events: Events) -> str:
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
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()


def function_digests(model: Model) -> list[str]:
    """Identifies the user's functions by their values at fixed arguments, closures included."""
    x, values = np.random.default_rng(0).uniform(20, 120, (6, 3, 16)).astype(np.float32), {}
    if model.transfer_fn is not None:
        values["transfer_fn"] = [model.transfer_fn(x[0], x[1], x[2] / 50, b) for b in (False, True)]
    if model.matrix_element_fn is not None:
        partons = Partons(*(FourVector(np.linalg.norm(p, axis=0), *p) for p in x - 70))
        values["matrix_element_fn"] = list(
            model.matrix_element_fn(partons, x[0, 0, 0] + 100).values()
        )
    texts = {
        role: " ".join(f"{value:.3g}" for value in np.ravel(arrays))
        for role, arrays in values.items()
    }
    return [
        f"{role}:{hashlib.sha256(text.encode()).hexdigest()[:12]}" for role, text in texts.items()
    ]


def run_identity(job: Job, provenance: dict[str, Any]) -> dict[str, Any]:
    """Everything that two runs must share before one may continue the other."""
    settings = config_to_dict(job.model.config)
    return {
        "jaxme version": [__version__, CHUNK],
        "input events": provenance["events_digest"],
        "shard": provenance["shard"],
        "functions": provenance["functions"],
        "parton densities": pdf_digest(job.model).hex(),
        "assignments": job.assignments,
        "seed": settings["integration"].pop("seed"),
        **{f"[{name}] settings": table for name, table in settings.items() if name != "input"},
    }
