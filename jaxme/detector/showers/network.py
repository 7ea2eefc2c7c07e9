"""A network of one hidden layer. Each row of a layer is a unit's bias and then its weights."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxme.qmc.fusion import pin
from jaxme.settings.showers import Network


def rectifier(x: Any, xp: Any = jnp) -> Any:
    """A smooth max(x, 0), so that the result can be interpolated in m_t and k."""
    return (x + xp.sqrt(x**2 + 1)) / 2


def network_outputs(network: Network, inputs: list[Any], xp: Any = jnp) -> list[Any]:
    """One array for each output. The inputs broadcast, and ``xp`` is NumPy on the host.

    There is no matrix product, whose rounding could depend on the other events of a batch.
    """
    keep = pin if xp is jnp else lambda values: values
    dtype = inputs[0].dtype
    hidden, output = np.array(network.hidden, dtype), np.array(network.output, dtype)
    inputs = keep(inputs)
    total = hidden[:, 0]
    # The inputs with the fewest entries come first, so that their sum is shared.
    for size in sorted({each.size for each in inputs}):
        for i, each in enumerate(inputs):
            if each.size == size:
                total = total + each[..., None] * hidden[:, 1 + i]
        total = keep(total)
    units = keep(rectifier(total, xp))
    return [row[0] + (units * row[1:]).sum(axis=-1) for row in output]
