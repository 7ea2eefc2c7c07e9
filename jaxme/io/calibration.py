"""Calibrations to and from JSON."""

import json
from collections.abc import Mapping
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from jaxme._version import __version__
from jaxme.checks import require_type
from jaxme.errors import InputError
from jaxme.inference.calibration import Calibration
from jaxme.inference.reference import Means, Reference, quantity_names
from jaxme.inference.response import PIVOT, Response
from jaxme.io.config import config_from_dict, config_to_dict
from jaxme.io.files import check_version, replacing
from jaxme.io.identity import identity_from_dict, identity_to_dict
from jaxme.processes.identity import Identity
from jaxme.settings import Config
from jaxme.settings.parameters import GRID_NAMES

FORMAT_VERSION = 2
SHIPPED = (
    "tevatron",
    "tevatron-v2",
    "lhc-v2",
    "delphes-cms",
    "tevatron-dilepton",
    "tevatron-dilepton-v2",
)
_SETTINGS = ("signal_fraction", "size", "experiments", "seed", "sandwich")


def _plain(value: Any) -> Any:
    """Records of arrays as tables of lists."""
    value = value._asdict() if isinstance(value, Response | Reference | Means) else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _without_config(calibration: Calibration) -> dict[str, Any]:
    others = calibration.other_fractions.items()
    return {
        **{name: getattr(calibration, name) for name in _SETTINGS},
        "names": list(calibration.names),
        "fixed": dict(calibration.fixed),
        "priors": {name: list(prior) for name, prior in calibration.priors.items()},
        "warnings": list(calibration.warnings),
        "channels": _plain(calibration.channels),
        "other_fractions": {name: list(map(_plain, each)) for name, each in others},
        "reference": _plain(calibration.reference),
        "identity": identity_to_dict(calibration.identity),
        "held": calibration.held and _without_config(calibration.held),
    }


def calibration_to_dict(calibration: Calibration) -> dict[str, Any]:
    """What the file holds."""
    return {
        "format_version": FORMAT_VERSION,
        "jaxme_version": __version__,
        **_without_config(calibration),
        "config": config_to_dict(calibration.config),
    }


def save_calibration(calibration: Calibration, path: str | PathLike[str]) -> None:
    """Write a calibration file, in JSON.

    Args:
        calibration: From ``calibrate`` or ``load_calibration``.
        path: The file.

    >>> jaxme.save_calibration(jaxme.load_calibration("tevatron"), "calibration.json")
    """
    require_type("calibration", calibration, Calibration, "a jaxme.Calibration")
    with replacing(path) as temporary:
        temporary.write_text(json.dumps(calibration_to_dict(calibration), indent=1) + "\n", "utf-8")


def load_calibration(source: Calibration | str | PathLike[str]) -> Calibration:
    """Read a calibration.

    Args:
        source: A file, or the name of a preset that ships with one.

    >>> jaxme.load_calibration("tevatron").channels["muon"].slopes.shape
    (2, 2)
    """
    if isinstance(source, Calibration):
        return source
    require_type("calibration", source, str | PathLike, "a Calibration, a file or a preset's name")
    shipped = resources.files("jaxme") / "data" / f"{source}_calibration.json"
    try:
        table = json.loads((shipped if source in SHIPPED else Path(source)).read_bytes())
        check_version(table["format_version"], FORMAT_VERSION, f"the calibration {source}")
        return _calibration(table if table["format_version"] > 1 else _from_version_1(table))
    except OSError as error:
        raise InputError(
            f"calibration {str(source)!r} is neither shipped ({', '.join(SHIPPED)}) nor a "
            f"readable file: {error.strerror}"
        ) from None
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        reason = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is not a jaxme calibration: {reason}") from None


def _from_version_1(table: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had only m_t and k, no chi2, and pull widths of the likelihood's own errors."""
    added = {"pivot": PIVOT, "chi2": None, "degrees_of_freedom": None}
    return table | {
        "channels": {name: response | added for name, response in table["channels"].items()},
        "names": GRID_NAMES,
        "fixed": {},
        "priors": {},
        "sandwich": False,
        "identity": identity_to_dict(Identity()),
    }


def _calibration(table: dict[str, Any]) -> Calibration:
    config = config_from_dict(table["config"])
    names = tuple(table["names"])
    if names[:2] != GRID_NAMES:
        raise ValueError("its names do not start with mt and kjes")
    return Calibration(
        config=config,
        channels={
            name: _response(table["channels"][name], len(names))
            for name in config.selection.channels
        },
        **{name: table[name] for name in _SETTINGS},
        warnings=tuple(table["warnings"]),
        identity=identity_from_dict(table["identity"]),
        names=names,
        fixed={name: float(value) for name, value in table["fixed"].items()},
        priors={name: (float(mean), float(w)) for name, (mean, w) in table["priors"].items()},
        reference=_reference(table["reference"], config, names) if table.get("reference") else None,
        other_fractions={
            name: tuple(_response(each, len(names)) for each in others)
            for name, others in table.get("other_fractions", {}).items()
        },
        held=_calibration(table["held"] | {"config": table["config"]})
        if table.get("held")
        else None,
    )


def _reference(table: dict[str, Any], config: Config, names: tuple[str, ...]) -> Reference:
    quantities = list(table["quantities"])
    if not set(quantities) <= set(quantity_names(config)):
        raise ValueError("its reference has unknown quantities")

    def means(process: str, size: int) -> dict[str, Means]:
        count = len(quantities)
        shapes = {"coefficients": (size, count), "scatter": (count, count)}
        shapes["uncertainty"] = size, size
        return {
            channel: Means(**_arrays(each, shapes), events=float(each["events"]))
            for channel, each in table[process].items()
        }

    centre = _arrays(table, {"centre": (len(names),)})["centre"]
    both = means("signal", 1 + 2 * len(names)), means("background", 3)
    return Reference(centre, float(table["level"]), quantities, *both)


def _arrays(table: dict[str, Any], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    arrays = {name: np.array(table[name], float) for name in shapes}
    for name, array in arrays.items():
        if not np.isfinite(array).all() or array.shape != shapes[name]:
            raise ValueError(f"'{name}' has the wrong shape, or a value that is not a number")
    return arrays


def _response(table: dict[str, Any], size: int) -> Response:
    shapes: dict[str, tuple[int, ...]] = {"slopes": (size, size), "signal_fraction": ()}
    shapes["covariance"] = (size * (size + 1),) * 2
    shapes |= dict.fromkeys(("offset", "pull_width", "spread", "pivot"), (size,))
    per_point = ("truth", "fitted", "fitted_error", "point_pull_width", "point_pull_width_error")
    shapes |= dict.fromkeys(per_point, (len(table["truth"]), size))
    arrays = _arrays(table, shapes)
    slopes = arrays["slopes"]
    if np.linalg.det(slopes) <= 0 or min(*np.diag(slopes), *arrays["pull_width"]) <= 0:
        raise ValueError("its slopes or pull widths are not positive")
    arrays["signal_fraction"] = float(arrays["signal_fraction"])
    arrays["pivot"] = tuple(arrays["pivot"].tolist())
    return Response(**arrays, chi2=table["chi2"], degrees_of_freedom=table["degrees_of_freedom"])
