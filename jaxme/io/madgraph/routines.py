"""The few kinds of statement that MadGraph's amplitudes and vertices are written in."""

import ast
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxme.errors import InputError
from jaxme.io.madgraph.expressions import Expression, expression, not_understood, parse

_HEAD = re.compile(r"(?:SUBROUTINE|(?:REAL\*8|DOUBLEPRECISION)FUNCTION)(\w+)(?:\((.*)\))?")
_ASSIGNMENT = re.compile(r"(\w+(?:\([^()]*\))?)=(.+)")
_LOOP = re.compile(r"DO([A-Z]\w*)=([\w+*-]+),([\w+*-]+)")
_DECLARATION = re.compile(
    r"(INTEGER(?:\*4)?|REAL\*8|DOUBLEPRECISION|COMPLEX\*16|DOUBLECOMPLEX)([A-Z].*)"
)
_IDLE = re.compile(r"(IMPLICIT|INCLUDE|COMMON/|SAVE|EXTERNAL).*")


class Variable(NamedTuple):
    name: str
    is_complex: bool
    bounds: list[tuple[Expression, Expression | None]]  # of each dimension; None for *


class Place(NamedTuple):
    """A variable or an element, if that is what an expression names."""

    name: str
    indices: list[Expression]
    value: Expression


class Assignment(NamedTuple):
    target: Place  # without indices, all of an array
    value: Expression


class Data(NamedTuple):
    """Values for consecutive elements."""

    first: Place
    values: list[Expression]


class Call(NamedTuple):
    name: str
    arguments: list[Place]


class Loop(NamedTuple):
    counter: str
    first: Expression
    last: Expression
    body: Sequence["Statement"]


class Conditional(NamedTuple):
    condition: Expression
    statement: "Statement"


Statement = Assignment | Call | Loop | Conditional


class Routine(NamedTuple):
    name: str
    arguments: list[str]
    constants: list[tuple[str, Expression]]
    variables: dict[str, Variable]
    data: list[Data]
    body: list[Statement]
    calls: list[str]  # the names in its CALL statements


def sources(statements: Sequence[str]) -> dict[str, list[str]]:
    """The statements of each routine, by its name."""
    found: dict[str, list[str]] = {}
    own: list[str] = []
    for text in statements:
        if head := _HEAD.fullmatch(text):
            own = []
            found[head[1]] = own
        own.append(text)
        if text == "END":
            own = []
    return found


def _listed(text: str) -> list[ast.expr]:
    node = parse(f"F({text})")
    if not isinstance(node, ast.Call) or node.keywords:
        raise not_understood(text)
    return node.args


def _place(node: ast.expr) -> Place:
    match node:
        case ast.Name(name):
            return Place(name, [], expression(node))
        case ast.Call(ast.Name(name), indices):
            return Place(name, list(map(expression, indices)), expression(node))
    return Place("", [], expression(node))


def declared(text: str) -> Iterator[Variable]:
    """Those of a declaration. Any other statement has none."""
    if _ASSIGNMENT.fullmatch(text) or not (match := _DECLARATION.fullmatch(text)):
        return
    rest = match[2]
    while rest:
        ends = (i for i, c in enumerate(rest + ",") if c == "," and _is_closed(rest[:i]))
        item, rest = rest[: (end := next(ends, len(rest)))], rest[end + 1 :]
        name, _, dimensions = item.removesuffix(")").partition("(")
        bounds = []
        for low, _, high in (each.rpartition(":") for each in filter(None, dimensions.split(","))):
            last = None if high == "*" else expression(parse(high))
            bounds.append((expression(parse(low or "1")), last))
        yield Variable(name, "COMPLEX" in match[1], bounds)


def _is_closed(text: str) -> bool:
    return text.count("(") == text.count(")")


def _data(text: str) -> Iterator[Data]:
    """Of DATA A, B /1, 2/, or of DATA (CF(I,2), I = 1, 6) /.../, whose first index runs."""
    match = re.fullmatch(r"DATA([^/]+)/([^/]+)/", text)
    if not match:
        raise not_understood(text)
    values = list(map(expression, _listed(match[2])))
    if run := re.fullmatch(r"\((\w+)\((\w+)(,\d+)?\),\2=(\d+),\d+\)", match[1]):
        yield Data(_place(parse(f"{run[1]}({run[4]}{run[3] or ''})")), values)
    elif len(targets := _listed(match[1])) == len(values):
        yield from (Data(_place(t), [v]) for t, v in zip(targets, values, strict=True))
    else:
        raise not_understood(text)


def _statement(text: str, rest: Iterator[str], calls: list[str]) -> Statement:
    if loop := _LOOP.fullmatch(text):
        body = []
        while (inner := next(rest, "END")) != "ENDDO":
            body.append(_statement(inner, rest, calls))
        return Loop(loop[1], expression(parse(loop[2])), expression(parse(loop[3])), body)
    if assignment := _ASSIGNMENT.fullmatch(text):
        target = _place(parse(assignment[1].removesuffix("(:)")))
        return Assignment(target, expression(parse(assignment[2])))
    if call := re.fullmatch(r"CALL(\w+)\((.*)\)", text):
        calls.append(call[1])
        return Call(call[1], list(map(_place, _listed(call[2]))))
    if test := re.fullmatch(r"IF\(([^()]*)\)(?!THEN$)(.+)", text):
        return Conditional(expression(parse(test[1])), _statement(test[2], rest, calls))
    raise not_understood(text)


def read_routine(source: Sequence[str]) -> Routine:
    head = _HEAD.fullmatch(source[0])
    assert head is not None
    routine = Routine(head[1], head[2].split(",") if head[2] else [], [], {}, [], [], [])
    try:
        if source[-1] != "END":
            raise InputError("it has no END, so its file is cut short")
        rest = iter(source[1 : -2 if source[-2] == "RETURN" else -1])
        for text in rest:
            if variables := list(declared(text)):
                routine.variables.update({each.name: each for each in variables})
            elif constants := re.fullmatch(r"PARAMETER\((.*)\)", text):
                for pair in re.split(r",(?=\w+=)", constants[1]):
                    name, _, value = pair.partition("=")
                    routine.constants.append((name, expression(parse(value))))
            elif text.startswith("DATA") and text.endswith("/"):
                routine.data.extend(_data(text))
            elif _ASSIGNMENT.fullmatch(text) or not _IDLE.fullmatch(text):
                routine.body.append(_statement(text, rest, routine.calls))
    except InputError as error:
        raise InputError(f"in the routine {routine.name}, {error}") from None
    return routine
