"""Does the default effort's noise reach a fit, and does it bias one?

The same events are integrated with several seeds, and at 1%. They are split into groups of about
500, each of which is fitted. The noise is the scatter over the seeds in units of a group's own
error. The bias is the seeds' mean minus that of the runs at 1%, on all the events together. Its
error comes from the groups' scatter, or with one group from that of the seeds of both kinds. The
weights are kept, and a later run uses them again.
"""

import numpy as np
import physics_common as common
import samples

import jaxme

GROUP = 500
NAMES = ("mt", "kjes", "signal_fraction")


def events_of(options):
    """The file of data, or else a shuffled mixture with 70% top pairs."""
    if options.data:
        return jaxme.read_events(options.data, options.config, max_events=options.events)[0]
    tops, others = options.sample, options.background
    if not options.quick:  # A quick run takes the shipped events.
        tops = tops or [samples.path("tevatron", "training", options)]
        others = others or samples.path("tevatron", "wjets_training", options)
    return common.mixture(tops, others, options.events)


def fitted(weights, groups):
    """Values and errors, as (all events and then each group, 2, NAMES)."""
    parts = [weights] + [weights[start::groups] for start in range(groups)]
    fits = [jaxme.fit(part) for part in parts]
    keys = [[f"{name}{suffix}" for name in NAMES] for suffix in ("", "_error")]
    return np.array([[[getattr(fit, key) for key in row] for row in keys] for fit in fits])


def error_of_mean(values):
    """Along the first axis."""
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def main(argv=None):
    parser = samples.add_options(common.parser(__doc__))
    parser.add_argument("--sample", nargs="+", help="showered top pairs; simulated by default")
    parser.add_argument("--background", help="showered W + jets; likewise")
    parser.add_argument("--data", help="events to take as they are, in place of both")
    parser.add_argument("--config", default="tevatron")
    parser.add_argument("--events", type=int, default=12_000)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--fine-seeds", type=int, help="runs at 1%%: 1, or 2 for one group")
    parser.add_argument("--name", default="noise", help="of the output files")
    options = parser.parse_args(argv)
    options.events = 30 if options.quick else options.events
    events = events_of(options)
    groups = max(round(len(events) / GROUP), 1)

    if groups == 1 and options.fine_seeds == 1:
        parser.error("with one group of events, the bias's error needs --fine-seeds 2 or more")

    if options.seeds < 2:
        parser.error("the noise needs --seeds 2 or more")

    def run(**integration):
        config = jaxme.load_config(options.config, integration=integration)
        path = options.output / f"{options.name}_{len(events)}_{integration['seed']}.parquet"
        return fitted(common.kept_weights(path, lambda: events, config, jobs=options.jobs), groups)

    fine_seeds = range(999, 999 + (options.fine_seeds or (1 if groups > 1 else 2)))
    fine_runs = np.array([run(seed=seed, precision=0.01, max_points=2**21) for seed in fine_seeds])
    fine, errors = fine_runs.mean(axis=0).swapaxes(0, 1)
    seeds = range(2 if options.quick else options.seeds)
    usual = np.array([run(seed=seed)[:, 0] for seed in seeds])
    # With two leptons k is fixed, and has no error.
    scatter = usual.std(axis=0, ddof=1) / np.where(errors > 0, errors, np.inf)
    shifts = usual.mean(axis=0) - fine
    if groups > 1:
        bias_error = error_of_mean(shifts[1:])
    else:
        bias_error = np.hypot(error_of_mean(usual[:, 0]), error_of_mean(fine_runs[:, 0, 0]))
    vectors = {
        "fit_at_1_percent": fine[0],
        "error": errors[0],
        "scatter_over_error_of_all_events": scatter[0],
        "scatter_over_error_rms_of_groups": np.sqrt((scatter[1:] ** 2).mean(axis=0)),
        "bias": shifts[0],
        "bias_error": bias_error,
    }
    numbers = {key: dict(zip(NAMES, vector, strict=True)) for key, vector in vectors.items()}
    return common.record(options.output, options.name, {"events": len(events), **numbers})


if __name__ == "__main__":
    common.run(main)
