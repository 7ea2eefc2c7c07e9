"""From what a user gives to a model and a theory."""

from collections.abc import Sequence
from os import PathLike

from jaxme.io.config import load_config
from jaxme.io.lhapdf import read_pdf
from jaxme.processes.interface import Process
from jaxme.processes.model import MatrixElementFn, Model, TransferFn, build_model
from jaxme.processes.theory import Theory, make_theory
from jaxme.settings import Config
from jaxme.settings.parameters import Parameter, declare

ConfigSource = Config | str | PathLike[str]
Parameters = Sequence[str | Parameter]


def make_model(config: ConfigSource) -> Model:
    """Load a configuration and its parton densities."""
    config = load_config(config)
    return build_model(config, read_pdf(config.physics.pdf))


def load_theory(
    config: ConfigSource,
    transfer_fn: TransferFn | None = None,
    matrix_element_fn: MatrixElementFn | None = None,
    parameters: Parameters = (),
    processes: Sequence[Process] = (),
    values: dict[str, float] | None = None,
) -> Theory:
    functions = {"transfer_fn": transfer_fn, "matrix_element_fn": matrix_element_fn}
    return make_theory(make_model(config), functions, declare(parameters), processes, values)
