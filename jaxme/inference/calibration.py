"""Learn the method's response from pseudo-experiments."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from jaxme.checks import require, require_number, require_whole
from jaxme.errors import InputError
from jaxme.inference.agreement import chi2_probability
from jaxme.inference.constraints import Constraints
from jaxme.inference.ensemble import Ensemble, as_if_mixed, as_if_smaller, restricted
from jaxme.inference.experiments import run_experiments, shares_of, whole_fits
from jaxme.inference.pools import check_pools, pool_warnings
from jaxme.inference.reference import Reference, make_reference
from jaxme.inference.response import PIVOT, Response, Truth, fit_response
from jaxme.processes.identity import Identity
from jaxme.processes.weights import Weights
from jaxme.settings import Config
from jaxme.settings.parameters import GRID_NAMES, Parameter

#: Points that fit a plane with less than this probability draw a warning. With less than its square
#: they are refused, if one is also this far off in m_t or k: no curvature explains that.
_LEAST_PROBABILITY, _FAR_OFF = 1e-3, (1.0, 0.01)
#: If the grid's edge cuts more than this share of a point's fits, its experiments are made larger,
#: by this factor at a time and up to this size.
_MOST_CUT, _GROWTH, _LARGEST_SIZE = 0.1, 4, 10_000
#: With a background, the response is also found at these true signal fractions.
_FRACTIONS = (0.3, 0.5, 0.7, 0.85, 1.0)
_LEAST_SLOPE = 0.2


class CutOff(InputError):
    """A fit reaches the edge of the grid, so a wider one would help."""


@dataclass(frozen=True, repr=False)
class Calibration:
    """The response of each channel, for one model.

    Attributes:
        channels: By name, each with ``offset``, ``slopes``, ``pull_width``, ``chi2`` and the rest
            of the calibration file's keys.
        names: What the vectors stand for: mt, kjes, and the parameters that were free.
        fixed, priors: How the other parameters were treated.
        sandwich: Whether the pull widths are of the sandwich errors, as from format version 2.
        reference: What its simulation looks like, for a fit to test its events against.
        other_fractions: By channel, its responses at other signal fractions.
        held: In a shipped one, the calibration for fits without the shower parameters.

    >>> jaxme.load_calibration("tevatron")
    <Calibration of mt, kjes: electron and muon, 5 points, 70% signal>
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
    reference: Reference | None = None
    other_fractions: Mapping[str, Sequence[Response]] = field(default_factory=dict)
    held: "Calibration | None" = None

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
    free_scale = config.selection.measures_scale
    if free_scale and held:
        raise InputError("a calibration leaves mt and kjes free; constrain them in the fit")
    if not free_scale and (held != {"kjes"} or constraints.fixed.get("kjes") != 1):
        raise InputError(
            "with no hadronic W a calibration frees mt and holds kjes at 1; constrain the fit"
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
    for number, truth in enumerate(sorted(signal)):
        pools = _pools_at(signal, background, truth, channel)
        run = ensemble_at(pools, constraints, channel, (seed, number), **options)
        yield truth, within_grid(run, truth, channel)


def ensemble_at(
    pools: list[Weights],
    constraints: Constraints,
    channel: str,
    seed: tuple[int, int],
    **options: Any,
) -> Ensemble:
    """Of pools ``in_channel``. The calibration's ``seed`` comes with a number for this point."""
    known = pools[0].config.selection.all_channels
    own_seed = (seed[0] * len(known) + known.index(channel)) * 10**4 + seed[1]
    return _uncut(pools, constraints, seed=own_seed, **options)


def within_grid(run: Ensemble, truth: Truth, channel: str, most_cut: float = 0.5) -> Ensemble:
    if run._at_grid_edge.mean() > most_cut:
        raise CutOff(
            f"the fits of the {channel} sample for (m_t, k) = {truth} reach the grid's edge, "
            "however large the experiments"
        )
    return run


def in_channel(pools: Sequence[Weights], truth: Truth, channel: str) -> list[Weights]:
    index = pools[0].config.selection.all_channels.index(channel)
    found = [pool[pool.channel == index] for pool in pools]
    if not all(map(len, found)):
        raise InputError(f"the weights for (m_t, k) = {truth} hold no {channel} event")
    return found


def _pools_at(
    signal: Mapping[Truth, Weights], background: Mapping[float, Weights], truth: Truth, channel: str
) -> list[Weights]:
    pools = [signal[truth], background[truth[1]]] if background else [signal[truth]]
    return in_channel(pools, truth, channel)


def _response(ensembles: Mapping[Truth, Ensemble], constraints: Constraints) -> Response:
    free = free_parameters(constraints)
    names = [*GRID_NAMES, *(each.name for each in free)]
    runs = {truth: restricted(run, names) for truth, run in ensembles.items()}
    pivot = (*PIVOT, *(each.nominal for each in free))
    return fit_response(runs, pivot, "kjes" in constraints.fixed)


def _at_other_fractions(
    ensembles: Mapping[Truth, Ensemble],
    pools_fn: Callable[[Truth], list[Weights]],
    constraints: Constraints,
    fraction: float,
    size: int,
) -> Iterator[Response]:
    """The experiments are not drawn again, but moved as the fit of the whole pools moves.

    A fraction at which those cannot be fitted is left out.
    """
    wanted = [fraction, *(each for each in _FRACTIONS if abs(each - fraction) > 0.02)]
    fits = {t: list(whole_fits(pools_fn(t), constraints, size, wanted)) for t in ensembles}
    for i in range(1, len(wanted)):
        if all(each[0].is_sound and each[i].is_sound for each in fits.values()):
            moved = {t: as_if_mixed(run, fits[t][0], fits[t][i]) for t, run in ensembles.items()}
            response = _response(moved, constraints)
            if np.diag(response.slopes).min() >= _LEAST_SLOPE:
                yield response


def _uncut(pools: list[Weights], constraints: Constraints, size: int, **options: Any) -> Ensemble:
    """An edge would flatten the response, which hardly depends on the size."""
    size, factor = require_whole("size", size, 10, 10**5), 1
    while True:
        run = run_experiments(pools, constraints, size=size * factor, **options)
        cut = run._at_grid_edge.mean()
        if cut <= _MOST_CUT or size * factor * _GROWTH > _LARGEST_SIZE:
            return run if factor == 1 else as_if_smaller(run, factor)
        factor *= _GROWTH


def checked_points(
    signal: Mapping[Any, Weights], background: Mapping[float, Weights], constraints: Constraints
) -> dict[Truth, Weights]:
    """The signal by its true values, in the same order."""
    _check_held(next(iter(signal.values())).config, constraints)
    free = free_parameters(constraints)
    points = {_truth(key, free): weights for key, weights in signal.items()}
    if len(points) < len(signal):
        raise InputError("two keys of the signal mean the same true values; join their weights")
    check_pools(points, background, free)
    return points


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
) -> Calibration:
    """See ``jaxme.calibrate``."""
    points = checked_points(signal, background, constraints)
    seed = require_whole("seed", seed, 0)
    fraction = shares_of(signal_fraction, bool(background))[0]
    options: dict[str, Any] = {"experiments": experiments, "fluctuate": fluctuate}
    options |= {"signal_fraction": fraction, "size": size}
    selected = next(iter(points.values())).config.selection.channels
    ensembles: dict[str, dict[Truth, Ensemble]] = {channel: {} for channel in selected}
    for channel, runs in ensembles.items():
        given = points, background, constraints, channel, seed
        for truth, run in channel_ensembles(*given, **options):
            runs[truth] = run
            if progress_fn:
                progress_fn(sum(map(len, ensembles.values())), len(points) * len(selected))
    found = calibration_from(ensembles, points, background, constraints, fraction, size, seed)
    other_fractions = {}
    for channel, runs in ensembles.items() if background else ():
        pools_fn = partial(_pools_at, points, background, channel=channel)
        responses = _at_other_fractions(runs, pools_fn, constraints, fraction, size)
        other_fractions[channel] = tuple(responses)
    return replace(found, other_fractions=other_fractions)


def calibration_from(
    ensembles: Mapping[str, Mapping[Truth, Ensemble]],
    points: Mapping[Truth, Weights],
    background: Mapping[float, Weights],
    constraints: Constraints,
    fraction: float,
    size: int,
    seed: int,
) -> Calibration:
    """From each channel's experiments, and from their pools or a random part of those."""
    first, free = next(iter(points.values())), free_parameters(constraints)
    warnings = list(pool_warnings(points, background, free))
    channels: dict[str, Response] = {}
    for channel, runs in ensembles.items():
        for truth, run in runs.items():
            warnings += (f"{channel} channel at (m_t, k) = {truth}: {t}" for t in _mishaps(run))
        channels[channel] = _response(runs, constraints)
        warnings += _check_response(channel, channels[channel])
    moving = {"kjes", *(each.name for each in constraints.parameters)}
    return Calibration(
        config=first.config,
        channels=channels,
        signal_fraction=fraction,
        size=int(size),
        experiments=len(run.estimates),
        seed=seed,
        warnings=tuple(warnings),
        identity=first.identity,
        names=(*GRID_NAMES, *(each.name for each in free)),
        fixed={name: value for name, value in constraints.fixed.items() if name in moving},
        priors=constraints.priors,
        reference=make_reference(points, background, free),
    )


def _mishaps(run: Ensemble) -> Iterator[str]:
    if (share := (run.at_edge & ~run._at_grid_edge).mean()) > 0.2:
        yield (
            f"{share:.0%} of the fits reach the edge of a parameter's range, which flattens the "
            "response; widen the range or raise the size"
        )
    if not run.converged.all():
        yield f"{(~run.converged).sum()} of the {len(run.converged)} fits did not converge"
    if run.left_out:
        yield f"{run.left_out} event(s) without a finite density were left out"


def _check_response(channel: str, response: Response) -> Iterator[str]:
    slopes = np.diag(response.slopes)
    if slopes.min() < _LEAST_SLOPE:
        raise InputError(
            f"the {channel} channel's fits barely follow the truth (slopes {slopes.round(2)}, "
            f"chi2 = {response.chi2:.1f}); check each sample's true m_t and k"
        )
    freedom = response.degrees_of_freedom
    probability = chi2_probability(response.chi2 or 0, freedom or 0)
    problem = (
        f"the {channel} channel's points do not lie on a plane: chi2 = {response.chi2:.1f} for "
        f"{freedom} degrees of freedom. Check each sample's true m_t and k"
    )
    plane = response.pivot + response.offset + (response.truth - response.pivot) @ response.slopes.T
    is_far = (np.abs(response.fitted - plane)[:, :2] > _FAR_OFF).any()
    if probability < _LEAST_PROBABILITY**2 and is_far:
        raise InputError(problem)
    if probability < _LEAST_PROBABILITY:
        yield problem
