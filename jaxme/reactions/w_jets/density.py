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
from jaxme.processes.views import Views
from jaxme.qmc.chebyshev import Axis, contract
from jaxme.reactions.w_jets.integrand import met_factor
from jaxme.reactions.w_jets.partons import tabulate_beams, to_picobarn
from jaxme.reactions.w_jets.rounds import PROPOSALS, Shared, Sums, background_integrals
from jaxme.tuning import current_tuning

#: The relative variance that the exact matrix elements add to one round
_EXACT_VARIANCE = 0.12**2
#: By influence, a view gets this many rounds for each unit of its share times one round's error.
_GAIN = 19.0
#: For a precision, so many for each unit of one round's error over that precision.
_ROUNDS = 2.0
_MOST_ROUNDS = 2**14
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
    """Views that have had their pilot, and wait to hear what else could explain their events.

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
        self.rounds = np.ones(size, np.int32)
        self.first = np.zeros((size, len(scales)), dtype)
        self.sums = self._sums(is_pilot=True)
        self.first = self.sums.total

    def _unit_of(self, views: Views) -> np.ndarray:
        """What turns a round's total into a density."""
        unit = to_picobarn(self.model) / (PROPOSALS * np.prod(views.jet_energy, axis=1))
        for rows, _, batch in self._batches(views):
            unit[rows] *= np.asarray(compiled(met_factor)(self.shared.model, batch))[: len(rows)]
        return unit

    def _batches(self, views: Views) -> list[tuple[np.ndarray, np.ndarray, Views]]:
        """Rows, the same padded to the one size that is compiled, and their views."""
        size, count = current_tuning().events, len(views.key)
        found = []
        for start in range(0, count, size):
            padded = np.minimum(np.arange(start, start + size), count - 1)
            batch = Views._make(cast(np.asarray(field)[padded], self.dtype) for field in views)
            found.append((padded[: count - start], padded, batch))
        return found

    def _sums(self, is_pilot: bool) -> Sums:
        parts = []
        with jax.enable_x64(self.dtype == "float64"):
            for rows, padded, batch in self._batches(self.views):
                rounds = self.rounds[padded] * (np.arange(len(padded)) < len(rows))
                others = None if self.other_energies is None else self.other_energies[padded]
                given = self.shared, (batch, self.first[padded], others), rounds, np.bool_(is_pilot)
                parts.append(compiled(background_integrals)(*given))
        return Sums._make(
            np.concatenate(each)[: len(self.rounds)] for each in zip(*parts, strict=True)
        )

    def finish(self, log_rival: np.ndarray | None = None) -> None:
        """Draw the rounds that give the result. ``log_rival`` is (events, k).

        Their number follows from the pilot and the rival alone, so it cannot bias them.
        """
        settings, pilot = self.model.config.integration, self.densities()
        error = np.sqrt(np.nan_to_num(pilot.error, posinf=0).mean(axis=1) ** 2 + _EXACT_VARIANCE)
        if settings.by_influence:
            rounds = _GAIN * error * self._shares(pilot, log_rival)
        else:
            rounds = _ROUNDS * error / settings.precision
        self.rounds = np.clip(rounds.round(), 1, _MOST_ROUNDS).astype(np.int32)
        self.sums = self._sums(is_pilot=False)

    def _shares(self, pilot: Densities, log_rival: np.ndarray | None) -> np.ndarray:
        """Each view's share of its event's P + R: r.m.s. over k."""
        owner = self.views.owner
        density = np.exp(pilot.log_density + self.views.log_weight[:, None])
        total = sum_rows(density, owner, owner.max(initial=0) + 1)[owner]
        rival = 0 if log_rival is None else np.exp(np.minimum(log_rival[owner], 300))
        shares = density / (np.minimum(total + rival, total / LEAST_SHARE) + 1e-300)
        return np.sqrt((shares**2).mean(axis=1))

    def densities(self) -> Densities:
        """From the pilot, and after ``finish`` from the exact rounds."""
        total, varied, variance = (array.astype(float) for array in self.sums)
        rounds = self.rounds[:, None]
        unit = np.where(self.first > 0, self.first, total / rounds)
        with np.errstate(divide="ignore", invalid="ignore"):
            # A sum of positive terms is off by no more than itself, even if the variance overflows.
            error = np.where(total > 0, np.fmin(np.sqrt(variance) * unit / total, 1), np.inf)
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
