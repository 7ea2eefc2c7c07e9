"""The matrix element method in JAX: the top mass and jet energy scale from lepton + jets events.

The names in ``__all__`` are the public interface, with those of ``jaxme.qmc``. They are imported
on first use, so that ``jaxme --help`` does not wait for JAX.
"""

import importlib
from typing import Any

from jaxme._version import __version__

_HOMES = {
    "api": (
        "compute_weights",
        "detector_parameters",
        "fit",
        "fit_detector",
        "generate",
        "measure",
        "read_events",
        "signal_density_fn",
        "write_weights",
    ),
    "cli.plots": ("plot_result",),
    "density.weights": ("Weights",),
    "detector.events": ("Events",),
    "errors": ("InputError",),
    "inference.calibration": ("Calibration", "calibrate"),
    "inference.ensemble": ("pseudo_experiments",),
    "inference.result": ("Result",),
    "io.calibration": ("load_calibration", "save_calibration"),
    "io.config": ("load_config", "save_config"),
    "io.events": ("write_events",),
    "io.weight_sets": ("read_weights",),
    "settings": ("Config",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}
__all__ = ["__version__", *sorted(_MODULES)]


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'jaxme' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxme.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
