"""Calibrations to and from JSON."""

import json
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxme._version import __version__
from jaxme.errors import InputError
from jaxme.inference.calibration import Calibration, Response
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import check_version, replacing

FORMAT_VERSION = 1
SHIPPED = ("tevatron",)
_SETTINGS = ("signal_fraction", "size", "experiments", "seed")
_SHAPES = {
    "offset": (2,),
    "slopes": (2, 2),
    "covariance": (6, 6),
    "pull_width": (2,),
    "spread": (2,),
    "signal_fraction": (),
}


def calibration_to_dict(calibration: Calibration) -> dict[str, Any]:
    """What the file holds."""
    return {
        "format_version": FORMAT_VERSION,
        "jaxme_version": __version__,
        **{name: getattr(calibration, name) for name in _SETTINGS},
        "warnings": list(calibration.warnings),
        "channels": {
            name: {key: np.asarray(value).tolist() for key, value in response._asdict().items()}
            for name, response in calibration.channels.items()
        },
        "config": config_to_dict(calibration.config),
    }


def save_calibration(calibration: Calibration, path: str | PathLike[str]) -> None:
    """Write a calibration file."""
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(calibration_to_dict(calibration), indent=1) + "\n", "utf-8")


def load_calibration(source: str | PathLike[str]) -> Calibration:
    """A calibration file, or the one shipped for a preset by the preset's name."""
    shipped = resources.files("jaxme") / "data" / f"{source}_calibration.json"
    try:
        table = json.loads((shipped if source in SHIPPED else Path(source)).read_bytes())
        check_version(table["format_version"], FORMAT_VERSION, f"the calibration {source}")
        config = config_from_dict(table["config"])
        channels = {name: _response(table["channels"][name]) for name in config.selection.leptons}
        settings = {name: table[name] for name in _SETTINGS}
        return Calibration(config, channels, **settings, warnings=tuple(table["warnings"]))
    except OSError as error:
        raise InputError(
            f"calibration {str(source)!r} is neither shipped ({', '.join(SHIPPED)}) nor a "
            f"readable file: {error.strerror}"
        ) from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is not a jaxme calibration: {reason}") from None


def _response(table: dict[str, Any]) -> Response:
    arrays: dict[str, Any] = {name: np.array(table[name], float) for name in Response._fields}
    for name, array in arrays.items():
        if not np.isfinite(array).all() or array.shape != _SHAPES.get(
            name, (len(arrays["truth"]), 2)
        ):
            raise ValueError(f"'{name}' has the wrong shape, or a value that is not a number")
    if np.linalg.det(arrays["slopes"]) <= 0 or arrays["pull_width"].min() <= 0:
        raise ValueError("its slopes or pull widths are not positive")
    return Response(**{**arrays, "signal_fraction": float(arrays["signal_fraction"])})
