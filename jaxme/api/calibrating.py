"""Pseudo-experiments, and the calibration that is made of them."""

from collections.abc import Callable, Mapping

from jaxme.api.fitting import Fixed, Priors
from jaxme.checks import require_flag, require_number, require_type
from jaxme.errors import InputError
from jaxme.inference import calibration
from jaxme.inference.calibration import Calibration
from jaxme.inference.constraints import check_constraints
from jaxme.inference.ensemble import Ensemble
from jaxme.inference.experiments import run_experiments
from jaxme.io.weight_sets import WeightSource, open_weights
from jaxme.run.weights import ProgressFn


def pseudo_experiments(
    signal: WeightSource,
    background: WeightSource | None = None,
    *,
    size: int = 1000,
    signal_fraction: float | None = None,
    experiments: int = 1000,
    fluctuate: bool = False,
    seed: int = 0,
    fixed: Fixed = None,
    priors: Priors = None,
) -> Ensemble:
    """Draw samples from pools of weights, with replacement, and fit each in full.

    Args:
        signal, background: Each ``Weights``, a weight file, a glob, or a list of these.
        size: Events in one experiment.
        signal_fraction: By default 0.7 with a background, and 1 without.
        experiments: How many.
        fluctuate: Make the numbers of signal and background events Poisson distributed.
        seed: The same seed gives the same draws.
        fixed, priors: As for ``fit``. Each experiment draws its own mean of each prior.

    >>> pool = jaxme.read_weights("weights.parquet")
    >>> jaxme.pseudo_experiments(pool[:5], pool[5:], size=20, experiments=4).names
    ('mt', 'kjes')
    """
    pools = [open_weights(source).load() for source in (signal, background) if source is not None]
    if signal is None:
        raise InputError("signal must be Weights or weight files, and not None")
    return run_experiments(
        pools,
        check_constraints(pools[0].config, pools[0].parameters, fixed, priors),
        signal_fraction=signal_fraction,
        size=size,
        experiments=experiments,
        fluctuate=require_flag("fluctuate", fluctuate),
        seed=seed,
    )


def calibrate(
    signal: Mapping[tuple[float | str, ...], WeightSource],
    background: Mapping[float, WeightSource] | None = None,
    *,
    signal_fraction: float | None = None,
    size: int = 1000,
    experiments: int = 1000,
    fluctuate: bool = False,
    seed: int = 0,
    progress_fn: ProgressFn | None = None,
    fixed: Fixed = None,
    priors: Priors = None,
) -> Calibration:
    """Learn each channel's response from pseudo-experiments at known true values.

        fitted = pivot + offset + slopes (true - pivot)

    Args:
        signal: Weights by their true (mt, kjes). A sample at another value of a free parameter
            adds its name and value, as in (172.5, 1, "b_scale", 1.03).
        background: Weights by their true kjes, for each that the signal has.
        size: Events in one experiment of one channel.
        progress_fn: Called with the number of points done and their total.
        fixed, priors: For further parameters, which are then not calibrated themselves.
        The others: As for ``pseudo_experiments``.

    >>> files = {(167, 1): "mt_167.parquet", (177, 1): "mt_177.parquet", (172, 1.04): "k.parquet"}
    >>> jaxme.calibrate(files, size=500, experiments=50)
    <Calibration of mt, kjes: electron and muon, 3 points, 100% signal>
    """
    require_type("signal", signal, Mapping, "a dict of weights by their true (mt, kjes)")
    require_type("background", background, Mapping | None, "a dict of weights by their true kjes")
    if progress_fn is not None:
        require_type("progress_fn", progress_fn, Callable, "a function")
    if not signal:
        raise InputError("a calibration needs signal samples, and there are none")
    signals = {truth: open_weights(source).load() for truth, source in signal.items()}
    backgrounds = {
        require_number("a background's true kjes", kjes): open_weights(source).load()
        for kjes, source in (background or {}).items()
    }
    first = next(iter(signals.values()))
    return calibration.calibrate(
        signals,
        backgrounds,
        check_constraints(first.config, first.parameters, fixed, priors),
        signal_fraction=signal_fraction,
        size=size,
        experiments=experiments,
        fluctuate=require_flag("fluctuate", fluctuate),
        seed=seed,
        progress_fn=progress_fn,
    )
