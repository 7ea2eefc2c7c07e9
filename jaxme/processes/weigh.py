"""Events to the columns of their weights."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.result import NO_DENSITY, NOT_FINITE, OK, Integrals
from jaxme.processes import jet_response
from jaxme.processes.assignments import stored_assignments
from jaxme.processes.production import Production, Request, Started
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Arrays, Normalisation

# A fit's signal fraction is not known yet. Each process is integrated for one that favours it.
_RICH, _POOR = 0.9, 0.3


def start(
    theory: BoundTheory,
    process: Production,
    events: Events,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> Started:
    """Its result has ``log_variations`` at every variation of the parameters.

    With ``remeasured``, which begins with the events themselves, they are at the others of those.
    """
    rows, places = theory.rows_for(process)
    request = Request(rows, keep_slots, remeasured)
    started = process.integrator.start(process, theory.model, events, request)

    def finish_fn(log_rival: np.ndarray | None) -> Integrals:
        found = started.finish_fn(log_rival)
        ratios = np.zeros((len(events), 1 + len(rows), *found.log_density.shape[1:]), np.float32)
        if rows:
            ratios[:, 1:] = found.log_variations
        return found._replace(log_variations=ratios[:, places])

    return started if remeasured else started._replace(finish_fn=finish_fn)


def integrals(
    theory: BoundTheory, process: Production, events: Events, **options: Any
) -> Integrals:
    """One process's densities, as if it were alone. The options are those of ``start``."""
    return start(theory, process, events, **options).finish_fn(None)


def _rivals(
    signal: Started, background: Started, sigma: Normalisation, channel: np.ndarray
) -> list[Integrals]:
    """The signal's and the background's integrals, each only as precise as the other leaves useful.

    The likelihood has f I_sig / sigma_sig + (1 - f) I_bkg / sigma_bkg. So the signal's rival is
    I_bkg (1 - f) sigma_sig / (f sigma_bkg), and the reverse. The signal has one only if the
    background has a first guess. sigma_sig and I_sig are averaged over the masses.
    """
    assert sigma.background is not None
    signal_sigma, background_sigma = sigma.signal[channel], sigma.background[channel]
    log_rival = None
    if background.first_guess is not None:
        odds = (1 - _RICH) / _RICH * signal_sigma.mean(axis=1) / background_sigma
        log_rival = np.nan_to_num(background.first_guess + np.log(odds), nan=-np.inf)
    first = signal.finish_fn(log_rival)

    probability = np.nan_to_num(np.exp(first.log_density) / signal_sigma).mean(axis=1)
    with np.errstate(divide="ignore"):
        log_rival = np.log(_POOR / (1 - _POOR) * probability * background_sigma)
    return [first, background.finish_fn(log_rival)]


def all_integrals(
    theory: BoundTheory,
    sigma: Normalisation | None,
    events: Events,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> list[Integrals]:
    """For every process. Without ``sigma``, each is integrated as if it were alone."""
    config, found = theory.config, []
    started = [
        start(theory, each, events, keep_slots and each.name == "signal", remeasured)
        for each in theory.processes
    ]
    if sigma is not None and config.background.enabled and config.integration.by_influence:
        found = _rivals(started[0], started[1], sigma, events.channel)
    return found + [each.finish_fn(None) for each in started[len(found) :]]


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
