"""Do all the parameters come back, with no calibration, and are the pulls' widths 1?

By default on events from the model itself. Their weights are kept in the output folder, and a later
run uses them again. --weights takes other stored weights of known truth instead.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import physics_common as common

import jaxme


class Case(NamedTuple):
    mt: float
    kjes: float
    fraction: float
    parameters: dict
    events: int = 0
    size: int = 1000  # of a pseudo-experiment: enough that the range does not cut it short


PLAN = [
    Case(167, 0.96, 1, {"b_scale": 1.04}, 5000),
    Case(177, 1.04, 1, {"resolution": 1.2}, 5000),
    Case(172.5, 1, 1, {"delta_mt": 2.5}, 6000, size=4000),
    Case(172.5, 1, 1, {"top_width": 2.0}, 8000, size=8000),
    Case(172.5, 1, 0.7, {"b_scale": 0.97, "resolution": 0.9}, 2000, size=2000),
    Case(167, 0.96, 1, {}, 100_000),
    Case(177, 1.04, 1, {}, 100_000),
    Case(172.5, 1, 0.3, {}, 30_000),
    Case(175, 0.97, 1, {}, 30_000),
    # With --config tevatron-dilepton, whose fits hold k at 1:
    Case(175, 1, 1, {}, 30_000),
    Case(169, 1, 0.9, {}, 30_000),
    Case(172.5, 1, 1, {"resolution": 1.25, "delta_mt": 4.0}, 3000, size=3000),
]
QUICK = [Case(172, 1, 1, {}, 128, size=500)]


def config_of(case, options):
    return jaxme.load_config(options.config, background={"enabled": case.fraction < 1})


def generated_events(case, seed, options):
    truth = {"mt": case.mt, "kjes": case.kjes, "parameters": case.parameters}
    config = config_of(case, options)
    return jaxme.generate(case.events, config, signal_fraction=case.fraction, seed=seed, **truth)


def generated_weights(case, seed, options):
    path = options.output / f"closure_{Path(options.config).stem}_{seed}_{case.events}.parquet"
    events_fn = partial(generated_events, case, seed, options)
    config = config_of(case, options)
    return common.kept_weights(path, events_fn, config, parameters=list(case.parameters))


def check(weights, case, experiments):
    """Vectors run over m_t, k, the case's parameters and, but for the pulls, the fraction."""
    fit = jaxme.fit(weights)
    further = [fit.parameters[name] for name in sorted(case.parameters)]
    truth = [case.mt, case.kjes, *(value for _, value in sorted(case.parameters.items()))]
    values = np.array([fit.mt, fit.kjes, *(p["value"] for p in further), fit.signal_fraction])
    errors = np.array(
        [fit.mt_error, fit.kjes_error, *(p["error"] for p in further), fit.signal_fraction_error]
    )
    ensemble = jaxme.pseudo_experiments(weights, size=case.size, experiments=experiments)
    held = jaxme.fit(weights, fixed=case.parameters) if case.parameters else fit
    return {
        "case": case._asdict(),
        "events": fit.events_used,
        "fitted": values,
        "errors": errors,
        "deviations": (values - [*truth, case.fraction]) / np.where(errors > 0, errors, np.inf),
        "errors_times_root_n": errors * np.sqrt(fit.events_used),
        "mt_error_over_that_with_the_parameters_fixed": fit.mt_error / held.mt_error,
        "pull_width": ensemble.pull_width,
        "pull_width_error": ensemble.pull_width_error,
        "share_at_an_edge": ensemble.at_edge.mean(),
        "warnings": fit.warnings,
    }


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--config", default="tevatron")
    parser.add_argument(
        "--weights", nargs=4, action="append", metavar=("FILE", "MT", "K", "FRACTION")
    )
    parser.add_argument("--cases", nargs="+", type=int, help="only these, counting from 1")
    options = parser.parse_args(argv)
    stored = [Case(*map(float, truth), {}) for _, *truth in options.weights or ()]
    cases = stored or (QUICK if options.quick else PLAN)
    results = []
    for number in options.cases or range(1, len(cases if stored else cases[:9]) + 1):
        case = cases[number - 1]
        if stored:
            weights = jaxme.read_weights(options.weights[number - 1][0])
        else:
            weights = generated_weights(case, number, options)
        numbers = check(weights, case, 200 if options.quick else 1000)
        results.append(common.record(options.output, f"closure_{number}", numbers))
    return results


if __name__ == "__main__":
    common.run(main)
