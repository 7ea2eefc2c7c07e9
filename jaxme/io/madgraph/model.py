"""A model's masses, widths and couplings, as functions of the parameters in its card."""

import ast
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxme.errors import InputError
from jaxme.io.madgraph.expressions import (
    expression,
    names_in,
    not_understood,
    parse,
    statements,
    text_of,
)
from jaxme.io.madgraph.routines import declared
from jaxme.io.text import plain_numbers

_CONSTANTS = {"PI": math.pi, "ZERO": 0.0}
#: Statements that change no variable that an amplitude reads
_IDLE = re.compile(
    r"(SUBROUTINE|IMPLICIT|INCLUDE|PARAMETER\(|CALLLHA_GET_REAL|GAL\(\d\)=).*"
    r"|IF\((READLHA|UPDATELOOP)\)THEN|ENDIF|END|RETURN"
)
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "**": jnp.power,
    "DCMPLX": lambda real, imaginary=0.0: real + 1j * imaginary,
    "SIGN": lambda size, sign: jnp.where(sign < 0, -1, 1) * jnp.abs(size),
    "COND": lambda test, if_zero, otherwise: jnp.where(test == 0, if_zero, otherwise),
    "REGLOG": lambda z: jnp.log(jnp.where(z == 0, 1, z)),
    **dict.fromkeys(("SQRT", "DSQRT"), jnp.sqrt),
    **dict.fromkeys(("DBLE", "REAL"), jnp.real),
    **dict.fromkeys(("CONJG", "DCONJG"), jnp.conj),
    **dict.fromkeys(("ABS", "DABS"), jnp.abs),
    "DIMAG": jnp.imag,
    **{"EXP": jnp.exp, "LOG": jnp.log, "COS": jnp.cos, "SIN": jnp.sin, "TAN": jnp.tan},
    **{"ACOS": jnp.arccos, "ASIN": jnp.arcsin, "ATAN": jnp.arctan},
}


class Model(NamedTuple):
    """Variables have their Fortran names, such as MDL_MT. A parameter's is MT, as in the card."""

    variables: Mapping[str, str]  # by parameter
    card: Mapping[str, str]  # each parameter's value, as it is written
    formulas: list[tuple[str, str]]  # in the order that they hold
    complex_ones: Collection[str]
    particles: Mapping[str, int]  # those beyond the Standard Model
    entries: Mapping[str, str]  # the parameter at each place in the card, such as "mass 6"

    def defines(self, name: str) -> bool:
        return name in self.variables.values() or name in dict(self.formulas)


def _card_entries(text: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """By block and indices, in lower case. The lines of a decay table have no block."""
    block = ""
    for line in text.lower().splitlines():
        match line.partition("#")[0].split():
            case ["block", name, *_]:
                block = name
            case ["decay", code, value, *_]:
                block = ""
                yield ("decay", code), value
            case [*indices, value] if block:
                yield (block, *indices), value


def _formulas(path: Path) -> Iterator[tuple[str, str]]:
    for text in statements(text_of(path)):
        if match := re.fullmatch(r"(\w+)=(.+)", text):
            yield match[1], match[2]
        elif not (_IDLE.fullmatch(text) or any(declared(text))):
            raise InputError(f"{path}: {not_understood(text)}")


def read_model(folder: Path) -> Model:
    card = text_of(folder / "Cards" / "param_card.dat")
    entries, variables, values, places = dict(_card_entries(card)), {}, {}, {}
    for line in text_of(folder / "Cards" / "ident_card.dat").splitlines():
        *key, variable = line.split() or [""]
        if key and key[0] != "c":
            name = variable.removeprefix("mdl_")
            variables[name], places[" ".join(key).lower()] = variable.upper(), name
            values[name] = entries.get(tuple(each.lower() for each in key), "missing")
    source = folder / "Source" / "MODEL"
    files = [source / "param_read.inc", source / "intparam_definition.inc"]
    files += sorted(source.glob("couplings[0-9]*.f"), key=lambda path: (len(path.name), path.name))
    formulas = [each for path in files for each in _formulas(path)]
    declarations = statements(text_of(source / "input.inc") + "\n" + text_of(source / "coupl.inc"))
    complex_ones = {
        each.name for text in declarations for each in declared(text) if each.is_complex
    }
    new = re.findall(r"(?im)^block\s+qnumbers\s+(-?\d{1,9})\s*#\s*(\S+)", card)
    particles = {name.lower(): int(code) for code, name in new}
    return Model(variables, values, formulas, complex_ones, particles, places)


def parameter_name(model: Model, given: object) -> str:
    """As the card has it. Like MadGraph, it takes any case."""
    for name in model.variables:
        if name.lower() == str(given).lower():
            return name
    is_derived = model.defines(f"MDL_{str(given).upper()}")
    problem = "follows from the others" if is_derived else "is not in the card"
    raise InputError(f"the parameter {given!r} {problem}. They are {', '.join(model.variables)}")


def card_value(model: Model, name: str) -> float:
    try:
        if math.isfinite(value := float(plain_numbers(model.card[name]))):
            return value
    except ValueError:
        pass
    raise InputError(
        f"{name} is {model.card[name]!r} in param_card.dat. Give its number there, or as "
        f'card={{"{name}": ...}}'
    )


def formulas_for(model: Model, names: Collection[str]) -> list[tuple[str, ast.expr]]:
    """Those that these variables need, in their order."""
    wanted, found = set(names), []
    for name, text in reversed(model.formulas):
        if name in wanted:
            found.append((name, node := parse(text)))
            expression(node)  # It refuses what is no arithmetic.
            wanted = wanted - {name} | names_in(node) - _FUNCTIONS.keys()
    for name in sorted(wanted - {*model.variables.values(), *_CONSTANTS})[:1]:
        raise InputError(f"the model needs {name}, which is missing or not understood")
    return found[::-1]


def parameters_of(model: Model, name: str) -> set[str]:
    """Those of the card that a variable follows from."""
    read = {name}.union(*(names_in(node) for _, node in formulas_for(model, [name])))
    return {parameter for parameter, variable in model.variables.items() if variable in read}


class _Values(dict[str, Any]):
    def value(self, name: str) -> Any:
        return self[name]

    def call(self, name: str, arguments: list[Any]) -> Any:
        return _FUNCTIONS[name](*arguments)

    def reciprocal(self, value: Any) -> Any:
        return 1 / jnp.asarray(value)


def values_of(
    model: Model, names: Collection[str], parameters: Mapping[str, Any]
) -> Mapping[str, Any]:
    """Of at least these variables. ``parameters`` has all of the card's."""
    found = _Values(_CONSTANTS | {model.variables[name]: x for name, x in parameters.items()})
    for name, node in formulas_for(model, names):
        value = jnp.asarray(expression(node)(found))
        found[name] = value + 0j if name in model.complex_ones else value.real + 0.0
    return found
