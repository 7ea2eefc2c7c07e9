"""Every source of points behind one interface: a stream of blocks of 32-bit fractions."""

from collections.abc import Callable, Iterator
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np

from jaxme.checks import require
from jaxme.qmc import nets
from jaxme.qmc.ranlux import Ranlux

SEQUENCES = ("sobol", "niederreiter", "random", "mersenne", "ranlux")
MAX_DIMENSION = 4096
MAX_POINTS = 2**32
_DIRECTIONS = {"sobol": nets.sobol_directions, "niederreiter": nets.niederreiter_directions}


def require_whole(name: str, value: Any, low: int, high: int) -> None:
    fine = isinstance(value, Integral) and low <= int(value) <= high
    require(fine, name, value, f"a whole number from {low} to {high}")


def require_power_of_two(name: str, value: Any, low: int = 1) -> None:
    require_whole(name, value, low, MAX_POINTS)
    require(value & (value - 1) == 0, name, value, "a power of two")


def blocks(
    sequence: str, dimension: int, size: int, *, scramble: bool, seed: int
) -> Iterator[np.ndarray]:
    """uint32 blocks of shape (dimension, size). The points do not depend on the size."""
    require(sequence in SEQUENCES, "sequence", sequence, "one of " + ", ".join(SEQUENCES))
    require_whole("dimension", dimension, 1, MAX_DIMENSION)
    require_whole("seed", seed, 0, 2**32 - 1)
    if sequence in _DIRECTIONS:
        directions, shift = _DIRECTIONS[sequence](dimension), np.zeros(dimension, np.uint32)
        if scramble:
            directions, shift = nets.scrambled(directions, seed)
        return nets.net_blocks(directions, shift, int(size))
    draw_fn = _generator(sequence, int(seed))
    return (draw_fn(size * dimension).reshape(size, dimension).T for _ in count())


def _generator(sequence: str, seed: int) -> Callable[[int], np.ndarray]:
    if sequence == "ranlux":
        ranlux = Ranlux(seed)
        return lambda size: ranlux.draw(size) << 8 | 128
    if sequence == "mersenne":
        # Only the legacy class seeds MT19937 as its authors and C++ do.
        twister = np.random.RandomState(seed)
        return lambda size: twister.randint(0, 2**32, size, np.uint32)
    generator = np.random.default_rng(seed)
    return lambda size: generator.integers(0, 2**32, size, np.uint32)


def to_unit(bits: Any, dtype: Any) -> Any:
    """The centres of the finest cells that the dtype holds, so no point is 0 or 1."""
    kept = min(np.finfo(dtype).nmant, 32)
    return ((bits >> 32 - kept).astype(dtype) + 0.5) * 2.0**-kept


def sample(
    dimension: int, points: int, *, sequence: str = "sobol", scramble: bool = True, seed: int = 0
) -> np.ndarray:
    """The first ``points`` points, a power of two, as float64 of shape (points, dimension)."""
    require_power_of_two("points", points)
    bits = next(blocks(sequence, dimension, points, scramble=scramble, seed=seed))
    return to_unit(bits, np.float64).T
