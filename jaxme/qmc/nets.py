"""Digital sequences in base 2. Sobol's and Niederreiter's differ only in their direction numbers.

Direction numbers have shape (dimension, 32). Point i is the XOR of those that the bits of i's
Gray code pick, as a 32-bit fraction.
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from itertools import count, islice

import numpy as np

BITS = 32


@lru_cache(maxsize=32)
def sobol_directions(dimension: int) -> np.ndarray:
    """The numbers of Joe and Kuo (2008)."""
    from scipy.stats import qmc  # It takes a second or two to import, and a fit never needs it.

    # SciPy has no public access to them; a test holds these to its points.
    return np.asarray(qmc.Sobol(dimension, scramble=False, bits=BITS)._sv, np.uint32)


@lru_cache(maxsize=32)
def niederreiter_directions(dimension: int) -> np.ndarray:
    """The construction of Bratley, Fox and Niederreiter (1992), one polynomial per dimension."""
    return np.array([_niederreiter_row(p) for p in islice(_irreducibles(), dimension)], np.uint32)


def _irreducibles() -> Iterator[int]:
    """Irreducible polynomials over GF(2) in rising order. Bit k is the coefficient of x^k."""
    for candidate in count(2):
        divisors = range(2, 2 << (candidate.bit_length() - 1) // 2)
        if all(_remainder(candidate, divisor) for divisor in divisors):
            yield candidate


def _remainder(value: int, divisor: int) -> int:
    while (shift := value.bit_length() - divisor.bit_length()) >= 0:
        value ^= divisor << shift
    return value


def _product(a: int, b: int) -> int:
    result = 0
    for bit in range(b.bit_length()):
        result ^= (a << bit) * (b >> bit & 1)
    return result


@cache
def _niederreiter_row(polynomial: int) -> tuple[int, ...]:
    """Each power of the polynomial drives a shift register, whose windows give output digits."""
    degree, power, register = polynomial.bit_length() - 1, 1, 0
    digits = []
    for digit in range(BITS):
        if digit % degree == 0:
            power = _product(power, polynomial)
            order = power.bit_length() - 1
            register = (1 << order) - (1 << order - degree)
            for position in range(order, BITS + degree):
                register |= ((register >> position - order & power).bit_count() & 1) << position
        digits.append(register >> digit % degree)
    return tuple(
        sum((window >> bit & 1) << BITS - 1 - digit for digit, window in enumerate(digits))
        for bit in range(BITS)
    )


def scrambled(directions: np.ndarray, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A random triangular mix of the digits and a random digital shift (Matousek 1998).

    Both are independent between dimensions. Nets stay nets, and every point becomes uniform.
    """
    noise = np.random.default_rng(seed).integers(0, 2**BITS, (len(directions), BITS + 1), np.uint32)
    mixed = np.zeros_like(directions)
    for bit in range(BITS):
        column = noise[:, [bit]] & np.uint32(2**bit - 1) | np.uint32(2**bit)
        mixed ^= (directions >> bit & 1) * column
    return mixed, noise[:, BITS]


def net_blocks(directions: np.ndarray, shift: np.ndarray, size: int) -> Iterator[np.ndarray]:
    """Consecutive blocks of shape (dimension, size), for a size that is a power of two."""
    first = shift[:, None]
    for bit in range(size.bit_length() - 1):
        first = np.hstack([first, first[:, ::-1] ^ directions[:, [bit]]])
    for start in range(0, 2**BITS, size):
        picked = [bit for bit in range(BITS) if (start ^ start >> 1) >> bit & 1]
        yield first ^ np.bitwise_xor.reduce(directions[:, picked], axis=1, keepdims=True)
