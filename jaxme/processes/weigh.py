"""Events to the columns of their weights."""

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.result import NO_DENSITY, NOT_FINITE, OK, Integrals
from jaxme.processes.interface import Process
from jaxme.processes.lepton_jets.slots import log_assignments
from jaxme.processes.theory import Theory
from jaxme.processes.weights import Arrays


def integrals(theory: Theory, process: Process, events: Events) -> Integrals:
    """One process's densities, with ``log_variations`` at every variation of the parameters."""
    rows, places = theory.rows_for(process)
    program = theory.programs[theory.processes.index(process)]
    found = process._integrate(theory.model, events, rows, program)
    ratios = np.zeros((len(events), 1 + len(rows), *found.log_density.shape[1:]), np.float32)
    if rows:
        ratios[:, 1:] = found.log_variations
    return found._replace(log_variations=ratios[:, places])


def weigh(theory: Theory, events: Events, assignments: bool = False) -> Arrays:
    """The columns of ``Weights`` for one batch. No row depends on the others."""
    columns = {
        "event": events.event,
        "weight": events.weight,
        "lepton_id": events.lepton_id.astype(np.int8),
    }
    for process in theory.processes:
        found = integrals(theory, process, events)
        assert found.log_variations is not None
        # A process that ignores the mass is stored without that axis.
        masses = slice(None) if process.uses_mass else 0
        columns[f"log_{process.name}"] = found.log_density[:, masses].astype(np.float32)
        columns[f"{process.name}_error"] = found.error
        if theory.parameters:
            columns[f"{process.name}_variations"] = found.log_variations[:, :, masses]
        if process.name == "signal":
            columns["status"] = found.status
        if process.name == "signal" and assignments:
            slots = process.assignments(theory.model, events)
            columns["log_assignments"] = log_assignments(slots, found).astype(np.float32)
        _update_status(columns["status"], process.name, found)
    return columns


def _update_status(status: np.ndarray, name: str, found: Integrals) -> None:
    """An event keeps its first mishap, unless a later one makes it unusable."""
    own = np.where(found.status == NO_DENSITY, f"zero {name} density", found.status)
    status[status == OK] = own[status == OK]
    assert found.log_variations is not None
    finite = np.isfinite(found.log_variations).all(axis=(1, 2, 3))
    status[(found.status == NOT_FINITE) | ~finite] = NOT_FINITE
