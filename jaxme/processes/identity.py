"""One identity for a model, by content. Weights, calibrations and caches all go by it.

A model is its settings as ``settings.model_settings`` normalises them, its whole parton-density
grid, the user's functions and processes, and the revision of jaxme's own physics.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Protocol

import numpy as np

from jaxme.physics.pdf import PdfGrid
from jaxme.settings import Config, model_differences

#: Raise this with any change that moves a density or sigma_obs beyond its integration error. Then
#: run experiments/make_presets.py --steps normalisations, and remake the shipped calibration.
REVISION = 1
#: The grid that the name CTEQ6L1 stands for in every release.
CTEQ6L1_DIGEST = "0814281b0ad1c8873901f26b124265237cc94e93bc13ce3250a4e7ba1acbdc3b"
#: In the key of a fingerprint that was taken with one parameter moved, before its name
AWAY = " at another "
# Above the rounding of a function that works in float32 on another machine.
_SAME_FUNCTION = 2e-6


@dataclass(frozen=True)
class Identity:
    """What a configuration does not say about a model. None is unknown, as in older files."""

    pdf: str | None = None
    #: By role, or by "process NAME"
    fingerprints: Mapping[str, tuple[float, ...]] | None = field(default=None, hash=False)
    #: The same functions as weight files of format version 1 describe them
    legacy_digests: tuple[str, ...] | None = None
    revision: int = 1


class Identified(Protocol):
    """Weights, a calibration, or what is about to make weights."""

    @property
    def config(self) -> Config: ...
    @property
    def identity(self) -> Identity: ...


def pdf_digest(pdf: PdfGrid) -> str:
    """Identifies a grid by its values, knots, subgrids and floor.

    The knots are held as logarithms, whose last bit may differ between machines, so are rounded.
    """
    knots = (np.round(logs, 8) + 0.0 for logs in (pdf.log_x, pdf.log_q2))
    digest = hashlib.sha256()
    for array in (pdf.values, *knots, pdf.first, pdf.last, pdf.floor):
        digest.update(np.ascontiguousarray(array, "<f8").tobytes())
    return digest.hexdigest()


def known_pdf(item: Identified) -> str | None:
    """The grid's digest, if it was stored or the name leaves no doubt."""
    shipped = item.config.physics.pdf.upper() == "CTEQ6L1"
    return item.identity.pdf or (CTEQ6L1_DIGEST if shipped else None)


def _member_name(name: str) -> str:
    """SET_0000, however and wherever the member was named."""
    path = PurePath(name)
    if path.name.isdecimal():
        return f"{path.parent.name}_{int(path.name):04d}"
    stem = path.name.removesuffix(".gz")
    return stem.removesuffix(".dat") if stem.endswith(".dat") else f"{path.name}_0000"


def same_fingerprint(first: tuple[float, ...], second: tuple[float, ...]) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=_SAME_FUNCTION)


def differences(first: Identified, second: Identified, *more_sections: str) -> list[str]:
    """What differs between two models, as far as both are known."""
    keys = model_differences(first.config, second.config, *more_sections)
    grids = [known_pdf(first), known_pdf(second)]
    if None in grids:
        grids = [_member_name(item.config.physics.pdf) for item in (first, second)]
    if grids[0] != grids[1]:
        keys.append("physics.pdf (the parton densities)")
    if first.identity.revision != second.identity.revision:
        keys.append("the revision of jaxme's physics")
    return keys + code_differences(first.identity, second.identity)


def code_differences(first: Identity, second: Identity) -> list[str]:
    """The user's functions and processes that differ."""
    if first.fingerprints is not None and second.fingerprints is not None:
        one, other = first.fingerprints, second.fingerprints
        # A parameter may be declared for only one of them.
        keys = {key for key in {*one, *other} if AWAY not in key or (key in one and key in other)}
        keys = {k for k in keys if not same_fingerprint(one.get(k, ()), other.get(k, ()))}
        return sorted({key.partition(AWAY)[0] for key in keys})
    # A file without fingerprints is from before there were further processes.
    names = {name for each in (first, second) for name in each.fingerprints or ()}
    found = [n for n in sorted(names) if n.startswith(("process ", "factor_fn")) and AWAY not in n]
    if first.legacy_digests is not None and second.legacy_digests is not None:
        unlike = set(first.legacy_digests) ^ set(second.legacy_digests)
        found += sorted({digest.partition(":")[0] for digest in unlike})
    return found


def doubts(older: Identified, other: Identified) -> list[str]:
    """What could not be compared, because ``older`` does not record it."""
    found = []
    if known_pdf(older) is None:
        found.append("parton densities, other than by name")
    unknown = older.identity.fingerprints is None and older.identity.legacy_digests is None
    if unknown and (other.identity.fingerprints or other.identity.legacy_digests):
        found.append("transfer function or matrix element")
    return found
