"""The likelihood as an ordinary function, for any minimiser."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxme.errors import InputError
from jaxme.inference.constraints import Bounds
from jaxme.inference.space import Space, node_weights


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False)
class Likelihood:
    """-ln L as a pure function of the named parameters. Get one from ``jaxme.likelihood``.

        -ln L(x) = -sum over events of w ln (sum of f_j P_j(x)) + sum of ((x - mean) / width)^2 / 2

    The fractions f are at their best for each x, the weights w sum to the effective number of
    events, and a constant is dropped. It holds no events, only ln L at its nodes, so it is small,
    quick and can be pickled. Its errors are the likelihood's own, not the fit's sandwich.

    Call it with the free parameters by keyword, in the order of ``names``, as one array, or as one
    dict. JAX arrays are computed on by JAX, and plain numbers by NumPy in double precision.

    It is a pytree. Stack those of pseudo-experiments with ``jax.tree.map``, and ``jax.vmap`` runs
    over them. Its warnings are not passed on by that.

    Attributes:
        names: The free parameters.
        start: A dict of their values in the fit, to start a minimiser from.
        limits: A dict of their ranges, outside which it is only an extrapolation.
        warnings: Those of the fit.

    >>> nll = jaxme.likelihood("weights.parquet")
    >>> nll
    <Likelihood of mt, kjes>
    >>> bool(nll(mt=172.5, kjes=1.0) == nll([172.5, 1.0]))
    True
    >>> sorted(jax.grad(nll)({"mt": 172.5, "kjes": 1.0}))
    ['kjes', 'mt']
    """

    #: For iminuit: the rise of the function at one standard deviation.
    errordef = 0.5

    _space: Space
    _values: Any  # ln L at the nodes, less that at ``start``
    _bounds: Bounds
    _start: Any  # also of what is fixed
    names: tuple[str, ...]
    warnings: tuple[str, ...] = ()

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[str, ...]]:
        return (self._space, self._values, self._bounds, self._start), self.names

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], arrays: tuple[Any, ...]) -> "Likelihood":
        space, values, bounds, start = arrays
        return cls(space, values, bounds, start, names)

    @property
    def start(self) -> dict[str, Any]:
        values = {name: self._start[..., self._space.names.index(name)] for name in self.names}
        return {name: x.tolist() if isinstance(x, np.ndarray) else x for name, x in values.items()}

    @property
    def limits(self) -> dict[str, tuple[float, float]]:
        ranges = dict(zip(self._space.names, self._space.ranges.tolist(), strict=True))
        return {name: tuple(ranges[name]) for name in self.names}

    _parameters = limits  # where iminuit looks for names and limits

    def __repr__(self) -> str:
        return f"<Likelihood of {', '.join(self.names)}>"

    def __call__(self, *values: Any, **named: ArrayLike) -> Any:
        given = self._by_name(values, named)
        arrays = (self._values, *given.values())
        xp = jnp if any(isinstance(each, jax.Array) for each in arrays) else np
        ends = zip(self._space.names, self._bounds.low, strict=True)
        x = xp.stack([xp.asarray(given.get(name, fixed), float) for name, fixed in ends])
        log_likelihood = (node_weights(self._space, x, xp) * self._values).sum()
        return -log_likelihood - sum(self._bounds.log_prior(i, x[i]) for i in range(len(x)))

    def _by_name(self, values: tuple[Any, ...], named: Mapping[str, Any]) -> dict[str, Any]:
        if len(values) == 1 and isinstance(values[0], Mapping):
            return self._by_name((), {**values[0], **named})
        if len(values) == 1 and (isinstance(values[0], list | tuple) or np.ndim(values[0]) == 1):
            values = tuple(values[0])
        given = dict(zip(self.names, values, strict=False)) | dict(named)
        complete = given.keys() == set(self.names) and len(values) + len(named) == len(given)
        if not complete or any(np.ndim(v) or isinstance(v, str | None) for v in given.values()):
            raise InputError(
                f"the likelihood takes one number for each of {', '.join(self.names)}. For many "
                "points use jax.vmap, and to hold one fixed, jaxme.likelihood(..., fixed=...)"
            )
        return given
