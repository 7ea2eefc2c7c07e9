"""Events to the columns of their weights."""

from collections.abc import Sequence

import numpy as np

from jaxme.detector.events import Events
from jaxme.engine.result import NO_DENSITY, NOT_FINITE, OK, Integrals
from jaxme.processes import jet_response
from jaxme.processes.interface import Process, Request
from jaxme.processes.lepton_jets.slots import log_assignments
from jaxme.processes.theory import Theory
from jaxme.processes.w_jets import process as w_jets
from jaxme.processes.weights import Arrays, Normalisation

# A fit's signal fraction is not known yet. Each process is integrated for one that favours it.
_RICH, _POOR = 0.9, 0.3


def _request(theory: Theory, process: Process, remeasured: Sequence[Events]) -> Request:
    program = theory.programs[theory.processes.index(process)]
    return Request(program, theory.rows_for(process)[0], remeasured=remeasured)


def _all_variations(theory: Theory, process: Process, found: Integrals) -> Integrals:
    """From the variations that a process feels to all of them."""
    rows, places = theory.rows_for(process)
    events, *grid = found.log_density.shape
    ratios = np.zeros((events, 1 + len(rows), *grid), np.float32)
    if rows:
        ratios[:, 1:] = found.log_variations
    return found._replace(log_variations=ratios[:, places])


def integrals(
    theory: Theory,
    process: Process,
    events: Events,
    log_rival: np.ndarray | None = None,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> Integrals:
    """One process's densities, with ``log_variations`` at every variation of the parameters.

    With ``remeasured``, which begins with the events themselves, they are at the others of those.
    """
    request = _request(theory, process, remeasured)
    request = request._replace(log_rival=log_rival, keep_slots=keep_slots)
    found = process._integrate(theory.model, events, request)
    return found if remeasured else _all_variations(theory, process, found)


def rivals(
    theory: Theory,
    sigma: Normalisation,
    events: Events,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> list[Integrals]:
    """The signal's and the background's integrals, each only as precise as the other leaves useful.

    The likelihood has f I_sig / sigma_sig + (1 - f) I_bkg / sigma_bkg. So the signal's rival is
    I_bkg (1 - f) sigma_sig / (f sigma_bkg), and the reverse. The first round of W + jets is cheap
    and good to a tenth, so it comes first; beside Z + jets the signal has no rival. sigma_sig and
    I_sig are averaged over the masses.
    """
    signal, background = theory.processes[:2]
    assert sigma.background is not None
    signal_sigma = sigma.signal[events.channel]
    background_sigma = sigma.background[events.channel]
    run, log_rival = None, None
    if isinstance(background, w_jets.WJets):
        run = w_jets.start(theory.model, events, _request(theory, background, remeasured))
        odds = (1 - _RICH) / _RICH * signal_sigma.mean(axis=1) / background_sigma
        log_rival = np.nan_to_num(w_jets.first_guess(run, len(events)) + np.log(odds), nan=-np.inf)
    first = integrals(theory, signal, events, log_rival, keep_slots, remeasured)

    probability = np.nan_to_num(np.exp(first.log_density) / signal_sigma).mean(axis=1)
    with np.errstate(divide="ignore"):
        log_rival = np.log(_POOR / (1 - _POOR) * probability * background_sigma)
    if run is None:
        return [first, integrals(theory, background, events, log_rival, remeasured=remeasured)]
    second = w_jets.finish(run, len(events), log_rival)
    return [first, second if remeasured else _all_variations(theory, background, second)]


def all_integrals(
    theory: Theory,
    sigma: Normalisation | None,
    events: Events,
    keep_slots: bool = False,
    remeasured: Sequence[Events] = (),
) -> list[Integrals]:
    """For every process. Without ``sigma``, each is integrated as if it were alone."""
    config, found = theory.config, []
    if sigma is not None and config.background.enabled and config.integration.by_influence:
        found = rivals(theory, sigma, events, keep_slots, remeasured)
    for process in theory.processes[len(found) :]:
        found.append(integrals(theory, process, events, None, keep_slots and not found, remeasured))
    return found


def weigh(
    theory: Theory,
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
            slots = process.assignments(theory.model, events)
            columns["log_assignments"] = log_assignments(slots, found).astype(np.float32)
        update_status(columns["status"], process.name, found)
    return columns


def update_status(status: np.ndarray, name: str, found: Integrals) -> None:
    """An event keeps its first mishap, unless a later one makes it unusable."""
    own = np.where(found.status == NO_DENSITY, f"zero {name} density", found.status)
    status[status == OK] = own[status == OK]
    assert found.log_variations is not None
    finite = np.isfinite(found.log_variations).all(axis=(1, 2, 3))
    status[(found.status == NOT_FINITE) | ~finite] = NOT_FINITE
