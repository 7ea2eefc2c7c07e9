"""Common inverse CDFs. Any differentiable, monotonic JAX function of u in (0, 1) serves too."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from jaxme.checks import require


@dataclass(frozen=True)
class Uniform:
    """Flat between ``low`` and ``high``."""

    low: float
    high: float

    def __post_init__(self) -> None:
        require(0 < self.high - self.low < math.inf, "high", self.high, "finite and above low")

    def __call__(self, u: Array) -> Array:
        return float(self.low) + float(self.high - self.low) * u


@dataclass(frozen=True)
class Normal:
    """A Gaussian on the whole line, for integrands that fall at least as fast."""

    mean: float = 0.0
    width: float = 1.0

    def __post_init__(self) -> None:
        require(self.width > 0, "width", self.width, "positive")

    def __call__(self, u: Array) -> Array:
        return float(self.mean) + float(self.width) * ndtri(u)


@dataclass(frozen=True)
class Cauchy:
    """A Breit-Wigner peak of half width ``width``, between ``low`` and ``high``."""

    centre: float = 0.0
    width: float = 1.0
    low: float = -math.inf
    high: float = math.inf

    def __post_init__(self) -> None:
        require(self.width > 0, "width", self.width, "positive")
        require(self.high > self.low, "high", self.high, "above low")

    def __call__(self, u: Array) -> Array:
        first, last = (math.atan((x - self.centre) / self.width) for x in (self.low, self.high))
        angle = (first + last) / 2 + (last - first) * (u - 0.5)
        return float(self.centre) + float(self.width) * jnp.tan(angle)
