"""Control over XLA's fusion on the CPU.

XLA recomputes a cheap expression in every loop that reads it, and one table look-up stops a whole
loop from being vectorised. Left alone, the top-pair integrand runs over ten times slower for it.
``pin`` stores a value instead.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")


def pin(values: T) -> T:
    """The same arrays, computed once. It takes effect under ``compiler_options``."""
    return jax.lax.optimization_barrier(values)


def compiler_options(platform: str) -> dict[str, Any]:
    """Options for ``jax.jit``: on a CPU, keep the pins through fusion and use wide vectors."""
    if platform != "cpu":
        return {}
    return {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}


def look_up(table: Any, index: Array, *offsets: int) -> tuple[Array, ...]:
    """``table[index + offset]`` for each offset, in loops of their own. It checks no range."""
    table, index = jnp.asarray(table), pin(index)
    length = len(table) - max(offsets)
    parts = (table[offset : offset + length].at[index] for offset in offsets)
    return pin(tuple(p.get(mode="promise_in_bounds", wrap_negative_indices=False) for p in parts))
