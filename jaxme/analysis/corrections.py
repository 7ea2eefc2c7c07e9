"""The size of a change, object by object, from a correctionlib file."""

import os
from functools import lru_cache
from typing import Any

import numpy as np

from jaxme.analysis.plan import Change
from jaxme.errors import InputError, import_extra

#: The quantity that an input stands for, by its name in lower case
_QUANTITIES = {
    **dict.fromkeys(("pt", "jetpt"), "pt"),
    **dict.fromkeys(("eta", "jeteta"), "eta"),
    **dict.fromkeys(("phi", "jetphi"), "phi"),
    **dict.fromkeys(("abseta", "abs_eta"), "abs_eta"),
    **dict.fromkeys(("flavour", "flavor"), "flavour"),
}


@lru_cache(maxsize=8)
def _correction_set(path: str, modified: int) -> Any:
    library = import_extra("correctionlib", "analysis", f"Reading {path}")
    try:
        return library.CorrectionSet.from_file(path)
    except (RuntimeError, ValueError, OSError, EOFError) as error:
        raise InputError(f"{path} is not a readable correctionlib file: {error}") from None


def _correction(change: Change) -> Any:
    if not os.path.isfile(change.file):
        raise InputError(f"{change.file}: no such file")
    found = _correction_set(change.file, os.stat(change.file).st_mtime_ns)
    if change.correction not in list(found):
        raise InputError(
            f"{change.file} has no correction {change.correction!r}. It has: "
            f"{', '.join(found)[:400]}"
        )
    return found[change.correction]


def evaluate(change: Change, quantities: dict[str, np.ndarray]) -> np.ndarray:
    """The correction's value for objects with these ``quantities``, less ``change.subtract``."""
    correction = _correction(change)
    where = f"{change.file}, correction {change.correction}"
    names = [each.name for each in correction.inputs]
    if unknown := sorted(set(change.inputs) - set(names)):
        raise InputError(f"{where} has no input {unknown[0]}, only {', '.join(names)}")
    arguments: list[Any] = []
    for each in correction.inputs:
        quantity = _QUANTITIES.get(each.name.lower(), "")
        if each.name in change.inputs:
            value = change.inputs[each.name]
            arguments.append(float(value) if each.type == "real" and type(value) is int else value)
        elif quantity in quantities:
            arguments.append(quantities[quantity].astype(int if each.type == "int" else float))
        else:
            raise InputError(f"{where} needs {each.name}: give it in inputs")
    if not len(quantities["pt"]):
        return np.zeros(0)
    try:
        values = np.broadcast_to(correction.evaluate(*arguments), quantities["pt"].shape)
    except (RuntimeError, ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"{where} fails: {error}. If objects lie outside its bins, give pt and eta ranges"
        ) from None
    if not np.isfinite(values).all():
        raise InputError(f"{where} gives a value that is not a number")
    return values - change.subtract
