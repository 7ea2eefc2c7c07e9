"""The matrix element method in JAX: the top mass and jet energy scale from top-pair events.

The names in ``__all__`` are the public interface, with those of ``jaxme.qmc``. They are imported
on first use, so that ``jaxme --help`` does not wait for JAX. Type checkers read the plain imports.
"""

import importlib
from typing import TYPE_CHECKING

from jaxme._version import __version__

if TYPE_CHECKING:
    from jaxme.analysis.result import AnalysisResult
    from jaxme.api.analysing import analyse
    from jaxme.api.calibrating import calibrate, pseudo_experiments
    from jaxme.api.discriminating import discriminants
    from jaxme.api.events import detector_parameters, fit_detector, generate, read_events
    from jaxme.api.fitting import fit, likelihood, measure
    from jaxme.api.reconstructing import reconstruct
    from jaxme.api.simulating import simulate
    from jaxme.api.weights import compute_weights, read_weights, signal_density_fn, write_weights
    from jaxme.detector.events import Events
    from jaxme.engine.problem import Slots, Variable
    from jaxme.errors import InputError
    from jaxme.inference.calibration import Calibration
    from jaxme.inference.likelihood import Likelihood
    from jaxme.inference.result import Result
    from jaxme.io.calibration import load_calibration, save_calibration
    from jaxme.io.config import load_config, save_config
    from jaxme.io.events import write_events
    from jaxme.processes.interface import Process
    from jaxme.processes.weights import Weights
    from jaxme.report.fit import plot_result
    from jaxme.settings import Config
    from jaxme.settings.parameters import Parameter

__all__ = [
    "__version__",
    "AnalysisResult",
    "Calibration",
    "Config",
    "Events",
    "InputError",
    "Likelihood",
    "Parameter",
    "Process",
    "Result",
    "Slots",
    "Variable",
    "Weights",
    "analyse",
    "calibrate",
    "compute_weights",
    "detector_parameters",
    "discriminants",
    "fit",
    "fit_detector",
    "generate",
    "likelihood",
    "load_calibration",
    "load_config",
    "measure",
    "plot_result",
    "pseudo_experiments",
    "read_events",
    "read_weights",
    "reconstruct",
    "save_calibration",
    "save_config",
    "signal_density_fn",
    "simulate",
    "write_events",
    "write_weights",
]
_HOMES = {
    "analysis.result": ("AnalysisResult",),
    "api.analysing": ("analyse",),
    "api.calibrating": ("calibrate", "pseudo_experiments"),
    "api.discriminating": ("discriminants",),
    "api.events": ("detector_parameters", "fit_detector", "generate", "read_events"),
    "api.fitting": ("fit", "likelihood", "measure"),
    "api.reconstructing": ("reconstruct",),
    "api.simulating": ("simulate",),
    "api.weights": ("compute_weights", "read_weights", "signal_density_fn", "write_weights"),
    "detector.events": ("Events",),
    "engine.problem": ("Slots", "Variable"),
    "errors": ("InputError",),
    "inference.calibration": ("Calibration",),
    "inference.likelihood": ("Likelihood",),
    "inference.result": ("Result",),
    "io.calibration": ("load_calibration", "save_calibration"),
    "io.config": ("load_config", "save_config"),
    "io.events": ("write_events",),
    "processes.interface": ("Process",),
    "processes.weights": ("Weights",),
    "report.fit": ("plot_result",),
    "settings": ("Config",),
    "settings.parameters": ("Parameter",),
}
_MODULES = {name: module for module, names in _HOMES.items() for name in names}

if not TYPE_CHECKING:  # or a misspelt name would pass as valid

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'jaxme' has no attribute {name!r}")
        return getattr(importlib.import_module(f"jaxme.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
