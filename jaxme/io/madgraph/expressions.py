"""The statements of a Fortran file, and the arithmetic in them as functions of a scope."""

import ast
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol

from jaxme.errors import InputError
from jaxme.io.text import read_text

MAX_BYTES = 2**24
_EXPONENT = re.compile(r"(?<![\w.])(\d+\.?\d*|\.\d+)D(?=[+-]?\d)")
_RELATIONS = {".EQ.": "==", ".NE.": "!=", ".GT.": ">", ".GE.": ">=", ".LT.": "<", ".LE.": "<="}
_COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
}
_LARGEST_POWER, _MOST_LINES, _COLUMNS = 64, 2000, 132


class Scope(Protocol):
    """What names mean, and how its kind of number is divided."""

    def value(self, name: str) -> Any: ...

    def call(self, name: str, arguments: list[Any]) -> Any:
        """A function's value, or an array's element."""

    def reciprocal(self, value: Any) -> Any: ...


Expression = Callable[[Any], Any]


def text_of(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is missing")
    return read_text(path, MAX_BYTES)


def statements(text: str) -> list[str]:
    """Of fixed-form source: in capitals, without comments or blanks, and each on one line."""
    found: list[list[str]] = []
    for line in text.upper().splitlines():
        code = "".join(line[6:_COLUMNS].partition("!")[0].split())
        if line[:1] in "C*!" or not code:
            continue
        if line[5] != " " and found:
            found[-1].append(code)
        else:
            found.append([code])
    if any(len(parts) > _MOST_LINES for parts in found):
        raise InputError(f"a statement has over the limit of {_MOST_LINES} lines")
    return ["".join(parts) for parts in found]


def not_understood(text: str) -> InputError:
    return InputError(f"{text[:70]}{'...' * (len(text) > 70)} is not understood")


def parse(text: str) -> ast.expr:
    """Fortran's arithmetic is Python's, but for its exponents and relations."""
    python = text
    for word, symbol in _RELATIONS.items():
        python = python.replace(word, symbol)
    try:
        return ast.parse(_EXPONENT.sub(r"\1E", python), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise not_understood(text) from None


def names_in(node: ast.expr) -> set[str]:
    """Those of variables, arrays and functions alike."""
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def _quotient(scope: Scope, top: Any, bottom: Any) -> Any:
    if isinstance(top, int) and isinstance(bottom, int):
        return int(top / bottom)
    return top * scope.reciprocal(bottom)


def _power(scope: Scope, base: Any, exponent: Any) -> Any:
    if not isinstance(exponent, int):
        return scope.call("**", [base, exponent])
    if abs(exponent) > _LARGEST_POWER:
        raise not_understood(f"a power of {exponent}")
    product = 1
    for _ in range(abs(exponent)):
        product = product * base
    if isinstance(product, int) and abs(product) >= 2**63:
        raise OverflowError
    return product if exponent >= 0 else _quotient(scope, 1, product)


def _sum(node: ast.expr) -> Expression:
    """Without recursion, since it may have thousands of terms."""
    terms = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        terms.append((isinstance(node.op, ast.Add), expression(node.right)))
        node = node.left
    first, terms = expression(node), terms[::-1]

    def total(scope: Scope) -> Any:
        found = first(scope)
        for is_added, term in terms:
            found = found + term(scope) if is_added else found - term(scope)
        return found

    return total


def expression(node: ast.expr) -> Expression:
    match node:
        case ast.Constant(int() | float() as number):
            return lambda scope: number
        case ast.Name(name):
            return lambda scope: scope.value(name)
        case ast.Tuple([real, imaginary]):
            first, second = expression(real), expression(imaginary)
            return lambda scope: first(scope) + 1j * second(scope)
        case ast.UnaryOp(ast.UAdd(), operand):
            return expression(operand)
        case ast.UnaryOp(ast.USub(), operand):
            first = expression(operand)
            return lambda scope: -first(scope)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            return _sum(node)
        case ast.BinOp(left, ast.Mult(), right):
            first, second = expression(left), expression(right)
            return lambda scope: first(scope) * second(scope)
        case ast.BinOp(left, ast.Div() | ast.Pow() as op, right):
            first, second = expression(left), expression(right)
            combine_fn = _quotient if isinstance(op, ast.Div) else _power
            return lambda scope: combine_fn(scope, first(scope), second(scope))
        case ast.Compare(left, [relation], [right]) if type(relation) in _COMPARISONS:
            first, second = expression(left), expression(right)
            return lambda scope: _COMPARISONS[type(relation)](first(scope), second(scope))
        case ast.Call(ast.Name(name), arguments, []):
            parts = list(map(expression, arguments))
            return lambda scope: scope.call(name, [part(scope) for part in parts])
    raise not_understood(ast.unparse(node))
