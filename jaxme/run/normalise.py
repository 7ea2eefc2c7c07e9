"""sigma_obs for a theory: shipped, cached, or computed and then cached."""

import hashlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from importlib import resources

import numpy as np

from jaxme.detector.model import Model
from jaxme.engine.digests import digest_of
from jaxme.errors import InputError
from jaxme.io.files import replacing
from jaxme.processes.identity import REVISION, pdf_digest
from jaxme.processes.production import Production, Rows, grid_of, row_groups
from jaxme.processes.theory import BoundTheory
from jaxme.processes.weights import Arrays, Normalisation
from jaxme.run.environment import cache_folder
from jaxme.settings import model_settings
from jaxme.settings.parameters import FSR, JET_MASS_SCALE, SHIPPED

NOMINAL = "nominal"
#: fsr only reweights the events, and by little, so this share of the usual points will do.
_FSR_EFFORT = 0.25
_log = logging.getLogger("jaxme")


def cache_name(model: Model, process: Production) -> str | None:
    """A file name that changes with everything this process's sigma_obs depends on, if any can."""
    if (unread := process.unread(model.config)) is None:
        return None
    masses, scales = grid_of(process, model)
    relevant = model_settings(model.config)
    relevant["grid"] = (masses, scales) if process.uses_mass else scales
    for role, function in model.functions.items():
        values = {name: float(model.value(name)) for name in function.parameters}
        relevant[role] = function.program, values
    if process.program:
        relevant["program"] = process.program
    for name, value in model.values.items():
        is_felt = process.reads(model, name) and name != JET_MASS_SCALE
        if is_felt and (process.program or name in SHIPPED):
            relevant[f"value of {name}"] = float(value)
        if is_felt and name == FSR:
            relevant["its dependence"] = model.config.detector.showers.fsr
    relevant = {key: value for key, value in relevant.items() if not key.startswith(unread)}
    text = json.dumps([REVISION, pdf_digest(model.pdf), relevant], sort_keys=True)
    return f"{process.name}-{hashlib.sha256(text.encode()).hexdigest()[:20]}.json"


def row_name(model: Model, row: Mapping[str, float]) -> str:
    """A file's name does not cover the dependence on fsr, so a row's name must."""
    dependence = f" by {digest_of(model.config.detector.showers.fsr)[:12]}" * (FSR in row)
    return ", ".join(f"{name} = {row[name]!r}" for name in sorted(row)) + dependence


def _wanted(model: Model) -> np.ndarray:
    """Which channels the selection lets pass."""
    return np.isin(model.config.selection.all_channels, model.config.selection.channels)


def compute_sigma(model: Model, process: Production) -> np.ndarray:
    """sigma_obs as (channels, masses, scales), zero for a channel that the selection leaves out."""
    _log.info("computing the %s normalisation for this configuration", process.name)
    (sigma,), error = process.sigma_obs(model, [{}])
    if error > 0.1:
        text = "few %s events pass the selection: sigma_obs is only known to %.0f%%"
        _log.warning(text, process.name, 100 * error)
    wanted = _wanted(model)
    if not (sigma[wanted] > 0).all() or not np.isfinite(sigma[wanted]).all():
        hint = " or switch the background off" if process.name == "background" else ""
        raise InputError(
            f"no {process.name} event of this model passes the selection, or its sigma_obs is not "
            f"a positive number; loosen [selection]{hint}"
        )
    sigma[~wanted] = 0
    return sigma


def compute_ratios(model: Model, process: Production, rows: Rows) -> Arrays:
    """ln of sigma_obs over the nominal one, by the name of each row."""
    names = sorted({name for row in rows for name in row})
    _log.info("computing how the %s normalisation depends on %s", process.name, ", ".join(names))
    ratios = np.zeros((len(rows), len(_wanted(model)), *map(len, grid_of(process, model))))
    for members in row_groups(rows).values():
        effort = _FSR_EFFORT if names == [FSR] else 1.0
        sigmas, _ = process.sigma_obs(model, [{}, *(rows[i] for i in members)], effort)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios[members] = np.log(sigmas[1:] / sigmas[0])
    ratios[:, ~_wanted(model)] = 0
    if not np.isfinite(ratios).all():
        raise InputError(
            f"sigma_obs of {process.name} is not a positive number over the whole range of "
            f"{' and '.join(names)}; narrow it"
        )
    # Rounded as the shipped ones are, to keep their files small.
    return {row_name(model, row): each for row, each in zip(rows, ratios.round(8), strict=True)}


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


def _sigmas(model: Model, process: Production, rows: Rows) -> Arrays:
    """sigma_obs under ``NOMINAL``, and its log ratios under at least the names of ``rows``."""
    name = cache_name(model, process)
    shape = (len(model.config.selection.all_channels), *map(len, grid_of(process, model)))
    known = _stored(name, shape) if name else {}
    new: Arrays = {} if NOMINAL in known else {NOMINAL: compute_sigma(model, process)}
    if missing := [row for row in rows if row_name(model, row) not in known]:
        new |= compute_ratios(model, process, missing)
    if name and new:
        _store(name, known | new)
    return known | new


def normalisation_of(theory: BoundTheory) -> tuple[Normalisation, Arrays]:
    """The ``normalisation`` and the ``further_sigma`` of the theory's weights."""
    sigmas, grid = {}, theory.config.grid
    for process in theory.processes:
        rows, places = theory.rows_for(process)
        found = _sigmas(theory.model, process, rows)
        masses = slice(None) if process.uses_mass else 0
        sigmas[process.name] = found[NOMINAL][:, masses]
        if theory.parameters:
            own = (found[row_name(theory.model, row)] for row in rows)
            ratios = np.stack([np.zeros_like(found[NOMINAL]), *own], axis=1)[:, places]
            by_mass, by_scale = grid.places_of(theory.thinned or grid)
            sigmas[f"{process.name}_variations"] = ratios[:, :, by_mass, by_scale][:, :, masses]
    return Normalisation(sigmas.pop("signal"), sigmas.pop("background", None)), sigmas
