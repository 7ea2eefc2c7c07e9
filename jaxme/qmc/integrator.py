"""Integrate any JAX function, a compiled block of points at a time."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.checks import require
from jaxme.qmc import sequences
from jaxme.qmc.estimates import Integral, Moments
from jaxme.qmc.sequences import require_power_of_two, require_whole

InverseCdf = Callable[[Array], Array]
BLOCK = 2**14  # points per compiled call, all replicas together


def integrate(
    fn: Callable[..., Any],
    dimension: int,
    *,
    points: int = 2**16,
    precision: float | None = None,
    max_points: int = 2**24,
    inverse_cdfs: InverseCdf | Sequence[InverseCdf] | None = None,
    args: tuple[Any, ...] = (),
    sequence: str = "sobol",
    scramble: bool = True,
    seed: int = 0,
    replicas: int = 4,
) -> Integral:
    """The integral of ``fn(x, *args)``, where x has shape (dimension,) and the output any shape.

    The domain is the unit cube, or the image of ``inverse_cdfs``: one function for all variables
    or one for each, whose derivatives give the Jacobian. The ``points``, a power of two, are
    shared among ``replicas`` cut from one sequence of ``replicas * dimension`` dimensions
    (Warnock). With a relative ``precision`` they double until every component reaches it, up to
    ``max_points``. New ``args`` or seeds compile nothing anew.

    >>> result = integrate(lambda x: jnp.prod(2 * x), 3)
    >>> bool(abs(result.value - 1) < 1e-4)
    True
    """
    require_power_of_two("replicas", replicas)
    require_power_of_two("points", points, max(2, replicas))
    sizes = [points]
    if precision is not None:
        require(0 < precision < 1, "precision", precision, "between 0 and 1")
        require(replicas > 1, "replicas", replicas, "at least 2 when a precision is asked for")
        require_power_of_two("points", points, 4 * replicas)
        require_power_of_two("max_points", max_points, points)
        sizes = [2**n for n in range(int(points).bit_length() - 2, int(max_points).bit_length())]
    results = convergence(
        fn,
        dimension,
        sizes,
        inverse_cdfs=inverse_cdfs,
        args=args,
        sequence=sequence,
        scramble=scramble,
        seed=seed,
        replicas=replicas,
    )
    if precision is None:
        return next(results)
    for before, result in pairwise(results):
        # Stopping at the first small epsilon_K would favour those that are small by chance.
        error = np.maximum(result.error, before.error / 2)
        reached = np.all(error <= precision * np.abs(result.value)) and np.any(result.value)
        if reached or result.status != "ok":
            return result
    return replace(result, status="point limit")


def convergence(
    fn: Callable[..., Any],
    dimension: int,
    sizes: Sequence[int],
    *,
    inverse_cdfs: InverseCdf | Sequence[InverseCdf] | None = None,
    args: tuple[Any, ...] = (),
    sequence: str = "sobol",
    scramble: bool = True,
    seed: int = 0,
    replicas: int = 4,
) -> Iterator[Integral]:
    """The integral after each of the rising ``sizes``, in one pass and only as far as asked.

    Sizes are any multiples of ``replicas``. The other arguments are those of ``integrate``.
    """
    require_whole("replicas", replicas, 1, sequences.MAX_DIMENSION)
    require_whole("dimension", dimension, 1, sequences.MAX_DIMENSION // replicas)
    for size in sizes:
        require_whole("sizes", size, 2, sequences.MAX_POINTS)
    fine = len(sizes) > 0 and all(a < b and b % replicas == 0 for a, b in pairwise([0, *sizes]))
    require(fine, "sizes", sizes, f"rising multiples of {replicas}")
    counts = [int(size) // replicas for size in sizes]
    block = min(BLOCK >> (int(replicas) - 1).bit_length(), 1 << (counts[-1] - 1).bit_length())
    group = math.gcd(block, *counts)
    stream = sequences.blocks(sequence, replicas * dimension, block, scramble=scramble, seed=seed)
    maps = _one_per_variable(inverse_cdfs, dimension)
    kernel_fn = partial(_block_moments, _hashable(fn), maps, group)
    parts = (kernel_fn(bits.reshape(replicas, dimension, block), args) for bits in stream)
    return _accumulate(parts, group, counts)


def _hashable(fn: Callable[..., Any]) -> Callable[..., Any]:
    return fn if isinstance(fn, Hashable) else partial(fn)


def _one_per_variable(inverse_cdfs: Any, dimension: int) -> tuple[InverseCdf, ...]:
    if inverse_cdfs is None:
        return ()
    maps = [inverse_cdfs] * dimension if callable(inverse_cdfs) else list(inverse_cdfs)
    require(len(maps) == dimension, "len(inverse_cdfs)", len(maps), f"{dimension}, the dimension")
    return tuple(map(_hashable, maps))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _block_moments(
    fn: Callable[..., Any], maps: tuple[InverseCdf, ...], group: int, bits: Array, args: Any
) -> tuple[Array, Array, Array]:
    """A scale, and in its units the mean and squared deviations of each group of points."""

    def weighted(u: Array) -> Array:
        if not maps:
            return jnp.asarray(fn(u, *args)) * jnp.ones((), u.dtype)
        pairs = [
            jax.jvp(map_fn, (v,), (jnp.ones_like(v),)) for map_fn, v in zip(maps, u, strict=True)
        ]
        x, slopes = zip(*pairs, strict=True)
        return jnp.asarray(fn(jnp.stack(x), *args)) * jnp.abs(math.prod(slopes))

    values = jax.vmap(jax.vmap(weighted, -1, -1))(sequences.to_unit(bits, jnp.result_type(float)))
    values = values.reshape(*values.shape[:-1], -1, group)
    # Squares of the values themselves would leave the range of float32 beyond 1e19 or 1e-19.
    scale = jnp.abs(values).max(axis=-1, keepdims=True)
    values = values / jnp.where(scale > 0, scale, 1)
    mean = values.mean(axis=-1, keepdims=True)
    return scale[..., 0], mean[..., 0], (jnp.abs(values - mean) ** 2).sum(axis=-1)


def _accumulate(parts: Iterator[Any], group: int, counts: list[int]) -> Iterator[Integral]:
    total, wanted = None, set(counts)
    for part in parts:
        scale, mean, squares = (np.moveaxis(np.asarray(x), -1, 0) for x in part)
        scale = scale.astype(np.float64)
        for pair in zip(scale * mean, scale**2 * squares, strict=True):
            total = Moments(group, *pair) if total is None else total + Moments(group, *pair)
            if total.count in wanted:
                yield total.integral()
            if total.count == counts[-1]:
                return
