"""Learn the method's response from pseudo-experiments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxme.checks import require, require_number, require_whole
from jaxme.errors import InputError
from jaxme.inference.constraints import Constraints
from jaxme.inference.ensemble import Ensemble, restricted
from jaxme.inference.experiments import run_experiments, shares_of
from jaxme.inference.response import PIVOT, Response, Truth, fit_response
from jaxme.processes.identity import Identity
from jaxme.processes.repeats import repeat_warnings
from jaxme.processes.weights import Weights, unlike
from jaxme.settings import Config
from jaxme.settings.parameters import GRID_NAMES, Parameter

#: Points that fit a plane with less than this probability draw a warning.
_LEAST_PROBABILITY = 1e-3


@dataclass(frozen=True, repr=False)
class Calibration:
    """The response of each channel, for one model and one true signal fraction.

    Attributes:
        channels: By name, each with ``offset``, ``slopes``, ``pull_width``, ``chi2`` and the rest
            of the calibration file's keys.
        names: What the vectors stand for: mt, kjes, and the parameters that were free.
        fixed, priors: How the other parameters were treated.
        sandwich: Whether the pull widths are of the sandwich errors, as from format version 2.

    >>> jaxme.load_calibration("tevatron")
    <Calibration of mt, kjes: electron and muon, 7 points, 70% signal>
    """

    config: Config
    channels: dict[str, Response]
    signal_fraction: float
    size: int
    experiments: int
    seed: int
    warnings: tuple[str, ...] = ()
    identity: Identity = Identity()
    names: tuple[str, ...] = GRID_NAMES
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    sandwich: bool = True

    def __repr__(self) -> str:
        points = len(next(iter(self.channels.values())).truth)
        warnings = f", {len(self.warnings)} warning(s)" if self.warnings else ""
        return (
            f"<Calibration of {', '.join(self.names)}: {' and '.join(self.channels)}, "
            f"{points} points, {self.signal_fraction:.0%} signal{warnings}>"
        )


def response_of(calibration: Calibration, channel: int | np.integer) -> Response:
    return calibration.channels[calibration.config.selection.all_channels[channel]]


def holds_scale(calibration: Calibration) -> bool:
    """Whether its fits were made at one k, as with two leptons, whatever the true k."""
    return "kjes" in calibration.fixed


def free_parameters(constraints: Constraints) -> list[Parameter]:
    """Those that a calibration covers."""
    held = {*constraints.fixed, *constraints.priors}
    return [parameter for parameter in constraints.parameters if parameter.name not in held]


def _check_held(config: Config, constraints: Constraints) -> None:
    held = {*constraints.fixed, *constraints.priors} & set(GRID_NAMES)
    if not config.selection.is_dilepton and held:
        raise InputError("a calibration leaves mt and kjes free; constrain them in the fit")
    if config.selection.is_dilepton and (held != {"kjes"} or constraints.fixed.get("kjes") != 1):
        raise InputError(
            "a dilepton calibration leaves mt free and holds kjes at 1; constrain them in the fit"
        )


def _truth(key: Any, free: Sequence[Parameter]) -> Truth:
    """(m_t, k, every free parameter) from a key such as (172.5, 1) or (172.5, 1, NAME, VALUE)."""
    values = {each.name: each.nominal for each in free}
    well_formed = isinstance(key, tuple) and len(key) >= 2 and len(key) % 2 == 0
    require(well_formed, "a key of the signal", key, "(mt, kjes), and then any name and value")
    for name, value in zip(key[2::2], key[3::2], strict=True):
        allowed = f"a free parameter of the weights ({', '.join(values) or 'they have none'})"
        require(name in values, "a varied parameter", name, allowed)
        values[name] = require_number(f"the true {name}", value)
    grid = require_number("the true mt", key[0]), require_number("the true kjes", key[1])
    return (*grid, *values.values())


def channel_ensembles(
    signal: Mapping[Truth, Weights],
    background: Mapping[float, Weights],
    constraints: Constraints,
    channel: str,
    seed: int,
    **options: Any,
) -> Iterator[tuple[Truth, Ensemble]]:
    """Pseudo-experiments of one channel at every true point, each with its own random draws."""
    known = next(iter(signal.values())).config.selection.all_channels
    index = known.index(channel)
    names = [*GRID_NAMES, *(each.name for each in free_parameters(constraints))]
    for number, truth in enumerate(sorted(signal)):
        pools = [signal[truth], background[truth[1]]] if background else [signal[truth]]
        pools = [pool[pool.channel == index] for pool in pools]
        if not all(map(len, pools)):
            raise InputError(f"the weights for (m_t, k) = {truth} hold no {channel} event")
        own_seed = (seed * len(known) + index) * 10**4 + number
        yield (
            truth,
            restricted(run_experiments(pools, constraints, seed=own_seed, **options), names),
        )


def calibrate(
    signal: Mapping[Any, Weights],
    background: Mapping[float, Weights],
    constraints: Constraints,
    *,
    signal_fraction: float | None,
    size: int,
    experiments: int,
    fluctuate: bool,
    seed: int,
    progress_fn: Callable[[int, int], object] | None,
    by_channel: Mapping[str, tuple[float, int]] | None = None,
) -> Calibration:
    """See ``jaxme.calibrate``. ``by_channel`` gives each its own signal fraction and size."""
    _check_held(next(iter(signal.values())).config, constraints)
    free = free_parameters(constraints)
    points = {_truth(key, free): weights for key, weights in signal.items()}
    if len(points) < len(signal):
        raise InputError("two keys of the signal mean the same true values; join their weights")
    first = _check_points(points, background, free)
    seed = require_whole("seed", seed, 0)
    fraction = shares_of(signal_fraction, bool(background))[0]
    options = {"experiments": experiments, "fluctuate": fluctuate}
    selected = first.config.selection.channels
    pivot = (*PIVOT, *(each.nominal for each in free))
    warnings = list(_pool_warnings(points, background, free))
    channels: dict[str, Response] = {}
    for channel in selected:
        ensembles = {}
        share, count = by_channel[channel] if by_channel else (fraction, size)
        own = options | {"signal_fraction": share, "size": count}
        others = {} if by_channel and share == 1 else background
        for truth, run in channel_ensembles(points, others, constraints, channel, seed, **own):
            ensembles[truth] = run
            warnings += (f"{channel} channel at (m_t, k) = {truth}: {t}" for t in _mishaps(run))
            if progress_fn:
                progress_fn(
                    len(channels) * len(points) + len(ensembles), len(points) * len(selected)
                )
        channels[channel] = fit_response(ensembles, pivot, "kjes" in constraints.fixed)
        warnings += _check_response(channel, channels[channel])
    moving = {"kjes", *(each.name for each in constraints.parameters)}
    return Calibration(
        config=first.config,
        channels=channels,
        signal_fraction=fraction,
        size=int(size),
        experiments=int(experiments),
        seed=seed,
        warnings=tuple(warnings),
        identity=first.identity,
        names=(*GRID_NAMES, *(each.name for each in free)),
        fixed={name: value for name, value in constraints.fixed.items() if name in moving},
        priors=constraints.priors,
    )


def _check_points(
    signal: Mapping[Truth, Weights], background: Mapping[float, Weights], free: Sequence[Parameter]
) -> Weights:
    truth = np.array(list(signal), float)
    varied = np.ptp(truth, axis=0) > 0
    first = next(iter(signal.values()))
    needed = varied[: 1 if first.config.selection.is_dilepton else 2]
    if not needed.all() or np.linalg.matrix_rank(truth - truth[0]) < varied.sum():
        raise InputError(
            "a calibration needs signal samples at two or more masses and two or more values of "
            f"k, and each value varied apart from the others; these have {sorted(signal)}"
        )
    for point, weights in signal.items():
        if keys := unlike(first, weights):
            raise InputError(
                f"the weights for (m_t, k) = {point} differ from the first in {', '.join(keys)}"
            )
        ranges: list[Any] = [
            weights.mt[[0, -1]],
            weights.kjes[[0, -1]],
            *((p.low, p.high) for p in free),
        ]
        if not all(low < value < high for value, (low, high) in zip(point, ranges, strict=True)):
            raise InputError(f"the true (m_t, k) = {point} is not inside the grid of its weights")
        if background and point[1] not in background:
            raise InputError(
                f"there are no background weights for k = {point[1]}, only for {sorted(background)}"
            )
    return first


def _pool_warnings(
    signal: Mapping[Truth, Weights], background: Mapping[float, Weights], free: Sequence[Parameter]
) -> Iterator[str]:
    pools = {f"the weights for (m_t, k) = {truth}": pool for truth, pool in signal.items()}
    pools |= {f"the background weights for k = {k}": pool for k, pool in background.items()}
    for name, pool in pools.items():
        yield from (f"{name}: {text}" for text in repeat_warnings([pool]))
    if len({truth[1] for truth in signal}) == 1:
        yield "no sample varies kjes, so a fit must fix it at the samples' value"
    for place, parameter in enumerate(free, 2):
        if len({truth[place] for truth in signal}) == 1:
            yield f"no sample varies {parameter.name}, so only its offset is calibrated"


def _mishaps(run: Ensemble) -> Iterator[str]:
    if run.at_edge.mean() > 0.2:
        yield (
            f"{run.at_edge.mean():.0%} of the fits reach the grid's edge, which flattens the "
            "response; widen the grid or raise the size"
        )
    if not run.converged.all():
        yield f"{(~run.converged).sum()} of the {len(run.converged)} fits did not converge"
    if run.left_out:
        yield f"{run.left_out} event(s) without a finite density were left out"


def _check_response(channel: str, response: Response) -> Iterator[str]:
    from scipy.special import chdtrc  # slow to import, and a fit never needs it

    slopes = np.diag(response.slopes)
    if slopes.min() < 0.2:
        raise InputError(
            f"the {channel} channel's fits barely follow the truth (slopes {slopes.round(2)}, "
            f"chi2 = {response.chi2:.1f}); check each sample's true m_t and k"
        )
    freedom = response.degrees_of_freedom
    if freedom and chdtrc(freedom, response.chi2) < _LEAST_PROBABILITY:
        yield (
            f"the {channel} channel's points do not lie on a plane: chi2 = {response.chi2:.1f} for "
            f"{freedom} degrees of freedom. Check each sample's true m_t and k"
        )
