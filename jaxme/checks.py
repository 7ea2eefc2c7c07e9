"""Checks shared by the sections of a configuration and by the public functions."""

import math
import reprlib
import sys
from collections.abc import Iterable
from numbers import Real
from typing import Any

from jaxme.errors import InputError


def require(condition: bool, key: str, value: object, allowed: str) -> None:
    """Refuse a setting by name unless ``condition`` holds."""
    if not condition:
        raise InputError(f"{key} = {value!r} is not allowed: it must be {allowed}")


def within(section: object, prefix: str, low: float, high: float, *names: str) -> None:
    """Require the named numbers, or tuples of numbers, to lie in [low, high]."""
    for name in names:
        value = getattr(section, name)
        values = value if isinstance(value, tuple) else (value,)
        fine = all(low <= item <= high for item in values)
        require(fine, f"{prefix}.{name}", value, f"between {low:g} and {high:g}")


def one_of(section: object, prefix: str, name: str, choices: Iterable[str]) -> None:
    """Require the named string, or each of a tuple of strings, to be among ``choices``."""
    value, choices = getattr(section, name), tuple(choices)
    values = value if isinstance(value, tuple) else (value,)
    fine = bool(values) and set(values) <= set(choices) and len(set(values)) == len(values)
    require(fine, f"{prefix}.{name}", value, "from " + ", ".join(map(repr, choices)))


def number_or(section: object, prefix: str, name: str, word: str, low: float, high: float) -> None:
    """Require either the given word or a number in [low, high]."""
    value = getattr(section, name)
    fine = value == word if isinstance(value, str) else low <= value <= high
    require(fine, f"{prefix}.{name}", value, f"{word!r} or between {low:g} and {high:g}")


def require_number(key: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """An argument as a float, if it is a finite number in [low, high]."""
    number = value.item() if getattr(value, "shape", None) == () else value
    real = isinstance(number, Real) and not isinstance(number, bool) and math.isfinite(number)
    span = f" between {low:g} and {high:g}" if math.isfinite(low) else ""
    require(real and low <= number <= high, key, value, f"a number{span}")
    return float(number)


def require_whole(key: str, value: Any, low: int, high: int = sys.maxsize) -> int:
    """An argument as an int, if it is a whole number in [low, high]."""
    whole = isinstance(value, Real) and not isinstance(value, bool) and float(value).is_integer()
    span = f"between {low} and {high}" if high < sys.maxsize else f"of at least {low}"
    require(whole and low <= value <= high, key, value, f"a whole number {span}")
    return int(value)


def require_flag(key: str, value: Any) -> bool:
    """An argument as a bool. None and counts pass, but no text: "no" would be true."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    if not (plain is None or (isinstance(plain, int) and plain >= 0)):
        raise InputError(f"{key} must be True or False, and not {reprlib.repr(value)}")
    return bool(plain)


def require_type(key: str, value: object, kind: Any, wanted: str) -> None:
    """Refuse an argument of another type, without printing what may be a large value."""
    if not isinstance(value, kind):
        raise InputError(f"{key} must be {wanted}, and not of type {type(value).__name__}")
