"""Every method on the same events, compared at equal true error.

The true error is the 68% quantile over events of |ln P - ln P of a long run| at (172 GeV, 1). The
slow methods run at that one mass, (a) and (b) at that one k, and are scaled to the 25 x 21 grid.
Times are then scaled to a true error of 1% as its inverse square.
"""

import numpy as np
import physics_common as common

import jaxme
from benchmarks import vegas_driver
from jaxme.api.models import make_model

MASSES, SCALES, PRECISION = 25, 21, 0.01
ONE_MASS, ONE_POINT = {"mt": [172, 172, 1]}, {"mt": [172, 172, 1], "kjes": [1, 1, 1]}


def _config(grid, **integration):
    return jaxme.load_config(common.signal_only(**integration), grid=grid)


def _density_fn(grid, **integration):
    return common.density_fn(_config(grid, **integration))


def _central(log_density):
    return log_density[:, log_density.shape[1] // 2, log_density.shape[2] // 2]


def _row(seconds, misses, compilation, **more):
    error = np.quantile(np.abs(misses), 0.68)
    return {
        "seconds_per_event": seconds,
        "true_error": error,
        "true_error_rms": np.sqrt(np.mean(np.square(misses))),
        "seconds_at_1_percent": seconds * (error / PRECISION) ** 2,
        "compilation": compilation,
        **more,
    }


def _time(events, truth, grid, factor, limit, seeds=(0,), **integration):
    """A short run, twice, takes the compilation out of the timed one."""
    short = _density_fn(grid, **{**integration, "precision": 0.5, "max_points": 1024})
    first, second = (common.cpu_time(lambda: short(events[:1]))[1] for _ in range(2))
    fns = [
        _density_fn(grid, precision=PRECISION, max_points=limit, seed=seed, **integration)
        for seed in seeds
    ]
    runs, seconds = common.cpu_time(lambda: [fn(events) for fn in fns])
    misses = [_central(run.log_density) - truth for run in runs]
    reached = np.mean([run.status == "ok" for run in runs])
    row = _row(seconds * factor / len(events) / len(seeds), misses, first - second, reached=reached)
    print(integration, row, flush=True)
    return row


def _time_vegas(events, truth, limit, settings):
    model = make_model(_config(ONE_MASS))
    warm = {"neval": 1024}
    first, second = (
        common.cpu_time(lambda: vegas_driver.integrate(model, events[:1], warm, 1, 1))[1]
        for _ in range(2)
    )
    rows = []
    for setting in settings:
        (values, adapting), seconds = common.cpu_time(
            lambda s=setting: vegas_driver.integrate(model, events, s, PRECISION, limit)
        )
        # In vegas's favour, its maps are adapted once and assumed to serve every mass as well.
        total = (adapting + MASSES * (seconds - adapting)) / len(events)
        rows.append(_row(total, values - truth, first - second, settings=setting))
        print("vegas", rows[-1], flush=True)
    return min(rows, key=lambda row: row["seconds_at_1_percent"])


def compare(options):
    events = common.first_events(options.sample, 2 if options.quick else options.events)
    limit, seeds = (2**12, (0,)) if options.quick else (2**24, range(4))
    long_run = _density_fn(ONE_POINT, precision=0.02 if options.quick else 0.002, seed=999)
    truth = _central(long_run(events).log_density)
    rows = {"fast": _time(events, truth, {}, 1, limit, seeds, method="fast")}
    if not options.quick:
        rows["fast, float64"] = _time(
            events, truth, {}, 1, limit, seeds, method="fast", dtype="float64"
        )
        rows["(a) pseudo-random"] = _time(
            events, truth, ONE_POINT, MASSES * SCALES, limit, method="paper-random"
        )
        rows["(b) Sobol"] = _time(
            events, truth, ONE_POINT, MASSES * SCALES, limit, method="paper-sobol"
        )
    rows["(c) Sobol, k factored"] = _time(
        events, truth, ONE_MASS, MASSES, limit, method="paper-factored"
    )
    rows["vegas"] = _time_vegas(
        events, truth, limit, vegas_driver.SETTINGS[: 1 if options.quick else None]
    )
    for row in rows.values():
        row["times_slower_than_fast"] = (
            row["seconds_at_1_percent"] / rows["fast"]["seconds_at_1_percent"]
        )
    return {"events": len(events), **rows}
