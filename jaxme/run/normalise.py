"""sigma_obs for a model: shipped, cached, or computed and then cached."""

import hashlib
import json
import logging
from collections.abc import Callable
from contextlib import suppress
from importlib import resources

import numpy as np

from jaxme.density.background import background_normalisation
from jaxme.density.model import Model
from jaxme.density.signal.normalisation import signal_normalisation
from jaxme.density.weights import Normalisation
from jaxme.detector.events import CHANNELS
from jaxme.errors import InputError
from jaxme.io.config import config_to_dict
from jaxme.io.files import replacing
from jaxme.run.environment import cache_folder

#: Raise this with any change that moves sigma_obs, then run experiments/make_presets.py.
REVISION = 1
_COMPUTE: dict[str, Callable[[Model], tuple[np.ndarray, float]]] = {
    "signal": signal_normalisation,
    "background": background_normalisation,
}
_log = logging.getLogger("jaxme")


def cache_name(model: Model, process: str) -> str:
    """A file name that changes with everything this process's sigma_obs depends on."""
    table = config_to_dict(model.config)
    del table["physics"]["pdf"], table["background"]["enabled"]
    del table["selection"]["max_jets"], table["selection"]["extra_jets"]
    relevant = [
        REVISION,
        *(table[name] for name in ("collider", "physics", "detector", "selection")),
    ]
    relevant += (
        [table["grid"]] if process == "signal" else [table["grid"]["kjes"], table["background"]]
    )
    digest = hashlib.sha256(json.dumps(relevant, sort_keys=True).encode() + pdf_digest(model))
    return f"{process}-{digest.hexdigest()[:20]}.json"


def pdf_digest(model: Model) -> bytes:
    """Identifies the parton densities by content, not by name."""
    return hashlib.sha256(np.ascontiguousarray(model.pdf.values, "<f8").tobytes()).digest()


def compute_sigma(model: Model, process: str) -> np.ndarray:
    """sigma_obs, with zero for a channel that the selection leaves out."""
    _log.info("computing the %s normalisation for this configuration", process)
    sigma, error = _COMPUTE[process](model)
    wanted = np.isin(CHANNELS, model.config.selection.leptons)
    if not (sigma[wanted] > 0).all() or not np.isfinite(sigma[wanted]).all():
        hint = " or switch the background off" if process == "background" else ""
        raise InputError(
            f"no {process} event of this model passes the selection; loosen [selection]{hint}"
        )
    if error > 0.1:
        _log.warning(
            "few %s events pass the selection: sigma_obs is only known to %.0f%%",
            process,
            100 * error,
        )
    sigma[~wanted] = 0
    return sigma


def _sigma(model: Model, process: str) -> np.ndarray:
    # A function's identity cannot be hashed reliably, so nothing that depends on one is cached.
    if model.transfer_fn is not None or (
        process == "signal" and model.matrix_element_fn is not None
    ):
        return compute_sigma(model, process)
    name, grid = cache_name(model, process), model.config.grid
    shape = (len(grid.mt_values),) * (process == "signal") + (len(grid.kjes_values),)
    cached = cache_folder() / "normalisations" / name
    for path in (resources.files("jaxme") / "data" / "normalisations" / name, cached):
        with suppress(OSError, ValueError):
            return np.array(json.loads(path.read_text()), float).reshape(len(CHANNELS), *shape)
    sigma = compute_sigma(model, process)
    try:
        cached.parent.mkdir(parents=True, exist_ok=True)
        with replacing(cached) as temporary:
            temporary.write_text(json.dumps(sigma.tolist()))
    except (OSError, InputError) as error:
        _log.warning(
            "the normalisation was not cached (%s); set JAXME_CACHE to a writable folder", error
        )
    return sigma


def normalisation_of(model: Model) -> Normalisation:
    """Both processes' sigma_obs on the model's grid."""
    signal = _sigma(model, "signal")
    return Normalisation(
        signal, _sigma(model, "background") if model.config.background.enabled else None
    )
