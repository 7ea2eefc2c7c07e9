"""The likelihood as an ordinary function, for any minimiser."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxme.errors import InputError
from jaxme.inference.constraints import Constraints
from jaxme.inference.space import Space, interpolate, node_weights


class Likelihood:
    """-ln L as a pure function of the named parameters. Get one from ``jaxme.likelihood``.

        -ln L(x) = -sum over events of w ln (sum of f_j P_j(x)) + sum of ((x - mean) / width)^2 / 2

    The fractions f are at their best for each x, the weights w sum to the effective number of
    events, and a constant is dropped. It holds no events, only ln L at its nodes, so it is small,
    quick and can be pickled. Its errors are the likelihood's own, not the fit's sandwich.

    Call it with the free parameters by keyword, in the order of ``names``, as one array, or as one
    dict. JAX arrays are computed on by JAX, and plain numbers by NumPy in double precision.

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

    def __init__(
        self,
        space: Space,
        values: np.ndarray,
        constraints: Constraints,
        start: np.ndarray,
        warnings: tuple[str, ...],
    ) -> None:
        self._space = space
        self._values = values - interpolate(space, values, start[None])
        self._bounds = constraints.bounds(space.names, space.ranges)
        free = np.flatnonzero(self._bounds.low < self._bounds.high)
        self.names = tuple(space.names[i] for i in free)
        self.start = {space.names[i]: float(start[i]) for i in free}
        self.limits = {space.names[i]: tuple(space.ranges[i].tolist()) for i in free}
        self.warnings = warnings
        self._parameters = self.limits  # where iminuit looks for names and limits

    def __repr__(self) -> str:
        return f"<Likelihood of {', '.join(self.names)}>"

    def __call__(self, *values: Any, **named: ArrayLike) -> Any:
        given = self._by_name(values, named)
        xp = jnp if any(isinstance(value, jax.Array) for value in given.values()) else np
        ends = zip(self._space.names, self._bounds.low.tolist(), strict=True)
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
