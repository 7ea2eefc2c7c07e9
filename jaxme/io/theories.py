"""What MODULE:NAME stands for. This runs the user's code, so no stored file may lead here."""

import pkgutil
import runpy
import sys
from pathlib import Path

from jaxme.checks import require
from jaxme.errors import InputError


def theory_file(text: str, folder: Path) -> Path | None:
    """The module's file, if it lies in ``folder`` or is given by its path."""
    path = folder / (text.rpartition(":")[0].removesuffix(".py") + ".py")
    return path if text and path.is_file() else None


def read_object(text: str, folder: Path) -> object:
    """A file is run afresh, and may import its neighbours. Any other module must be installed."""
    module, _, name = text.rpartition(":")
    require(bool(module) and name.isidentifier(), "theory", text, "MODULE:NAME, as in study:theory")
    path = theory_file(text, folder)
    if path and str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        if path is None:
            return pkgutil.resolve_name(text)
        names = runpy.run_path(str(path), run_name="jaxme_theory")
    except Exception as error:
        where = f"in {path}" if path else f"as no file {module} is in {folder}, on import"
        raise InputError(
            f"theory {text!r} fails {where}: {type(error).__name__}: {error}"
        ) from None
    if name not in names:
        raise InputError(f"theory {text!r}: {path} defines no {name}")
    return names[name]
