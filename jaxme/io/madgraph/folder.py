"""The subprocesses of a folder, each with the routines that it needs."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from jaxme.errors import InputError
from jaxme.io.madgraph.expressions import statements, text_of
from jaxme.io.madgraph.model import Model, formulas_for
from jaxme.io.madgraph.particles import Flavours, flavours_in
from jaxme.io.madgraph.routines import Routine, read_routine, sources

#: The routines that give a fermion that flows in or out, a vector and a scalar
EXTERNAL = FLOWS_IN, FLOWS_OUT, VECTOR, SCALAR = "IXXXXX", "OXXXXX", "VXXXXX", "SXXXXX"
MOST_SUBPROCESSES, MOST_LEGS, MOST_CALLS = 200, 12, 1500
#: Helicities x (statements + colours squared)
MOST_TERMS = 1_500_000
_MOST_VERTEX_FILES = 2000


class Subprocess(NamedTuple):
    name: str
    flavours: list[Flavours]
    helicities: list[tuple[int, ...]]
    denominator: int  # the average over incoming states, and the factor for identical particles
    main: str  # the function that gives the square for one row of helicities
    routines: Mapping[str, Routine]
    own: list[str]  # the routines of its own file. All others are vertices.
    variables: list[str]  # those of the model that it reads


def _helicities(code: str, legs: int) -> list[tuple[int, ...]]:
    rows = re.findall(r"DATA\(\w*NHEL\(I,\d+\),I=1,\d+\)/((?:-?\d,)*-?\d)/", code)
    found = [tuple(map(int, row.split(","))) for row in rows]
    if {len(row) for row in found} != {legs}:
        raise InputError(f"its table of helicities is not for the {legs} particles that it names")
    states = [set(column) for column in zip(*found, strict=True)]
    is_complete = all(each in ({0}, {-1, 1}, {-1, 0, 1}) for each in states)
    if not is_complete or not len(found) == len(set(found)) == math.prod(map(len, states)):
        raise InputError("its table of helicities is not complete, or is of a spin above 1")
    return found


def _reached(main: str, known: Mapping[str, list[str]]) -> dict[str, Routine]:
    found: dict[str, Routine] = {}
    waiting = [main]
    while waiting:
        name = waiting.pop()
        if name not in found and name not in EXTERNAL:
            if name not in known:
                raise InputError(f"the routine {name} is missing or not understood")
            found[name] = read_routine(known[name])
            waiting += found[name].calls
    return found


def _subprocess(path: Path, model: Model, vertices: Mapping[str, list[str]]) -> Subprocess:
    text = text_of(path)
    flavours, code = flavours_in(text, model.particles), statements(text)
    own, legs = sources(code), len(flavours[0].pdg)
    if any(len(each.pdg) != legs for each in flavours):
        raise InputError("the processes that it names differ in their numbers of particles")
    if legs > MOST_LEGS or sum(each.startswith("CALL") for each in code) > MOST_CALLS:
        raise InputError(f"it is above the limit of {MOST_LEGS} particles or {MOST_CALLS} calls")
    if any("SPLITORDERS" in name for name in own):
        raise InputError("squared coupling orders, such as NP^2==1, are not understood")
    main = next((n for n in own if n.endswith("MATRIX") and "FUNCTION" in own[n][0]), None)
    denominator = re.search(r"DATAIDEN/([1-9]\d{0,15})/", joined := "\n".join(code))
    if not main or not denominator:
        raise InputError("it has no function MATRIX or no IDEN, so is cut short or of another kind")
    routines = _reached(main, {**vertices, **own})
    read = "\n".join(text for name in routines for text in own.get(name) or vertices[name])
    known = {*model.variables.values(), *dict(model.formulas)}
    names = set(re.findall(r"\w+", read))
    variables = sorted(name for name in names if name in known or name.startswith("GC_"))
    formulas_for(model, variables)
    helicities, colours = _helicities(joined, legs), re.search(r"NCOLOR=(\d{1,9})", joined)
    if (
        len(helicities) * (len(routines[main].body) + int(colours[1] if colours else 1) ** 2)
        > MOST_TERMS
    ):
        raise InputError(f"its helicities, diagrams and colours give over {MOST_TERMS} terms")
    given = flavours, helicities, int(denominator[1]), main, routines, list(own), variables
    return Subprocess(path.parent.name, *given)


def matrix_files(folder: Path) -> list[Path]:
    if not (folder / "SubProcesses").is_dir():
        raise InputError(f'{folder} is not a folder that MadGraph\'s "output standalone" wrote')
    found = sorted(each / "matrix.f" for each in folder.glob("SubProcesses/P*") if each.is_dir())
    if not any(path.exists() for path in found):
        raise InputError(
            f"{folder} has no SubProcesses/P*/matrix.f. Generate a tree-level process, and use "
            '"output standalone"'
        )
    if len(found) > MOST_SUBPROCESSES:
        raise InputError(f"{folder} has over the limit of {MOST_SUBPROCESSES} subprocesses")
    return found


def read_subprocesses(folder: Path, matrices: list[Path], model: Model) -> list[Subprocess]:
    files = sorted(path for path in folder.glob("Source/DHELAS/*.f") if path.name[0].isupper())
    if len(files) > _MOST_VERTEX_FILES:
        raise InputError(f"{folder} has over the limit of {_MOST_VERTEX_FILES} vertex routines")
    vertices = {k: v for path in files for k, v in sources(statements(text_of(path))).items()}
    found = []
    for path in matrices:
        try:
            found.append(_subprocess(path, model, vertices))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except RecursionError:
            raise InputError(f"{path}: its statements are nested too deeply") from None
    return found
