"""Proposals that a network gives, so that nothing has to adapt.

The variables are drawn in turn, each from a mixture that depends on the slot and on those before
it:

    q(x) = product over i of q_i(x_i | slot, x_1 ... x_(i-1)).

A large network reads the slot once. It gives the biases b and gains g of a small one, which runs
for every point, and the offsets c_i of its outputs:

    the numbers of q_i = c_i + V_i (g max(0, b + sum over j < i of W_j signs(x_j))).

``engine.mixtures`` turns those numbers into a density. It is positive everywhere and known exactly,
so the network's quality changes an integral's noise, and not its mean.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.engine import mixtures
from jaxme.engine.problem import Network, Points, Variable
from jaxme.qmc.fusion import pin

_SLOT_UNITS, _SLOT_LAYERS, _POINT_UNITS = 160, 3, 24
#: A variable on the line is measured in this many of its bandwidths.
_UNIT = 1.3


class Context(NamedTuple):
    """What the large network says, with one row per slot."""

    bias: Array  # (units,)
    gain: Array
    offsets: Array  # (variables, mixtures.NUMBERS)


def new_network(features: np.ndarray, variables: int, rng: np.random.Generator) -> Network:
    """One that knows nothing yet. ``features`` are typical ones, as (slots, features)."""
    outputs = 2 * _POINT_UNITS + variables * mixtures.NUMBERS
    sizes = [features.shape[1], *[_SLOT_UNITS] * _SLOT_LAYERS, outputs]
    network = {"mean": features.mean(axis=0), "spread": np.maximum(features.std(axis=0), 0.4)}
    for i in range(_SLOT_LAYERS + 1):
        size = (0.05 if i == _SLOT_LAYERS else 1) / np.sqrt(sizes[i])
        network[f"weights_{i}"] = rng.normal(scale=size, size=sizes[i : i + 2])
        network[f"biases_{i}"] = np.zeros(sizes[i + 1])
    network["inward"] = rng.normal(scale=0.5, size=(variables, 2, _POINT_UNITS))
    network["outward"] = rng.normal(scale=0.02, size=(variables, mixtures.NUMBERS, _POINT_UNITS))
    return {name: array.astype(np.float32) for name, array in network.items()}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flow:
    """A network with its variables. Their rows are in the order of the drawing."""

    network: Network
    low: Array
    high: Array
    unit: Array
    #: Each row's place among the problem's variables. The last ``angles`` of them are periodic.
    order: tuple[int, ...] = field(metadata={"static": True})
    angles: int = field(metadata={"static": True})

    block: ClassVar[int] = 64

    def read(self, features: Array) -> Context:
        """From (slots, features)."""
        net = self.network
        units: Any = 0
        inputs = jnp.clip((features - net["mean"][None]) / net["spread"][None], -8, 8)
        for i in range(_SLOT_LAYERS):
            units = units + jax.nn.silu(inputs @ net[f"weights_{i}"] + net[f"biases_{i}"][None])
            inputs = units = pin(units)
        outputs = inputs @ net[f"weights_{_SLOT_LAYERS}"] + net[f"biases_{_SLOT_LAYERS}"][None]
        bias, gain, offsets = jnp.split(outputs, [_POINT_UNITS, 2 * _POINT_UNITS], axis=1)
        return Context(bias, 1 + gain, offsets.reshape(len(outputs), -1, mixtures.NUMBERS))

    def broadened(self, context: Context) -> Context:
        """For training, which can only learn a peak that some point has found."""
        on_line = np.arange(len(self.order)) < len(self.order) - self.angles
        more = np.outer(on_line, mixtures.BROADER).astype(context.offsets.dtype)
        return context._replace(offsets=context.offsets + more[None])

    def _in_turn(
        self, context: Context, given: Array, step_fn: Callable[..., Any]
    ) -> tuple[Array, Array]:
        """Each variable's z and its density. All three arrays are (variables, slots, points).

        ``step_fn(the kind of mixture, its numbers, given)`` gives them for one variable.
        """
        gain = pin(context.gain.T)[..., None]
        offsets = context.offsets.transpose(1, 2, 0)[..., None]
        rows = self.network["inward"], self.network["outward"], offsets, given
        state = jnp.broadcast_to(context.bias.T[..., None], (_POINT_UNITS, *given.shape[1:]))
        lines, found = len(given) - self.angles, []
        for kind, part in ((mixtures.Line, slice(lines)), (mixtures.Circle, slice(lines, None))):

            def step(state: Array, row: Any, kind: Any = kind) -> tuple[Array, Any]:
                inward, outward, offset, own = row
                units = pin(jnp.maximum(state, 0) * gain)
                numbers = pin(jnp.tensordot(outward, units, 1))
                z, density, signs = step_fn(kind(numbers + offset), own)
                inward = inward[..., None, None]
                return state + inward[0] * signs[0][None] + inward[1] * signs[1][None], (z, density)

            state, each = jax.lax.scan(step, state, [array[part] for array in rows])
            found.append(each)
        z, density = map(jnp.concatenate, zip(*found, strict=True))
        return z, density

    def draw(self, context: Context, u: Array) -> Points:
        """The points for uniform numbers of shape (slots, variables, points).

        An angle is 2 pi z. A variable from 0 to 1 is sigmoid(z). Any other is its unit times z, and
        a point beyond its range has no volume.
        """
        u = pin(u.swapaxes(0, 1)[np.array(self.order)])
        z, density = pin(self._in_turn(context, u, lambda mixture, u: mixture.draw(u)))
        low, high, unit = (each[:, None, None] for each in (self.low, self.high, self.unit))
        share = pin(jax.nn.sigmoid(z))
        periodic = (np.arange(len(z)) >= len(z) - self.angles)[:, None, None]
        bounded = (low == 0) & (high == 1)
        x = jnp.where(periodic, low + (high - low) * z, jnp.where(bounded, share, unit * z))
        slope = jnp.where(periodic, high - low, jnp.where(bounded, share * (1 - share), unit))
        factors = pin(jnp.where((x >= low) & (x <= high), slope / density, 0))
        volume = factors[0]
        for factor in factors[1:]:
            volume *= factor
        values = pin(jnp.clip(x, low, high))[np.argsort(self.order)]
        return Points(pin(values.swapaxes(0, 1)), pin(volume), z.swapaxes(0, 1))

    def log_density(self, context: Context, scores: Array) -> Array:
        """ln q of points that were drawn, as (slots, points), but for a fixed Jacobian."""
        _, density = self._in_turn(context, scores.swapaxes(0, 1), lambda each, z: each.at(z))
        return jnp.log(density).sum(axis=0)


def make_flow(network: Network, variables: Sequence[Variable], dtype: str) -> Flow:
    """The least important variables are drawn first, and the angles last."""
    order = sorted(range(len(variables)), key=lambda i: (variables[i].periodic, -i))
    low, high, bandwidth, periodic = np.array([variables[i][1:] for i in order], dtype).T
    arrays = {name: array.astype(dtype) for name, array in network.items()}
    return Flow(arrays, low, high, _UNIT * bandwidth, tuple(order), int(periodic.sum()))
