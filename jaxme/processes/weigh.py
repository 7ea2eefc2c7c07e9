"""Events to the columns of their weights."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from jaxme.detector.events import Events
from jaxme.detector.model import Model
from jaxme.detector.showers.fsr import mass_scale
from jaxme.detector.showers.generic import generic_factor
from jaxme.engine.result import NO_DENSITY, NOT_FINITE, OK, Integrals
from jaxme.processes import jet_response
from jaxme.processes.assignments import stored_assignments
from jaxme.processes.production import Production, Request, Rows, grid_of
from jaxme.processes.theory import BoundTheory, distinct
from jaxme.processes.weights import Arrays, Normalisation
from jaxme.settings.parameters import JET_MASS_SCALE, variations

#: A fit's signal fraction is not known yet. The background is integrated for one as low as this.
_POOR = 0.3


def _with_whole_scale(model: Model, rows: Rows) -> list[dict[str, float]]:
    """With all that fsr does to the jets' masses in jet_mass_scale, which leaves it a factor.

    That is rounded, so that rows of one scale share their integrals.
    """
    found = []
    for row in rows:
        others = {name: value for name, value in row.items() if name != JET_MASS_SCALE}
        scale = round(float(mass_scale(model.config, row, np)), 6)
        found.append(others if scale == 1 else others | {JET_MASS_SCALE: scale})
    return found


def integrals(
    theory: BoundTheory,
    process: Production,
    events: Events,
    remeasured: Sequence[Events] = (),
    **options: Any,
) -> Integrals:
    """One process's densities. The options are ``keep_slots`` and ``log_rival`` of a ``Request``.

    The result has ``log_variations`` at every variation of the parameters. ``remeasured`` begins
    with the events themselves, and adds one for each of them at each of the ``probe_rows``.
    """
    model = theory.model
    rows = _with_whole_scale(model, variations(theory.parameters))
    probe_rows = _with_whole_scale(model, jet_response.probe_rows(theory.parameters))
    probes = list(product(range(len(remeasured)), probe_rows))
    own_rows, places = distinct([theory.felt(process, row) for row in rows], {})
    own_probes, later = distinct([(i, theory.felt(process, row)) for i, row in probes], (0, {}))
    request = Request(
        own_rows, remeasured=remeasured, probes=own_probes, thinned=theory.thinned, **options
    )
    found = process.integrator.integrate(process, model, events, request)

    shape = map(len, grid_of(process, model, theory.thinned))
    ratios = np.zeros((len(events), 1 + len(own_rows) + len(own_probes), *shape), np.float32)
    if own_rows or own_probes:
        ratios[:, 1:] = found.log_variations
    ratios = ratios[:, np.append(places, np.where(later > 0, later + len(own_rows), 0))]
    if process.reads(model, JET_MASS_SCALE) or not model.config.detector.showers.reads_masses:
        return found._replace(log_variations=ratios)

    @cache
    def by_masses(version: int, scale: float) -> np.ndarray:
        """ln of what ``jet_mass_scale`` does to the density, which is all outside the integral."""
        seen = remeasured[version] if version else events
        ratio = generic_factor(seen, model.config, scale) / generic_factor(seen, model.config)
        return np.log(ratio)[:, None, None]

    for place, (version, row) in enumerate([*((0, row) for row in rows), *probes]):
        ratios[:, place] += by_masses(version, row.get(JET_MASS_SCALE, 1.0))
    own = by_masses(0, float(mass_scale(model.config, model.values, np)))
    return found._replace(log_density=found.log_density + own, log_variations=ratios)


def _log_rival(signal: Integrals, sigma: Normalisation, channel: np.ndarray) -> np.ndarray:
    """The background need only be as precise as the signal leaves useful.

    The likelihood has f I_sig / sigma_sig + (1 - f) I_bkg / sigma_bkg. So the background's rival is
    I_sig f sigma_bkg / ((1 - f) sigma_sig), averaged over some of the masses.
    """
    assert sigma.background is not None
    some = slice(None, None, 1 + signal.log_density.shape[1] // 6)
    each = np.exp(signal.log_density[:, some]) / sigma.signal[:, some][channel]
    probability = np.nan_to_num(each.mean(axis=1))
    own = sigma.background.mean(axis=1) if sigma.background.ndim == 3 else sigma.background
    with np.errstate(divide="ignore"):
        return np.log(_POOR / (1 - _POOR) * probability * own[channel])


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
        varied, probed = np.split(found.log_variations, [len(variations(theory.parameters))], 1)
        if theory.parameters:
            columns[f"{process.name}_variations"] = varied[:, :, masses]
        if with_response:
            changes = jet_response.changes_of(theory.parameters, probed)
            response = jet_response.response_of(events, theory.config, changes)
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
