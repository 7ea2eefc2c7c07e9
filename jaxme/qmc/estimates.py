"""An integral and its two error estimates, from running moments kept in float64."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Integral:
    """A result. ``value`` and both errors have the shape of the integrand's output.

    ``error`` is epsilon_K: the standard deviation of the K ``replicas``, divided by sqrt(K).
    It follows Student's t, so with K = 4 it covers 61% of true errors. ``standard_error`` is the
    estimate for independent points, which overstates the error of Sobol and Niederreiter points.
    ``status`` is "ok", "point limit" (the precision was not reached) or "not finite".
    """

    value: np.ndarray
    error: np.ndarray
    standard_error: np.ndarray
    replicas: np.ndarray
    points: int
    status: str = "ok"


@dataclass(frozen=True)
class Moments:
    """For each replica (first axis), the mean and the sum of squared deviations from it."""

    count: int
    mean: np.ndarray
    squares: np.ndarray

    @np.errstate(invalid="ignore")
    def __add__(self, other: "Moments") -> "Moments":
        count, step = self.count + other.count, other.mean - self.mean
        between = np.abs(step) ** 2 * (self.count * other.count / count)
        mean = self.mean + step * (other.count / count)
        return Moments(count, mean, self.squares + other.squares + between)

    @np.errstate(invalid="ignore")
    def integral(self) -> Integral:
        """The estimates so far. With one replica, epsilon_K is NaN."""
        replicas, value = len(self.mean), self.mean.mean(axis=0)
        points, spread = replicas * self.count, (np.abs(self.mean - value) ** 2).sum(axis=0)
        variance = (self.squares.sum(axis=0) + self.count * spread) / (points - 1)
        return Integral(
            value=value,
            error=np.sqrt(spread / (replicas * (replicas - 1))),
            standard_error=np.sqrt(variance / points),
            replicas=self.mean,
            points=points,
            status="ok" if np.isfinite(value).all() else "not finite",
        )
