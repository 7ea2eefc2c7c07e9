"""Range checks shared by the sections of a configuration."""

from collections.abc import Iterable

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
