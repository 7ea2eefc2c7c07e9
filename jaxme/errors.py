"""The one exception that stands for a user's mistake."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A file, setting or argument that cannot be used. The message names the cause.

    >>> jaxme.load_config(selection={"met": -1})
    Traceback (most recent call last):
    jaxme.errors.InputError: selection.met = -1.0 is not allowed: it must be between 0 and 1000
    """


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs the package {module}: pip install 'jaxme[{extra}]'"
        ) from error
