"""Does the default effort's noise reach a fit, and does it bias a density or a fit?

The same events are integrated with several seeds, and once in a long run whose proposals adapt, and
so owe nothing to a network. With s an event's slopes of ln L at the truth, and C one event's
covariance of (m_t, k), the event moves a fit by C s / N. The noise is the scatter of C s over the
seeds, in units of the root of C. The bias is its mean, less the long run's. The events' own scatter
cancels in that difference, and so does sigma_obs. The long run is kept, and used again.
"""

import numpy as np
import physics_common as common
import samples

import jaxme


def events_of(options):
    """The file of data, the model's own top pairs, or a showered mixture with 70% of them."""
    if options.data:
        return jaxme.read_events(options.data, options.config, max_events=options.events)[0]
    if options.generate:
        mt, kjes = options.truth
        return jaxme.generate(options.events, options.config, mt=mt, kjes=kjes, seed=5)
    tops, others = options.sample, options.background
    if not options.quick:  # A quick run takes the shipped events.
        tops = tops or [samples.path("tevatron", "training", options)]
        others = others or samples.path("tevatron", "wjets_training", options)
    return common.mixture(tops, others, options.events, options.config)


def slopes(weights, mt, kjes, fraction):
    """d ln L / d (m_t, k) as (events, 2). With two leptons k is held, and left out."""
    signal, background = weights.log_probabilities()
    if background is not None:
        signal = np.logaddexp(signal + np.log(fraction), background[:, None] + np.log1p(-fraction))
    i, j = np.abs(weights.mt - mt).argmin(), np.abs(weights.kjes - kjes).argmin()
    by_mass = np.gradient(signal[:, :, j], weights.mt, axis=1)[:, i]
    by_scale = np.gradient(signal[:, i], weights.kjes, axis=1)[:, j]
    return np.column_stack([by_mass, by_scale])[:, : 1 + weights.config.selection.measures_scale]


def mean_and_error(values):
    """Along the first axis."""
    return [values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))]


def main(argv=None):
    parser = samples.add_options(common.parser(__doc__))
    parser.add_argument("--sample", nargs="+", help="showered top pairs; simulated by default")
    parser.add_argument("--background", help="showered W + jets; likewise")
    parser.add_argument("--data", help="events to take as they are, in place of both")
    parser.add_argument("--generate", action="store_true", help="the model's top pairs, alone")
    parser.add_argument("--truth", nargs=2, type=float, default=(172, 1), metavar=("MT", "K"))
    parser.add_argument("--config", default="tevatron")
    parser.add_argument("--events", type=int, default=1000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--precision", type=float, default=0.025, help="of the long run")
    parser.add_argument("--name", default="noise", help="of the output files")
    options = parser.parse_args(argv)
    if options.seeds < 2:
        parser.error("the noise needs --seeds 2 or more")
    if options.quick:
        options.events, options.seeds = 30, 2
    events = events_of(options)
    config = jaxme.load_config(options.config, background={"enabled": not options.generate})

    settings = {
        "seed": 999,
        "precision": options.precision,
        "proposals": "adaptive",
        "max_points": 2**20,
    }
    path = options.output / f"{options.name}_{len(events)}_long.parquet"
    long = common.kept_weights(
        path, lambda: events, jaxme.load_config(config, integration=settings), jobs=options.jobs
    )
    seeded = [
        jaxme.load_config(config, integration={"seed": seed}) for seed in range(options.seeds)
    ]
    runs = [jaxme.compute_weights(events, each, jobs=options.jobs) for each in seeded]

    given = *options.truth, np.clip(jaxme.fit(long).signal_fraction, 0.01, 0.99)
    exact = slopes(long, *given)
    covariance = np.linalg.inv(np.atleast_2d(np.cov(exact.T)))
    moves = np.array([slopes(run, *given) - exact for run in runs]) @ covariance
    numbers = {
        "events": len(events),
        "noise": np.sqrt(moves.var(axis=0, ddof=1).mean(axis=0) / np.diag(covariance)),
        "bias_of_the_fit": mean_and_error(moves.mean(axis=0)),
    }
    mass, scales = np.abs(long.mt - options.truth[0]).argmin(), [0, len(long.kjes) // 2, -1]
    for process in long.processes:
        key = f"log_{process}"
        change = np.mean([getattr(run, key) - getattr(long, key) for run in runs], axis=0)
        change = change[:, mass] if process == "signal" else change
        numbers[f"bias_of_{key}_at_three_k"] = mean_and_error(change[:, scales])
    return common.record(options.output, options.name, numbers)


if __name__ == "__main__":
    common.run(main)
