"""Fit m_t, k and the signal fraction to weights that arrive in batches."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxme.density.signal.result import OK
from jaxme.density.weights import Weights
from jaxme.errors import InputError
from jaxme.inference import likelihood
from jaxme.inference.likelihood import Terms
from jaxme.inference.projection import make_spline, posterior_mean, project, refine
from jaxme.inference.result import Result, moments
from jaxme.settings.checks import require

BatchesFn = Callable[[], Iterable[Weights]]
#: A projection above this fraction of its peak at the end of the grid draws a warning.
EDGE = 0.01
_BATCH = 1024
_KEPT_BYTES = 2**29

_derivatives, _surface = jax.jit(likelihood.derivatives), jax.jit(likelihood.surface)
_advance, _project = jax.jit(likelihood.advance), jax.jit(project)


def usable_terms(weights: Weights) -> tuple[np.ndarray, Terms]:
    """Which events have a finite, positive probability on the whole grid, and their terms."""
    signal, background = weights.log_probabilities()
    largest = signal if background is None else np.maximum(signal, background[:, None])
    usable = np.isfinite(largest).all(axis=(1, 2))
    return usable, likelihood.make_terms(
        signal[usable], None if background is None else background[usable]
    )


@dataclass
class _Sample:
    """The events as terms, kept in memory if they fit and otherwise read again for each pass."""

    batches_fn: BatchesFn
    kept: list[tuple[Terms, Any]] | None = None
    used: int = 0
    sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    flagged: Counter[tuple[bool, str]] = field(default_factory=Counter)
    examples: dict[tuple[bool, str], Any] = field(default_factory=dict)

    def __iter__(self) -> Iterator[tuple[Terms, Any]]:
        if self.kept is not None:
            yield from self.kept
            return
        self.used, self.sums, self.flagged = 0, np.zeros(2), Counter()
        kept: list[tuple[Terms, Any]] = []
        size = 0
        for batch in self.batches_fn():
            for start in range(0, len(batch), _BATCH):
                if (item := self._prepare(batch[start : start + _BATCH])) is not None:
                    size += sum(array.nbytes for array in jax.tree.leaves(item))
                    kept = [*kept, item] if size < _KEPT_BYTES else []
                    yield item
        self.kept = kept if size < _KEPT_BYTES else None

    def _prepare(self, weights: Weights) -> tuple[Terms, Any] | None:
        usable, terms = usable_terms(weights)
        for row in np.flatnonzero(~usable | (weights.status != OK)):
            kind = bool(usable[row]), str(weights.status[row])
            self.flagged[kind] += 1
            self.examples.setdefault(kind, weights.event[row])
        weight = weights.weight[usable].astype(float)
        self.used, self.sums = self.used + len(weight), self.sums + [weight.sum(), weight @ weight]
        if not len(weight):
            return None
        # Rows of no weight fill the batch, so that one compiled shape serves every sample.
        spare = (0, _BATCH - len(weight))
        padded = jax.tree.map(lambda array: np.pad(array, (spare, (0, 0), (0, 0)), "edge"), terms)
        return jax.device_put((padded, np.pad(weight, spare)))

    def total(self, fn: Callable[..., Any], fraction: Any) -> np.ndarray:
        """The sum of ``fn`` over the batches, with weights scaled to the effective sample size."""
        total = sum(np.asarray(fn(fraction, terms, weight)) for terms, weight in self)
        if not self.used:
            raise InputError("; ".join(["no event can be fitted", *self.warnings()]))
        if not self.sums[0] > 0:
            raise InputError(f"the event weights sum to {self.sums[0]:g}; the sum must be positive")
        return total * (self.sums[0] / self.sums[1])

    def warnings(self) -> list[str]:
        found = [
            f"{count} event(s) with status '{status}' were "
            f"{'used' if used else 'left out of the fit'}"
            f" (the first is event {self.examples[used, status]})"
            for (used, status), count in self.flagged.items()
        ]
        if self.sums[1] and (effective := self.sums[0] ** 2 / self.sums[1]) < 0.999 * self.used:
            found.append(
                f"the events are weighted: the errors are those of {effective:.0f} unweighted ones"
            )
        return found


def check_constraint(axis: Any, fixed_kjes: float | None, kjes_prior: Any) -> None:
    """Refuse a fixed k or a prior that the grid cannot serve."""
    if fixed_kjes is not None and kjes_prior is not None:
        raise InputError("k_JES cannot both be fixed and have a prior: give one of the two")
    span = f"on the grid, from {axis[0]:g} to {axis[-1]:g}"
    require(
        fixed_kjes is None or axis[0] <= fixed_kjes <= axis[-1], "fixed k_JES", fixed_kjes, span
    )
    if kjes_prior is not None:
        fine = (
            len(kjes_prior) == 2 and axis[0] <= kjes_prior[0] <= axis[-1] and kjes_prior[1] >= 1e-6
        )
        require(fine, "the k_JES prior", kjes_prior, f"a mean {span}, and a width of at least 1e-6")


def check_masses(masses: Any) -> None:
    """Refuse a grid that is too short to fit."""
    if len(masses) < 3:
        raise InputError(f"a fit needs at least 3 masses in grid.mt, and there are {len(masses)}")


def fit_batches(
    batches_fn: BatchesFn,
    *,
    fixed_kjes: float | None = None,
    kjes_prior: tuple[float, float] | None = None,
) -> Result:
    """Fit the events of ``batches_fn()``, which is called once for each pass over them."""
    first = next(iter(batches_fn()))
    check_masses(first.mt)
    check_constraint(first.kjes, fixed_kjes, kjes_prior)
    sample, shape, warnings = _Sample(batches_fn), first.log_signal.shape[1:], []
    with jax.enable_x64(True):
        fraction, variance = np.ones(shape), np.zeros(shape)
        if first.log_background is not None:
            search = likelihood.start_search(jnp.asarray(np.full(shape, 0.7)))
            for _ in range(likelihood.MAX_STEPS):
                search = _advance(search, *sample.total(_derivatives, search.fraction))
                if np.all(search.done):
                    break
            else:
                warnings.append("the signal fraction did not converge at every grid point")
            fraction, variance = (
                np.asarray(search.fraction),
                1 / np.maximum(-np.asarray(search.curvature), 1),
            )
        splines = make_spline(first.mt), make_spline(first.kjes)
        span = first.kjes[[0, -1]] if fixed_kjes is None else np.full(2, float(fixed_kjes))
        prior = np.array(kjes_prior or (1.0, math.inf), float)
        posterior = _project(splines, sample.total(_surface, fraction), span, prior)
        mean, variance = jax.device_get(_fraction_moments(splines, posterior, fraction, variance))
        posterior = jax.device_get(posterior)
    for name, key, height, ends in zip(
        ("m_t", "k_JES"), ("mt", "kjes"), posterior.edges, (first.mt[[0, -1]], span), strict=True
    ):
        if height > EDGE and ends[0] < ends[1]:
            warnings.append(
                f"the likelihood reaches the edge of the grid in {name} ({height:.0%} of its "
                f"peak), so the mean and error are truncated; widen or move grid.{key}"
            )
    return Result(
        **moments(posterior.mean, posterior.covariance),
        signal_fraction=round(float(mean), 12),
        signal_fraction_error=round(math.sqrt(variance), 12),
        events_used=sample.used,
        warnings=(*sample.warnings(), *warnings),
        _posterior=posterior,
    )


@jax.jit
def _fraction_moments(splines: Any, posterior: Any, fraction: Any, variance: Any) -> Any:
    """The mean f over the likelihood, and its variance: at fixed (m_t, k), plus through them."""
    fine, own = (
        jnp.clip(refine(splines, a, posterior.mt, posterior.kjes), 0, 1)
        for a in (fraction, variance)
    )
    mean = posterior_mean(posterior, fine)
    return mean, posterior_mean(posterior, own + (fine - mean) ** 2)
