"""Read LHAPDF6 grids, with no LHAPDF installation."""

import gzip
import os
import re
from importlib import resources
from pathlib import Path

import numpy as np

from jaxme.errors import InputError
from jaxme.physics.pdf import FLAVOURS, PdfGrid

_FLOORS = {"0": -np.inf, "1": 0.0, "2": 1e-10}


def find_member(name: str) -> Path:
    """The member file for 'CTEQ6L1', a file, a set's folder, or 'Set' or 'Set/3' on the path."""
    if name.upper() == "CTEQ6L1":
        return Path(str(resources.files("jaxme") / "data" / "CTEQ6L1_0000.dat.gz"))
    path = Path(name).expanduser()
    if path.is_file():
        return path
    member = 0
    if path.name.isdigit() and not path.is_dir():
        path, member = path.parent, int(path.name)
    roots = [root for root in os.environ.get("LHAPDF_DATA_PATH", "").split(os.pathsep) if root]
    for folder in (path, *(Path(root) / path for root in roots)):
        if (candidate := folder / f"{folder.name}_{member:04d}.dat").is_file():
            return candidate
    raise InputError(
        f"physics.pdf = {name!r} was not found. Give 'CTEQ6L1', the path of an LHAPDF6 set, or the "
        f"name of a set in LHAPDF_DATA_PATH (now: {os.pathsep.join(roots) or 'not set'})"
    )


def read_pdf(name: str) -> PdfGrid:
    """Read one member of an LHAPDF6 set; see ``find_member`` for the names it takes."""
    path = find_member(name)
    try:
        raw = path.read_bytes()
        text = (gzip.decompress(raw) if raw[:2] == b"\x1f\x8b" else raw).decode("utf-8-sig")
        header, *blocks, tail = re.split(r"(?m)^---\s*$", re.sub(r"(?m)^\s*#.*$", "", text))
        if tail.strip() or not blocks:
            raise ValueError("its last subgrid is not closed by '---', so it may be truncated")
        return _join([_subgrid(block) for block in blocks], _floor(path, header))
    except (OSError, EOFError, ValueError) as error:
        raise InputError(f"{path} is not a readable LHAPDF6 grid: {error}") from error


def _floor(path: Path, header: str) -> float:
    info = path.with_name(path.name.rsplit("_", 1)[0] + ".info")
    for text in (header, info.read_text(errors="replace") if info.is_file() else ""):
        if found := re.search(r"(?m)^ForcePositive:\s*([012])", text):
            return _FLOORS[found[1]]
    return -np.inf


def _subgrid(block: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    *knots, body = block.strip().split("\n", 3)
    x, q, codes = (np.array(line.split(), float) for line in knots)
    rows = np.array(body.split(), float)
    if rows.size != x.size * q.size * codes.size or not np.isfinite(rows).all():
        raise ValueError(f"a subgrid needs {x.size * q.size * codes.size} finite values")
    if x.size < 4 or q.size < 2 or min(*np.diff(x), *np.diff(q), x[0], q[0]) <= 0:
        raise ValueError("a subgrid needs at least 4 rising x knots and 2 rising Q knots")
    table = rows.reshape(x.size, q.size, codes.size)
    values = np.zeros((q.size, x.size, len(FLAVOURS)))
    for column, code in enumerate(int(code) or 21 for code in codes):
        if code in FLAVOURS:
            values[..., FLAVOURS.index(code)] = table[..., column].T
    return x, q, values


def _join(subgrids: list[tuple[np.ndarray, np.ndarray, np.ndarray]], floor: float) -> PdfGrid:
    xs, qs, values = zip(*subgrids, strict=True)
    if not all(np.array_equal(x, xs[0]) for x in xs):
        raise ValueError("its subgrids have different x knots")
    sizes = np.array([len(q) for q in qs])
    ends = np.cumsum(sizes)
    return PdfGrid(
        log_x=np.log(xs[0]),
        log_q2=2 * np.log(np.concatenate(qs)),
        values=np.concatenate(values),
        first=np.repeat(ends - sizes, sizes).astype(np.int32),
        last=np.repeat(ends - 1, sizes).astype(np.int32),
        floor=np.array(floor),
    )
