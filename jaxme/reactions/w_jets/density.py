"""P_bkg before normalisation: how many rounds each view gets, and what they add up to."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxme.detector.model import Model
from jaxme.engine.compiled import cast, compiled
from jaxme.engine.interpolation import choose_axis
from jaxme.engine.noise import LEAST_SHARE
from jaxme.engine.result import sum_rows
from jaxme.processes.adaptive import LEVERS
from jaxme.processes.views import Views
from jaxme.qmc.chebyshev import Axis, contract
from jaxme.reactions.w_jets.integrand import met_factor
from jaxme.reactions.w_jets.partons import tabulate_beams, to_picobarn
from jaxme.reactions.w_jets.rounds import PROPOSALS, Shared, Sums, background_integrals
from jaxme.tuning import current_tuning

# For a precision: at this one a view gets so many rounds, or more while one round's d ln P / dk is
# noisier than this.
_PRECISION, _ROUNDS, _SLOPE_NOISE, _MAX_BOOST = 0.02, 4, 1.3, 8
#: By influence: the noise, in the sense of ``engine.noise``, of an event that is pure background.
#: One with a smaller share gets that share of the rounds.
_NOISE = 0.155
#: A view is continued if it turns out to need this many times its rounds.
_SURPRISE = 1.5
_MAX_ROUNDS = 64

# In ln k. The ratio of a varied density to the nominal one is far smoother than either.
_RATIO_SPACING = 0.11
# A variation may underflow where the nominal density nearly has.
_LEAST_RATIO = 1e-6


class Densities(NamedTuple):
    """By view. One that the model cannot produce has -inf and an infinite error."""

    log_density: np.ndarray  # (views, k)
    error: np.ndarray  # (views, k): relative
    log_ratios: np.ndarray  # (views, variations, k): of each varied density to the nominal one


class BackgroundRun:
    """Views that have had their first round, and can be given more.

    A density is dsigma/(dE dOmega)^5 in pb/GeV^5, for the view's lepton flavour and charge and its
    pattern of tags, with the jets unordered. It is varied either by ``settings``, or by views that
    are ``remeasured`` with other jet energies. The first of either is the nominal one.
    """

    def __init__(
        self,
        model: Model,
        views: Views,
        settings: Mapping[str, np.ndarray] | None = None,
        remeasured: Sequence[Views] = (),
    ) -> None:
        self.model = model
        self.views = views
        dtype = model.config.integration.dtype
        self.dtype = dtype
        scales = model.config.grid.kjes_values
        self.axis = choose_axis(scales, _RATIO_SPACING)
        size = len(views.key)
        count = len(next(iter(settings.values()))) if settings else len(remeasured)
        varied = (count, len(self.axis.nodes)) if count else (0,)
        shapes = (len(scales),), varied, (len(scales),), ()
        self.sums = Sums(*(np.zeros((size, *shape), dtype) for shape in shapes))
        self.rounds = np.zeros(size, np.int32)
        with jax.enable_x64(dtype == "float64"):
            kernel_model = jax.device_put(model.for_kernel(dtype))
            arrays = np.array(scales), dict(settings or {}), self.axis.nodes
            arrays = jax.tree.map(lambda array: array.astype(dtype), arrays)
            self.shared = Shared(kernel_model, tabulate_beams(kernel_model), *arrays)
            self.unit = self._unit_of(views)
            logs = np.array([np.log(self._unit_of(each)) + each.log_weight for each in remeasured])
        self.other_energies = None
        self.log_outside = np.zeros((size, 1))  # of each variation's factor outside the integral
        if remeasured:
            energies = np.stack([each.jet_energy for each in remeasured], axis=1)
            self.other_energies = energies.astype(dtype)
            self.log_outside = (logs[1:] - logs[0]).T
        self.first = np.zeros_like(self.sums.total)
        self._extend(np.ones(size, np.int32))
        self.first = self.sums.total.copy()

    def _unit_of(self, views: Views) -> np.ndarray:
        """What turns a round's total into a density."""
        unit = to_picobarn(self.model) / (PROPOSALS * np.prod(views.jet_energy, axis=1))
        for rows, _, batch in self._batches(views):
            unit[rows] *= np.asarray(compiled(met_factor)(self.shared.model, batch))[: len(rows)]
        return unit

    def _batches(self, views: Views) -> list[tuple[np.ndarray, np.ndarray, Views]]:
        """Rows, the same padded to the one size that is compiled, and their views."""
        size, count = current_tuning().events, len(self.rounds)
        found = []
        for start in range(0, count, size):
            padded = np.minimum(np.arange(start, start + size), count - 1)
            batch = Views._make(cast(np.asarray(field)[padded], self.dtype) for field in views)
            found.append((padded[: count - start], padded, batch))
        return found

    def _extend(self, rounds: np.ndarray) -> None:
        """Continue each view up to this many rounds."""
        # A round has as many points as several of the signal's blocks.
        lanes = max(current_tuning().lanes // 4, 1)
        kernel = compiled(background_integrals, "lanes")
        with jax.enable_x64(self.dtype == "float64"):
            for rows, padded, batch in self._batches(self.views):
                start = self.rounds[padded]
                stop = np.where(np.arange(len(padded)) < len(rows), rounds[padded], start)
                before = Sums._make(array[padded] for array in self.sums)
                others = None if self.other_energies is None else self.other_energies[padded]
                given = batch, self.first[padded], others
                after = kernel(lanes, self.shared, given, start, stop, before)
                for whole, part in zip(self.sums, after, strict=True):
                    whole[rows] = np.asarray(part)[: len(rows)]
        self.rounds = rounds

    def finish(self, log_rival: np.ndarray | None = None) -> None:
        """Add as many rounds as are wanted. ``log_rival`` is (events, k)."""
        settings = self.model.config.integration
        if settings.by_influence:
            wanted = self._deserved(log_rival)
            # A few rounds can miss a rare, heavy point. When one turns up, more follow.
            while (wanted > self.rounds).any():
                self._extend(np.maximum(wanted, self.rounds))
                again = self._deserved(log_rival)
                wanted = np.where(again >= _SURPRISE * self.rounds, again, 0)
        else:
            boost = np.clip(self._slope_variance() / _SLOPE_NOISE**2, 1, _MAX_BOOST)
            rounds = _ROUNDS * np.ceil(boost * _PRECISION / settings.precision - 1e-9)
            self._extend(rounds.astype(np.int32))

    def _unit_over_total(self) -> np.ndarray:
        """What turns the root of a summed variance into a relative error."""
        total = self.sums.total.astype(float)
        unit = np.where(self.first > 0, self.first, total / self.rounds[:, None])
        return unit / np.maximum(total, 1e-300)

    def _slope_variance(self) -> np.ndarray:
        """Of d ln P / dk, at the middle k."""
        scale = self._unit_over_total()[:, self.first.shape[1] // 2]
        return np.nan_to_num(self.sums.slope_variance * scale**2)

    def _deserved(self, log_rival: np.ndarray | None) -> np.ndarray:
        """Rounds by influence, but at most eight times those so far."""
        share, share_slope = self._shares(log_rival)
        level = np.nan_to_num(self.densities().error[:, self.first.shape[1] // 2], posinf=0) ** 2
        # The slope of ln(P + R) moves by share x (that of ln P) + (the share's slope) x ln P.
        slope = share**2 * self._slope_variance() + share_slope**2 * level
        variance = share**2 * level + LEVERS[1] ** 2 * slope
        rounds = self.rounds * variance / (_NOISE**2 * np.maximum(share, 1e-9))
        most = np.minimum(8 * self.rounds, _MAX_ROUNDS)
        return np.minimum(np.round(rounds), most).astype(np.int32)

    def _shares(self, log_rival: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Each view's share of its event's P + R, and that share's slope: r.m.s. over k."""
        owner, scales = self.views.owner, self.model.config.grid.kjes_values
        density = np.exp(self.densities().log_density + self.views.log_weight[:, None])
        total = sum_rows(density, owner, owner.max(initial=0) + 1)[owner]
        rival = 0 if log_rival is None else np.exp(np.minimum(log_rival[owner], 300))
        shares = density / (np.minimum(total + rival, total / LEAST_SHARE) + 1e-300)
        slopes = np.diff(shares, axis=1) / np.diff(scales) if len(scales) > 1 else 0 * shares
        return np.sqrt((shares**2).mean(axis=1)), np.sqrt((slopes**2).mean(axis=1))

    def densities(self) -> Densities:
        """From the rounds so far."""
        total, varied, variance = (array.astype(float) for array in self.sums[:3])
        rounds = self.rounds[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            # A sum of positive terms is off by no more than itself, even if the variance overflows.
            error = np.fmin(np.sqrt(variance) * self._unit_over_total(), 1)
            error = np.where(total > 0, error, np.inf)
            log_density = np.log(total * self.unit[:, None] / rounds)
        if varied.ndim == 2:
            varied = np.ones((len(total), 1, len(self.axis.nodes)))
        log_ratios = _log_ratios(self.axis, varied) + self.log_outside[..., None]
        return Densities(log_density, error, log_ratios)


def _log_ratios(axis: Axis, totals: np.ndarray) -> np.ndarray:
    """From (views, 1 + variations, nodes) to (views, variations, k), and 0 without a density."""
    known = (totals[:, :1] > 0).all(axis=2, keepdims=True)
    ratios = totals[:, 1:] / np.where(known, totals[:, :1], 1)
    logs = np.where(known, np.log(np.maximum(ratios, _LEAST_RATIO)), 0)
    return contract(axis.spread, logs, 2)
