"""sigma_obs for a theory: shipped, cached, or computed and then cached."""

import hashlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from importlib import resources

import numpy as np

from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.processes.identity import REVISION, pdf_digest
from jaxme.processes.interface import Process, Rows, grid_of, sigma_on_grid
from jaxme.processes.model import Model
from jaxme.processes.theory import Theory
from jaxme.processes.weights import Arrays, Normalisation
from jaxme.run.environment import cache_folder
from jaxme.settings import model_settings

#: The built-in processes, each with the settings and the user's functions that it does not read.
#: Nothing is cached for a user's process, whose code on the host could be anything.
_UNREAD = {"signal": ("background.",), "background": ("matrix_element_fn",)}
_EXTRA_JETS = ("selection.max_jets", "selection.extra_jets")
NOMINAL = "nominal"
_log = logging.getLogger("jaxme")


def cache_name(model: Model, process: Process) -> str:
    """A file name that changes with everything this process's sigma_obs depends on."""
    masses, scales = grid_of(process, model)
    relevant = model_settings(model.config)
    relevant["grid"] = (masses, scales) if process.uses_mass else scales
    for role in ("transfer_fn", "matrix_element_fn"):
        if function := getattr(model, role):
            values = {name: float(model.value(name)) for name in function.parameters}
            relevant[role] = function.program, values
    unread: tuple[str, ...] = _UNREAD[process.name]
    if not (model.config.detector.showers.enabled or model.config.selection.is_dilepton):
        unread += _EXTRA_JETS
    relevant = {key: value for key, value in relevant.items() if not key.startswith(unread)}
    text = json.dumps([REVISION, pdf_digest(model.pdf), relevant], sort_keys=True)
    return f"{process.name}-{hashlib.sha256(text.encode()).hexdigest()[:20]}.json"


def row_name(row: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {row[name]!r}" for name in sorted(row))


def _wanted(model: Model) -> np.ndarray:
    """Which channels the selection lets pass."""
    return np.isin(model.config.selection.all_channels, model.config.selection.channels)


def compute_sigma(model: Model, process: Process) -> np.ndarray:
    """sigma_obs as (channels, masses, scales), zero for a channel that the selection leaves out."""
    _log.info("computing the %s normalisation for this configuration", process.name)
    sigma = sigma_on_grid(process, model)
    wanted = _wanted(model)
    if not (sigma[wanted] > 0).all() or not np.isfinite(sigma[wanted]).all():
        hint = " or switch the background off" if process.name == "background" else ""
        raise InputError(
            f"no {process.name} event of this model passes the selection, or its sigma_obs is not "
            f"a positive number; loosen [selection]{hint}"
        )
    sigma[~wanted] = 0
    return sigma


def compute_ratios(model: Model, process: Process, rows: Rows) -> Arrays:
    """ln of sigma_obs over the nominal one, by the name of each row."""
    names = sorted({name for row in rows for name in row})
    _log.info("computing how the %s normalisation depends on %s", process.name, ", ".join(names))
    ratios = process._sigma_ratios(model, rows)
    ratios[:, ~_wanted(model)] = 0
    if not np.isfinite(ratios).all():
        raise InputError(
            f"sigma_obs of {process.name} is not a positive number over the whole range of "
            f"{' and '.join(names)}; narrow it"
        )
    # Rounded as the shipped ones are, to keep their files small.
    return dict(zip(map(row_name, rows), ratios.round(8), strict=True))


def _stored(name: str, shape: tuple[int, ...]) -> Arrays:
    """What the package and the cache hold under a name. A damaged file holds nothing."""
    found: Arrays = {}
    for folder in (cache_folder(), resources.files("jaxme") / "data"):
        with suppress(OSError, ValueError, TypeError, AttributeError):
            table = json.loads((folder / "normalisations" / name).read_text())
            found |= {key: np.array(array, float).reshape(shape) for key, array in table.items()}
    return found


def _store(name: str, arrays: Arrays) -> None:
    path = cache_folder() / "normalisations" / name
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as temporary:
            temporary.write_text(json.dumps({key: a.tolist() for key, a in arrays.items()}))
    except (OSError, InputError) as error:
        _log.warning(
            "the normalisation was not cached (%s); set JAXME_CACHE to a writable folder", error
        )


def _sigmas(model: Model, process: Process, rows: Rows) -> Arrays:
    """sigma_obs under ``NOMINAL``, and its log ratios under at least the names of ``rows``."""
    name = cache_name(model, process) if process.name in _UNREAD else None
    shape = (len(model.config.selection.all_channels), *map(len, grid_of(process, model)))
    known = _stored(name, shape) if name else {}
    new: Arrays = {} if NOMINAL in known else {NOMINAL: compute_sigma(model, process)}
    if missing := [row for row in rows if row_name(row) not in known]:
        new |= compute_ratios(model, process, missing)
    if name and new:
        _store(name, known | new)
    return known | new


def normalisation_of(theory: Theory) -> tuple[Normalisation, Arrays]:
    """The ``normalisation`` and the ``further_sigma`` of the theory's weights."""
    sigmas = {}
    for process in theory.processes:
        rows, places = theory.rows_for(process)
        found = _sigmas(theory.model, process, rows)
        masses = slice(None) if process.uses_mass else 0
        sigmas[process.name] = found[NOMINAL][:, masses]
        if theory.parameters:
            ratios = [np.zeros_like(found[NOMINAL]), *(found[row_name(row)] for row in rows)]
            sigmas[f"{process.name}_variations"] = np.stack(ratios, axis=1)[:, places][:, :, masses]
    return Normalisation(sigmas.pop("signal"), sigmas.pop("background", None)), sigmas
