"""Do m_t, k and the signal fraction come back, with no calibration, and are the pulls' widths 1?

By default on events from the model itself. --weights takes stored weights of known truth instead.
"""

import numpy as np
import physics_common as common

import jaxme


def check(weights, truth, size, experiments):
    fit = jaxme.fit(weights)
    values = np.array([fit.mt, fit.kjes, fit.signal_fraction])
    errors = np.array([fit.mt_error, fit.kjes_error, fit.signal_fraction_error])
    ensemble = jaxme.pseudo_experiments(weights, size=size, experiments=experiments)
    return {
        "truth": truth,
        "events": fit.events_used,
        "fitted": values,
        "errors": errors,
        "deviations": (values - truth) / np.where(errors > 0, errors, np.inf),
        "pull_width": ensemble.pull_width,
        "pull_width_error": ensemble.pull_width_error,
        "warnings": fit.warnings,
    }


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--config", default="tevatron")
    parser.add_argument(
        "--weights", nargs=4, action="append", metavar=("FILE", "MT", "K", "FRACTION")
    )
    options = parser.parse_args(argv)
    cases = [
        (jaxme.read_weights(file), tuple(map(float, truth)))
        for file, *truth in options.weights or ()
    ]
    plan = [
        (167, 0.96, 1, 10_000),
        (177, 1.04, 1, 10_000),
        (172.5, 1, 0.3, 3000),
        (172.5, 1, 0.7, 3000),
    ]
    for seed, (mt, kjes, fraction, count) in enumerate(
        [] if cases else [(172, 1, 1, 256)] if options.quick else plan, 1
    ):
        config = jaxme.load_config(options.config, background={"enabled": fraction < 1})
        events = jaxme.generate(
            count, config, mt=mt, kjes=kjes, signal_fraction=fraction, seed=seed
        )
        cases.append((jaxme.compute_weights(events, config), (mt, kjes, fraction)))
    size, experiments = (500, 200) if options.quick else (1000, 1000)
    return common.record(
        options.output, "closure", [check(*case, size, experiments) for case in cases]
    )


if __name__ == "__main__":
    common.run(main)
