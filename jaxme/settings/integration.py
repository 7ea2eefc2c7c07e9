"""Settings of the (m_t, k) grid and of the numerical integration."""

from dataclasses import dataclass

from jaxme.checks import one_of, require, within

MAX_AXIS_POINTS = 201
METHODS = ("fast", "paper-random", "paper-sobol", "paper-factored")
DEFAULT_PRECISION = 0.03
#: Of the masses, and of the scales
LIMITS = ((100, 500), (0.5, 2))
#: Of a thinned grid, in GeV and in k. They move a fit by 0.002 GeV; twice this step in k, by 0.02.
#: Weight files store ratios on that grid, so these must not change.
_LONGEST_STEPS = (3.0, 0.02)
_LEAST_STEPS = 5


def _axis(key: str, axis: tuple[float, ...], low: float, high: float) -> tuple[float, ...]:
    require(len(axis) == 3, key, axis, "[first, last, step]")
    first, last, step = axis
    fine = low <= first <= last <= high and step > 0
    require(fine, key, axis, f"[first, last, step], rising within {low:g} to {high:g}")
    steps = (last - first) / step
    require(steps < MAX_AXIS_POINTS - 0.5, key, axis, f"at most {MAX_AXIS_POINTS} points")
    require(abs(steps - round(steps)) < 1e-6, key, axis, "a whole number of steps")
    return tuple(round(first + i * step, 10) for i in range(round(steps) + 1))


@dataclass(frozen=True)
class Grid:
    """The hypotheses, each axis as (first, last, step)."""

    mt: tuple[float, ...] = (160.0, 184.0, 1.0)
    kjes: tuple[float, ...] = (0.9, 1.1, 0.01)

    def __post_init__(self) -> None:
        _ = self.mt_values, self.kjes_values

    @property
    def mt_values(self) -> tuple[float, ...]:
        return _axis("grid.mt", self.mt, *LIMITS[0])

    @property
    def kjes_values(self) -> tuple[float, ...]:
        return _axis("grid.kjes", self.kjes, *LIMITS[1])

    def widened(self, in_k: bool) -> "Grid":
        """Twice as wide about the same centre, with as many values."""

        def wider(first: float, last: float, step: float) -> tuple[float, ...]:
            half = (last - first) / 2
            return round(first - half, 9), round(last + half, 9), 2 * step

        return Grid(wider(*self.mt), wider(*self.kjes) if in_k else self.kjes)

    def thinned(self) -> "Grid":
        """Every n-th value of each axis, with both ends."""

        def thinner(axis: tuple[float, ...], longest: float) -> tuple[float, ...]:
            first, last, step = axis
            steps = round((last - first) / step)
            allowed = range(1, min(steps // _LEAST_STEPS, int(longest / step + 1e-9)) + 1)
            stride = max((n for n in allowed if steps % n == 0), default=1)
            return first, last, round(stride * step, 12)

        return Grid(*map(thinner, (self.mt, self.kjes), _LONGEST_STEPS))

    def places_of(self, thinned: "Grid") -> tuple[slice, slice]:
        """Which masses and which scales that has."""
        strides = round(thinned.mt[2] / self.mt[2]), round(thinned.kjes[2] / self.kjes[2])
        return slice(None, None, strides[0]), slice(None, None, strides[1])


@dataclass(frozen=True)
class Integration:
    """How hard, and by which algorithm, each event is integrated."""

    method: str = "fast"
    precision: float = DEFAULT_PRECISION
    seed: int = 0
    dtype: str = "float32"
    max_points: int = 2**24
    effort: str = "auto"
    proposals: str = "auto"
    shower_parameters: bool = True

    def __post_init__(self) -> None:
        one_of(self, "integration", "method", METHODS)
        one_of(self, "integration", "effort", ("auto", "precision"))
        one_of(self, "integration", "proposals", ("auto", "learned", "adaptive"))
        one_of(self, "integration", "dtype", ("float32", "float64"))
        within(self, "integration", 1e-4, 0.5, "precision")
        within(self, "integration", 0, 2**32 - 1, "seed")
        within(self, "integration", 2**10, 2**28, "max_points")
        power = self.max_points & (self.max_points - 1) == 0
        require(power, "integration.max_points", self.max_points, "a power of two")

    @property
    def by_influence(self) -> bool:
        """Whether each event's effort follows its influence on a fit, and not ``precision``."""
        untouched = self.precision == DEFAULT_PRECISION
        return self.effort == "auto" and self.method == "fast" and untouched
