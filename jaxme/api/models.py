"""From what a user gives to a model and a theory."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

from jaxme.checks import require, require_type
from jaxme.detector.model import MatrixElementFn, Model, TransferFn, build_model
from jaxme.errors import InputError
from jaxme.io.config import load_config
from jaxme.io.lhapdf import read_pdf
from jaxme.io.theories import read_object
from jaxme.processes.interface import Process
from jaxme.processes.production import Production
from jaxme.processes.reaction import Reaction
from jaxme.processes.theory import BoundTheory, in_role, make_theory, shower_parameters
from jaxme.processes.user_code import with_functions
from jaxme.reactions.presets import shipped_processes, with_tuning
from jaxme.reactions.top_pairs import TopPairSquare
from jaxme.settings import Config
from jaxme.settings.parameters import FSR, SHIPPED, Parameter, check_value, declare

ConfigSource = Config | str | PathLike[str]
Parameters = Sequence[str | Parameter]
Values = Mapping[str, float] | None
Square = MatrixElementFn | TopPairSquare | None
_ROLES = ("signal", "background")
_SINGLE = (*_ROLES, "transfer_fn", "matrix_element_fn")


def make_model(config: ConfigSource) -> Model:
    """Load a configuration and its parton densities."""
    config = load_config(config)
    return build_model(config, read_pdf(config.physics.pdf))


@dataclass(frozen=True, repr=False, kw_only=True)
class Theory:
    """All that is code and not settings. What is left out is the configuration's own.

    Args:
        signal, background: A ``Reaction`` or a ``Process``, in place of top pairs, and of W + jets
            or Z + jets.
        processes: Further ones, each with a fraction of its own.
        parameters: "b_scale", "resolution", "delta_mt", "top_width", or a ``Parameter`` of yours.
            That may be one of a MadGraph card. The -v2 presets have "fsr" and "jet_mass_scale" in
            any case.
        transfer_fn, matrix_element_fn: Your own functions; see docs/extending.md.

    >>> jaxme.Theory(parameters=["b_scale"])
    <Theory: b_scale>
    """

    signal: Process | Reaction | None = None
    background: Process | Reaction | None = None
    processes: Sequence[Process | Reaction] = ()
    parameters: Parameters = ()
    transfer_fn: TransferFn | None = None
    matrix_element_fn: Square = None

    def __post_init__(self) -> None:
        kinds, wanted = Process | Reaction, "a jaxme.Reaction, or an instance of a jaxme.Process"
        for role in _ROLES:
            require_type(role, getattr(self, role), kinds | None, wanted)
        further = [self.processes] if isinstance(self.processes, kinds) else self.processes
        require_type("processes", further, list | tuple, "a list of jaxme.Process objects")
        names = [*_ROLES, "assignments"]
        for process in further:
            require_type("each of processes", process, kinds, wanted)
            plain = re.fullmatch(r"[a-z][a-z0-9_]*(?<!variations)", str(process.name or ""))
            allowed = f"in lower case, digits and _, and not among {', '.join(names)}"
            fine = bool(plain) and process.name not in names
            require(fine, "a process's name", process.name, allowed)
            names.append(process.name)
        square = self.signal.matrix_element if isinstance(self.signal, Reaction) else self.signal
        if self.matrix_element_fn is not None and not isinstance(square, TopPairSquare | None):
            raise InputError("matrix_element_fn is that of top pairs, which your signal replaces")
        object.__setattr__(self, "processes", tuple(sorted(further, key=lambda each: each.name)))
        object.__setattr__(self, "parameters", declare(self.parameters))

    def __repr__(self) -> str:
        parts = [name for name in _SINGLE if getattr(self, name) is not None]
        parts += [each.name for each in (*self.processes, *declare(self.parameters))]
        return f"<Theory: {', '.join(parts) or 'as configured'}>"

    def _with_shower_parameters(self, config: Config) -> tuple[Parameter, ...]:
        """One that is only named gets the range that suits the detector."""
        found = {each.name: each for each in declare(self.parameters)}
        by_default = config.integration.shower_parameters and not isinstance(self.signal, Process)
        is_top_pair = not isinstance(self.signal, Reaction) or self.signal.chain.is_top_pair
        for each in shower_parameters(config):
            named = found.get(each.name)
            is_usual = by_default and (is_top_pair or each.name != FSR)
            if named == SHIPPED[each.name] or (is_usual and named is None):
                found[each.name] = each
        return tuple(found[name] for name in sorted(found))

    def bind(self, config: ConfigSource, values: Values = None) -> BoundTheory:
        """With a configuration, as the rest of jaxme takes it. That is not a stable interface.

        With ``values`` the parameters are set to those, or to their nominal ones, and not varied.
        Otherwise any shower parameters join them.
        """
        parameters, config = declare(self.parameters), load_config(config)
        if values is None:
            parameters = self._with_shower_parameters(config)
        require_type("parameters", values, Mapping | None, "a dict of values by name")
        given = {name: check_value(name, value) for name, value in (values or {}).items()}
        own = {each.name: each.nominal for each in parameters if each.name not in SHIPPED}
        varied = parameters if values is None else ()

        square, functions = self.matrix_element_fn, {"transfer_fn": self.transfer_fn}
        if isinstance(square, TopPairSquare):
            functions |= {"factor_fn": square.times}
        else:
            functions |= {"matrix_element_fn": square}  # type: ignore[dict-item]
        names = {*own, *given, *(each.name for each in parameters)}
        model = with_functions(make_model(config).at(own | given), functions, names)

        def bound(role: str, own: Process | Reaction) -> Production:
            tuned = with_tuning(own, config) if isinstance(own, Reaction) else own
            return in_role(model, role, tuned)

        processes: list[Production] = list(shipped_processes(model.config))
        for place, role in enumerate(_ROLES):
            if getattr(self, role) is not None:
                processes[place] = bound(role, getattr(self, role))
        if self.signal is not None:
            method = model.config.integration.method
            require(method == "fast", "integration.method", method, "'fast' for your own signal")
        processes += [bound(each.name, each) for each in self.processes]
        return make_theory(model, processes, varied)


def read_theory(text: str | None, folder: Path) -> Theory | None:
    """The one that a command line or an analysis file names."""
    if not text:
        return None
    found = read_object(text, folder)
    if not isinstance(found, Theory):
        raise InputError(f"theory {text!r} is a {type(found).__name__}, and not a jaxme.Theory")
    return found


def joined(theory: Theory | None, **keywords: Any) -> Theory:
    """A function's ``theory`` with its keywords of the same names."""
    require_type("theory", theory, Theory | None, "a jaxme.Theory")
    first, second = theory or Theory(), Theory(**keywords)
    given = {name: getattr(second, name) for name in _SINGLE if getattr(second, name) is not None}
    for name in given:
        if getattr(first, name) is not None:
            raise InputError(f"{name} is given both by itself and in the theory: give it once")
    processes = [*first.processes, *(p for p in second.processes if p not in first.processes)]
    # A shipped name leaves the theory its own range.
    ranged = {each.name for each in declare(first.parameters)}
    more = [
        p for p in declare(second.parameters) if p.name not in ranged or p not in SHIPPED.values()
    ]
    return replace(first, **given, processes=processes, parameters=[*first.parameters, *more])


def load_theory(
    config: ConfigSource, theory: Theory | None = None, values: Values = None, **keywords: Any
) -> BoundTheory:
    return joined(theory, **keywords).bind(config, values)
