"""Conditions on a source's columns, such as "abs(Muon_dz) < 0.1 and Muon_tightId".

They are written as in Python. They are parsed by it, and never run by it.
"""

import ast
from collections.abc import Callable, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxme.errors import InputError

_LONGEST = 500
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Not: np.logical_not,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.BitAnd: lambda one, other: np.int64(one) & np.int64(other),
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


class Condition(NamedTuple):
    text: str
    tree: ast.expr
    names: tuple[str, ...]

    def holds(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(_value(self.tree, values.__getitem__)) != 0


def _value(node: ast.AST, column_fn: Callable[[str], Any]) -> Any:
    def of(part: ast.AST) -> Any:
        return _value(part, column_fn)

    match node:
        case ast.Constant(int() | float() as number):
            return float(number)
        case ast.Name("true" | "false" as word):
            return float(word == "true")
        case ast.Name() | ast.Attribute(ast.Name()):
            return column_fn(ast.unparse(node))
        case ast.Call(ast.Name("abs"), [argument], []):
            return np.abs(of(argument))
        case ast.BinOp(left, ast.BitAnd(), right) if not isinstance(right, ast.Constant):
            # In "a < 1 & b < 2" it would bind before the comparisons.
            raise KeyError(node)
        case ast.UnaryOp(operator, operand):
            return 1.0 * _OPERATIONS[type(operator)](of(operand))
        case ast.BinOp(left, operator, right):
            return 1.0 * _OPERATIONS[type(operator)](of(left), of(right))
        case ast.BoolOp(operator, parts):
            return 1.0 * reduce(_OPERATIONS[type(operator)], map(of, parts))
        case ast.Compare(left, operators, rights):
            steps = zip(operators, pairwise(map(of, [left, *rights])), strict=True)
            return 1.0 * reduce(np.logical_and, (_OPERATIONS[type(o)](*pair) for o, pair in steps))
    raise KeyError(node)


def parse(key: str, text: str) -> Condition:
    """``key`` is the setting that holds the text."""
    names: list[str] = []

    def noted(name: str) -> float:
        names.append(name)
        return 1.0

    if len(text) > _LONGEST:
        raise InputError(f"{key} has a condition of over {_LONGEST} characters. Make it a list")
    try:
        tree = ast.parse(" ".join(text.split()), mode="eval").body
        with np.errstate(all="ignore"):
            _value(tree, noted)
    except (SyntaxError, ValueError, KeyError, OverflowError, RecursionError):
        names = []
    if not names:
        raise InputError(
            f"{key} = {text!r} is not a condition on columns. It may have numbers, + - * /, abs(), "
            "comparisons, 'and', 'or', 'not', and '& NUMBER' for bits"
        )
    return Condition(text, tree, tuple(dict.fromkeys(names)))
