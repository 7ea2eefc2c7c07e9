"""The paper's earlier method against the fast one, on the same events.

The earlier method draws pseudo-random points afresh at each grid point, so it runs on a coarse
grid, at a loose precision and with a low point limit. Both are fitted on that grid.
"""

import numpy as np
import physics_common as common
from matplotlib.figure import Figure

import jaxme


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--sample", help="top-pair events; the shipped ones by default")
    parser.add_argument("--events", type=int, default=100)
    options = parser.parse_args(argv)
    events = common.first_events(options.sample, 3 if options.quick else options.events)
    grid = {"mt": [160, 184, 12 if options.quick else 8], "kjes": [0.9, 1.1, 0.1]}
    before = {
        "method": "paper-random",
        "precision": 0.04,
        "max_points": 2**12 if options.quick else 2**17,
    }
    runs = {}
    for name, integration in (("before", before), ("after", {})):
        config = jaxme.load_config(common.signal_only(**integration), grid=grid)
        runs[name] = jaxme.compute_weights(events, config)
    old, new = (weights.log_signal.reshape(len(events), -1) for weights in runs.values())
    relevant = new > new.max(axis=1, keepdims=True) - np.log(100)
    fits = {name: jaxme.fit(weights) for name, weights in runs.items()}

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.hist(np.clip((old - new)[relevant], -0.3, 0.3), np.linspace(-0.3, 0.3, 41))
    left.set(xlabel="ln P before − ln P after, overflow at the ends", ylabel="events × grid points")
    for (name, fit), style in zip(fits.items(), ("-", "--"), strict=True):
        right.plot(
            fit._posterior.mt,
            fit._posterior.projections[0],
            style,
            label=f"{name}: {fit.mt:.2f} ± {fit.mt_error:.2f} GeV",
        )
    right.set(xlabel="$m_t$ [GeV]", ylabel="likelihood / peak", ylim=(0, 1.25))
    right.legend(loc="upper left")
    numbers = {name: [fit.mt, fit.mt_error, fit.kjes, fit.kjes_error] for name, fit in fits.items()}
    numbers |= {
        "events": len(events),
        "difference_quantiles": np.quantile((old - new)[relevant], [0.16, 0.5, 0.84]),
    }
    common.record(options.output, "before_after", numbers)
    figure.savefig(options.output / "before_after.png", dpi=90)
    return numbers


if __name__ == "__main__":
    common.run(main)
