"""The squared matrix elements in a MadGraph folder, as a JAX function."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from os import PathLike
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxme.checks import require, require_number, require_type
from jaxme.errors import InputError
from jaxme.io.madgraph.folder import Subprocess, matrix_files, read_subprocesses
from jaxme.io.madgraph.model import Model, card_value, parameter_name, read_model, values_of
from jaxme.io.madgraph.processes import Folder
from jaxme.io.madgraph.recording import Recorded, record, square_of

_LISTED = 4


def _square(model: Model, recorded: Recorded, momenta: Any, parameters: Any) -> jax.Array:
    variables = values_of(model, recorded.variables, parameters)
    return square_of(recorded, jnp.moveaxis(momenta, 0, -1), variables)


class MatrixElements:
    """See ``from_madgraph``.

    Attributes:
        path: The folder's.
        parameters: The card's, by name.
        processes: The ``pdg`` of each that it has.
    """

    def __init__(
        self, path: Path, model: Model, subprocesses: list[Subprocess], given: dict[str, float]
    ) -> None:
        self.path, self._model, self._given, self._all = path, model, given, subprocesses
        self.parameters = {
            n: given[n] if n in given else card_value(model, n) for n in model.variables
        }
        self._subprocesses: dict[tuple[int, ...], list[Subprocess]] = {}
        for each in subprocesses:
            for pdg in dict.fromkeys(flavours.pdg for flavours in each.flavours):
                self._subprocesses.setdefault(pdg, []).append(each)
        self.processes = list(self._subprocesses)
        self._square_fns: dict[Any, Callable[..., jax.Array]] = {}

    def __repr__(self) -> str:
        return f"<MatrixElements of {len(self.processes)} process(es)>"

    @cached_property
    def for_reactions(self) -> Folder:
        """As a ``Reaction`` reads it. That is not a stable interface."""
        return Folder(self._model, self._all, self.parameters, self._given)

    def _subprocess(self, pdg: Sequence[int]) -> Subprocess:
        found = self._subprocesses.get(tuple(np.ravel(pdg).tolist()), [])
        if not found:
            some = ", ".join(str(list(each)) for each in self.processes[:_LISTED])
            rest = ", and the others in .processes" * (len(self.processes) > _LISTED)
            raise InputError(f"the folder has no process {pdg}. It has {some}{rest}")
        if len(found) > 1:
            names = " and ".join(each.name for each in found)
            raise InputError(f"{pdg} is in {names}. Give each a folder of its own")
        return found[0]

    def _named(self, parameters: Mapping[str, ArrayLike] | None) -> dict[str, Any]:
        require_type("parameters", parameters, Mapping | None, "a dict of values by name")
        found: dict[str, Any] = dict(self.parameters)
        for given, value in (parameters or {}).items():
            name = parameter_name(self._model, given)
            is_number = not isinstance(value, jax.core.Tracer) and np.ndim(value) == 0
            found[name] = require_number(name, np.asarray(value).item()) if is_number else value
        return found

    def __call__(
        self,
        pdg: Sequence[int],
        momenta: ArrayLike,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Any:
        subprocess, values = self._subprocess(pdg), self._named(parameters)
        shape, legs = np.shape(momenta), len(subprocess.helicities[0])
        require(shape[1:] == (legs, 4), "the shape of momenta", shape, f"(points, {legs}, 4)")
        for name, value in values.items():
            own = np.shape(value)
            require(own in ((), shape[:1]), f"the shape of {name}", own, f"() or {shape[:1]}")
        is_traced = any(isinstance(x, jax.core.Tracer) for x in (momenta, *values.values()))
        if is_traced and not jax.config.values["jax_enable_x64"]:
            raise InputError(
                "a narrow resonance needs float64, so transform this function within "
                "'with jax.enable_x64(True)'"
            )
        if not shape[0]:
            return np.zeros(0)
        zeros = {
            self._model.variables[k] for k, v in values.items() if isinstance(v, float) and not v
        }
        key = subprocess.name, frozenset(zeros.intersection(subprocess.variables))
        if key not in self._square_fns:
            recorded = record(subprocess, self._model, zeros)
            self._square_fns[key] = jax.jit(partial(_square, self._model, recorded))
        with jax.enable_x64(True):
            arrays = {name: jnp.asarray(value, float) for name, value in values.items()}
            found = self._square_fns[key](jnp.asarray(momenta, float), arrays)
        return found if isinstance(found, jax.core.Tracer) else np.asarray(found)


def from_madgraph(
    folder: str | PathLike[str], card: Mapping[str, float] | None = None
) -> MatrixElements:
    """The tree-level |M|^2 of what MadGraph's "output standalone" wrote.

    The result is called as ``me(pdg, momenta, parameters=None)``, and gives what the Fortran's
    SMATRIX gives. docs/madgraph.md has the conventions. Nothing in the folder is run.

    Args:
        folder: It needs neither MadGraph nor a compiler.
        card: Values in place of those in its param_card.dat, by the names in that card's comments.

    >>> me = jaxme.from_madgraph("mg/single_top", card={"MT": 172.5})
    >>> me.processes
    [(2, 5, 1, 5, -11, 12)]
    """
    require_type("folder", folder, str | PathLike, "the path of a folder")
    require_type("card", card, Mapping | None, "a dict of values by name")
    path = Path(folder).expanduser()
    matrices = matrix_files(path)
    model = read_model(path)
    given = {parameter_name(model, k): require_number(str(k), v) for k, v in (card or {}).items()}
    return MatrixElements(path, model, read_subprocesses(path, matrices, model), given)
