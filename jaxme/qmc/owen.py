"""Sobol points with nested (Owen) scrambling, made inside a compiled kernel.

Each 32-bit key gives an independent randomisation, so every event, assignment and replica has
its own points at the cost of a few integer operations. The scramble is a hash in which a bit is
changed only by the bits before it (Laine and Karras 2011; Burley 2020).
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.qmc.fusion import pin
from jaxme.qmc.nets import sobol_directions

INDEX_BITS = 30


def mix(*words: Any) -> Any:
    """Hash uint32 arrays, NumPy or JAX, and small non-negative integers into one key."""
    state: Any = np.uint32(0x9E3779B9)
    with np.errstate(over="ignore"):
        for word in words:
            state = state + (np.uint32(word) if isinstance(word, int) else word.astype(np.uint32))
            state = (state ^ (state >> 16)) * np.uint32(0x7FEB352D)
            state = (state ^ (state >> 15)) * np.uint32(0x846CA68B)
            state = state ^ (state >> 16)
    return state


def _reverse(bits: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        bits = ((bits >> shift) & np.uint32(mask)) | ((bits & np.uint32(mask)) << shift)
    return (bits >> 16) | (bits << 16)


@cache
def _directions(dimension: int) -> np.ndarray:
    """Bit-reversed direction numbers, shape (dimension, INDEX_BITS)."""
    return _reverse(sobol_directions(dimension))[:, :INDEX_BITS]


def _digits(dimension: int, size: int, block: Any) -> Any:
    """Bit-reversed points ``block * size`` to ``(block + 1) * size``, shape (dimension, size)."""
    directions, low = _directions(dimension), size.bit_length() - 1
    table = np.zeros((dimension, 1), np.uint32)
    for bit in range(low):
        table = np.concatenate([table, table ^ directions[:, bit, None]], axis=1)
    used = (jnp.asarray(block, jnp.uint32) >> np.arange(INDEX_BITS - low, dtype=np.uint32)) & 1
    return table ^ jnp.bitwise_xor.reduce(used[None] * directions[:, low:], axis=1)[:, None]


def _unit(bits: Array, dtype: Any) -> Array:
    """Cell centres, so that no point is 0 or 1 in either precision."""
    kept = 23 if np.dtype(dtype) == np.float32 else 31
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-kept


def owen_points(key: Any, block: Any, dimension: int, size: int, dtype: Any) -> Array:
    """Block number ``block`` of the sequence, once per key: (dimension, *key.shape, size).

    ``size`` is a power of two. Blocks 0 to 2^n - 1 of one key together form a net, and any
    single point is uniform in the open unit cube.
    """
    key = jnp.asarray(key, jnp.uint32)
    ones = (1,) * key.ndim
    seed = mix(key[None], np.arange(dimension, dtype=np.uint32).reshape(-1, *ones))[..., None]
    seed, bits = pin((seed, _digits(dimension, size, block).reshape(dimension, *ones, size)))
    bits = (bits ^ (bits * np.uint32(0x3D20ADEA))) + seed
    bits = bits * ((seed >> 16) | 1)
    bits = bits ^ (bits * np.uint32(0x05526C56))
    bits = bits ^ (bits * np.uint32(0x53A22864))
    return pin(_unit(_reverse(bits), dtype))


def warnock_points(
    key: Any, block: Any, dimension: int, replicas: int, size: int, dtype: Any
) -> Array:
    """Replicas cut from one sequence of ``replicas * dimension``: (dimension, replicas, size)."""
    points = owen_points(key, block, replicas * dimension, size, dtype)
    return points.reshape(replicas, dimension, size).swapaxes(0, 1)
