"""Events to the columns of their weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.result import NO_DENSITY, NOT_FINITE, OK, Integrals
from jaxme.processes import jet_response
from jaxme.processes.assignments import stored_assignments
from jaxme.processes.production import Production, Request
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Arrays, Normalisation

#: A fit's signal fraction is not known yet. The background is integrated for one as low as this.
_POOR = 0.3


def integrals(
    theory: BoundTheory, process: Production, events: Events, **options: Any
) -> Integrals:
    """One process's densities. The options are the fields of a ``Request``, but for its rows.

    The result has ``log_variations`` at every variation of the parameters. With ``remeasured``,
    which begins with the events themselves, they are at the others of those.
    """
    rows, places = theory.rows_for(process)
    request = Request(rows, **options)
    found = process.integrator.integrate(process, theory.model, events, request)
    if request.remeasured:
        return found
    ratios = np.zeros((len(events), 1 + len(rows), *found.log_density.shape[1:]), np.float32)
    if rows:
        ratios[:, 1:] = found.log_variations
    return found._replace(log_variations=ratios[:, places])


def _log_rival(signal: Integrals, sigma: Normalisation, channel: np.ndarray) -> np.ndarray:
    """The background need only be as precise as the signal leaves useful.

    The likelihood has f I_sig / sigma_sig + (1 - f) I_bkg / sigma_bkg. So the background's rival is
    I_sig f sigma_bkg / ((1 - f) sigma_sig), averaged over some of the masses.
    """
    assert sigma.background is not None
    some = slice(None, None, 1 + signal.log_density.shape[1] // 6)
    each = np.exp(signal.log_density[:, some]) / sigma.signal[:, some][channel]
    probability = np.nan_to_num(each.mean(axis=1))
    with np.errstate(divide="ignore"):
        return np.log(_POOR / (1 - _POOR) * probability * sigma.background[channel])


def all_integrals(
    theory: BoundTheory,
    sigma: Normalisation | None,
    events: Events,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> list[Integrals]:
    """For every process. Without ``sigma``, the background is integrated as if it were alone."""
    signal, *others = theory.processes
    found = [integrals(theory, signal, events, keep_slots=keep_slots, remeasured=remeasured)]
    for process in others:
        rival = None
        if sigma is not None and process.name == "background":
            rival = _log_rival(found[0], sigma, events.channel)
        found.append(integrals(theory, process, events, remeasured=remeasured, log_rival=rival))
    return found


def weigh(
    theory: BoundTheory,
    events: Events,
    assignments: bool = False,
    sigma: Normalisation | None = None,
    with_response: bool = False,
) -> Arrays:
    """The columns of ``Weights`` for one batch. No row depends on the others.

    ``with_response`` adds each process's ``jet_response``.
    """
    columns = {
        "event": events.event,
        "weight": events.weight,
        "lepton_id": events.lepton_id.astype(np.int8),
    }
    remeasured = jet_response.probes(events, theory.config) if with_response else ()
    results = all_integrals(theory, sigma, events, assignments, remeasured)
    for process, found in zip(theory.processes, results, strict=True):
        assert found.log_variations is not None
        # A process that ignores the mass is stored without that axis.
        masses = slice(None) if process.uses_mass else 0
        columns[f"log_{process.name}"] = found.log_density[:, masses].astype(np.float32)
        columns[f"{process.name}_error"] = found.error
        if theory.parameters:
            columns[f"{process.name}_variations"] = found.log_variations[:, :, masses]
        if with_response:
            response = jet_response.response_of(events, theory.config, found.log_variations)
            columns |= jet_response.columns_of(process.name, response)
        if process.name == "signal":
            columns["status"] = found.status
        if process.name == "signal" and assignments:
            columns |= stored_assignments(found)
        update_status(columns["status"], process.name, found)
    return columns


def update_status(status: np.ndarray, name: str, found: Integrals) -> None:
    """An event keeps its first mishap, unless a later one makes it unusable."""
    own = np.where(found.status == NO_DENSITY, f"zero {name} density", found.status)
    status[status == OK] = own[status == OK]
    assert found.log_variations is not None
    finite = np.isfinite(found.log_variations).all(axis=(1, 2, 3))
    status[(found.status == NOT_FINITE) | ~finite] = NOT_FINITE
