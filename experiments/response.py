"""Response and pull width in m_t and k, per channel, and each mass left out of the calibration.

Give weight files as for `jaxme calibrate`, or a preset whose showered pools are to be used. With
neither, events are generated from the model.
"""

from dataclasses import replace

import numpy as np
import physics_common as common
import pools

import jaxme
from jaxme.inference.calibration import channel_ensembles
from jaxme.inference.constraints import Constraints
from jaxme.inference.response import calibrated_ensemble, fit_response
from jaxme.report.calibration import describe, plot_calibration


def weights_of(options):
    if options.showered:
        signal = pools.signal_weights(options.showered, options)
        return signal, pools.background_weights(options.showered, options)
    if options.signal:
        signal = {(float(mt), float(k)): jaxme.read_weights(file) for file, mt, k in options.signal}
        return signal, {float(k): jaxme.read_weights(file) for file, k in options.background or ()}
    points, count = (
        ([(165, 1), (172, 1), (179, 1), (172, 0.94)], 128)
        if options.quick
        else (pools.points(), 3500)
    )
    config = jaxme.load_config(background={"enabled": not options.quick})

    def weights(seed, **truth):
        return jaxme.compute_weights(jaxme.generate(count, config, seed=seed, **truth), config)

    signal = {(mt, k): weights(seed, mt=mt, kjes=k) for seed, (mt, k) in enumerate(points)}
    scales = () if options.quick else (0.95, 1.0, 1.05)
    return signal, {k: weights(10 + i, kjes=k, signal_fraction=0) for i, k in enumerate(scales)}


def left_out(ensembles, mass):
    """The calibrated mean at this mass and k = 1 minus the truth, from the other masses alone."""
    misses, variances, widths = [], [], []
    for runs in ensembles.values():
        rest = {truth: run for truth, run in runs.items() if truth[0] != mass}
        if len({k for _, k in rest}) < 2:
            # This mass holds the only scan in k. Keep the scan's slopes, but not its level.
            (other, _), host = next(iter(rest.items()))
            step = 0.05 * fit_response(runs).slopes[:, 1]
            rest[other, 1.05] = replace(host, estimates=host.estimates + step)
        response = fit_response(rest)
        run = calibrated_ensemble(response, runs[mass, 1.0])
        lever = np.linalg.inv(response.slopes)[0] @ np.kron(np.eye(2), [1, mass - 172.5, 0])
        misses.append(run.mean[0] - mass)
        variances.append(run.mean_error[0] ** 2 + lever @ response.covariance @ lever)
        widths.append(run.pull_width)
    weight = 1 / np.array(variances)
    return {
        "miss": weight @ misses / weight.sum(),
        "error": weight.sum() ** -0.5,
        "pull_widths": np.array(widths),
    }


def main(argv=None):
    parser = pools.add_options(common.parser(__doc__))
    parser.add_argument("--showered", metavar="PRESET")
    parser.add_argument("--signal", nargs=3, action="append", metavar=("FILE", "MT", "K"))
    parser.add_argument("--background", nargs=2, action="append", metavar=("FILE", "K"))
    options = parser.parse_args(argv)
    signal, background = weights_of(options)
    size, experiments = (500, 200) if options.quick else (1000, 1000)
    settings = {"size": size, "experiments": experiments, "fluctuate": False}
    settings["signal_fraction"] = 0.7 if background else 1.0
    calibration = jaxme.calibrate(signal, background, **settings, fixed=pools.HELD)
    # The same pseudo-experiments once more, since a calibration does not keep them.
    free = Constraints({}, {}, ())
    ensembles = {
        name: dict(channel_ensembles(signal, background, free, name, 0, **settings))
        for name in calibration.channels
    }
    options.output.mkdir(parents=True, exist_ok=True)
    plot_calibration(calibration, options.output / "response.png")
    jaxme.save_calibration(calibration, options.output / "calibration.json")
    print(describe(calibration))
    after = {
        name: np.array(
            [
                calibrated_ensemble(calibration.channels[name], run).pull_width
                for run in runs.values()
            ]
        )
        for name, runs in ensembles.items()
    }
    numbers = {
        "slopes": {name: np.diag(r.slopes) for name, r in calibration.channels.items()},
        "chi2": {name: (r.chi2, r.degrees_of_freedom) for name, r in calibration.channels.items()},
        "pull_width_before": {name: r.point_pull_width for name, r in calibration.channels.items()},
        "pull_width_error": {
            name: r.point_pull_width_error.mean(axis=0) for name, r in calibration.channels.items()
        },
        "pull_width_after": after,
        "left_out": {mt: left_out(ensembles, mt) for mt, k in signal if k == 1},
    }
    return common.record(options.output, "response", numbers)


if __name__ == "__main__":
    common.run(main)
