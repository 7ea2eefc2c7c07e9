"""RANLUX (Luscher 1994), with the seeding and luxury levels of James (1994).

The recurrence x[n] = x[n-10] - x[n-24] - borrow, in base b = 2^24, writes out the b-adic digits of
a fraction -state / (b^24 - b^10 + 1). Dropping p digits multiplies the state by b^-p modulo that
denominator, so one product of long integers replaces the p subtractions.
"""

import numpy as np

LUXURY = (24, 48, 97, 223, 389)
DEFAULT_SEED = 314159265
_BASE = 2**24
_WORD = _BASE**24
_MODULUS = _WORD - _BASE**10 + 1
_DIGITS = -pow(_MODULUS, -1, _WORD) % _WORD
_SEED_MULTIPLIER, _SEED_MODULUS = 40014, 2147483563


class Ranlux:
    """A stream of 24-bit integers. Seed 0 stands for James's default."""

    def __init__(self, seed: int = 0, luxury: int = 3) -> None:
        seed, history = seed % _SEED_MODULUS or DEFAULT_SEED, 0
        for _ in range(24):
            seed = seed * _SEED_MULTIPLIER % _SEED_MODULUS
            history = history * _BASE + seed % _BASE
        self._state = history - history // _BASE**14
        self._jump = pow(_BASE, -LUXURY[luxury], _MODULUS)
        self._spare = b""

    def draw(self, size: int) -> np.ndarray:
        """The next ``size`` integers."""
        parts = [self._spare]
        for _ in range(-((len(self._spare) // 3 - size) // 24)):
            parts.append((self._state * _DIGITS & _WORD - 1).to_bytes(72, "little"))
            self._state = self._state * self._jump % _MODULUS
        data = b"".join(parts)
        self._spare = data[3 * size :]
        low, middle, high = np.frombuffer(data, np.uint8, 3 * size).reshape(-1, 3).T.astype("u4")
        return low | middle << 8 | high << 16
