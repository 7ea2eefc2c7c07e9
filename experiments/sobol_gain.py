"""What do Sobol points gain over pseudo-random ones, event by event?

Both integrate the same events to 1%: in the paper's algorithm at (172 GeV, 1), and in the fast
method on the whole grid. A gain is the pseudo-random cost over the Sobol one:

    by the stopping rule   the cost is the points that were spent
    by true error          the cost is points x (ln P - ln P of a long run)^2, averaged over seeds

"typical" is the geometric mean of the events' gains, with the factor that is its standard error.
"whole sample" divides the summed points, and multiplies by the ratio of the mean squared misses.
Events whose four jets all match a quark are given apart from the others. Each run is kept.
"""

import json
from contextlib import ExitStack
from unittest import mock

import jax
import numpy as np
import physics_common as common

import jaxme
from jaxme.engine import kernel, schedule, store
from jaxme.engine.compiled import compiled

MATCHED = common.HERE.parent / "tests" / "data" / "demo_matched.json"
ONE_POINT = {"mt": [172, 172, 1], "kjes": [1, 1, 1]}


def pseudo_random(keys, block, dimension, size, dtype):
    """In place of ``owen_points``."""
    key = jax.random.fold_in(jax.random.key(keys[0]), block)
    return jax.random.uniform(key, (dimension, len(keys), size), dtype, 1e-7, 1 - 1e-7)


def without_sobol():
    """The fast method on pseudo-random points, traced afresh."""
    stack = ExitStack()
    stack.enter_context(mock.patch.object(kernel, "owen_points", pseudo_random))
    stack.enter_context(mock.patch.object(store, "origin_digest", lambda signature: None))
    stack.enter_context(
        mock.patch.multiple(compiled(schedule.whole_pass, "integrand"), _traced={}, _programs={})
    )
    return stack


def gains(random, sobol):
    """From the points and the misses of each, as (2, seeds, events)."""
    points = [each[0].mean(axis=0) for each in (random, sobol)]
    squares = [(each[1] ** 2).mean(axis=0) for each in (random, sobol)]
    by_rule = points[0] / points[1]

    def typical(ratios):
        logs = np.log(ratios)
        return np.exp([logs.mean(), logs.std(ddof=1) / np.sqrt(len(logs))])

    whole = points[0].sum() / points[1].sum()
    return {
        "events": len(by_rule),
        "typical_by_rule": typical(by_rule),
        "typical_by_true_error": typical(by_rule * squares[0] / squares[1]),
        "whole_sample_by_rule": whole,
        "whole_sample_by_true_error": whole * squares[0].mean() / squares[1].mean(),
        "rms_true_error": np.sqrt([each.mean() for each in squares]),
        "true_error_of_68_percent": [
            np.quantile(np.abs(each[1]), 0.68) for each in (random, sobol)
        ],
        "misses_beyond_10_percent": [(np.abs(each[1]) > 0.1).sum() for each in (random, sobol)],
        "mean_points": [each.mean() for each in points],
    }


def matched_of(events, sample):
    """Whether each event's four jets all match a quark. The shipped events' truth is kept apart."""
    if sample is None:
        return np.isin(events.event, json.loads(MATCHED.read_text()))
    if events.jet_role is None:
        raise jaxme.InputError(f"{sample} needs the truth columns jetN_role")
    return (events.jet_role > 0).all(axis=1)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--sample", help="showered top pairs; the shipped ones by default")
    parser.add_argument("--events", type=int, default=100)
    options = parser.parse_args(argv)
    events = common.first_events(options.sample, 12 if options.quick else options.events)
    matched = matched_of(events, options.sample)
    precision, limit = (0.05, 2**13) if options.quick else (0.01, 2**24)
    options.output.mkdir(parents=True, exist_ok=True)

    def run(name, grid, seeds, **integration):
        """Points and ln P at (172 GeV, 1), as (2, seeds, events)."""
        path = options.output / f"sobol_{name}_{len(events)}.npy"
        if not path.exists():
            rows = []
            for seed in seeds:
                settings = {"precision": precision, "max_points": limit, "seed": seed} | integration
                config = jaxme.load_config(common.signal_only(**settings), grid=grid)
                found = common.density_fn(config)(events)
                place = config.grid.mt_values.index(172), config.grid.kjes_values.index(1)
                rows.append((found.points, found.log_density[:, *place]))
            np.save(path, np.swapaxes(rows, 0, 1))
        return np.load(path)

    truth = run("truth", ONE_POINT, [999], precision=precision / 5, max_points=2**24)[1]
    paper = [run(name, ONE_POINT, [0], method=name) for name in ("paper-random", "paper-sobol")]
    with without_sobol():
        fast = [run("fast-random", {}, range(2))]
    fast.append(run("fast-sobol", {}, range(2)))
    subsets = {"all": np.ones_like(matched), "matched": matched, "unmatched": ~matched}
    numbers = {
        method: {
            name: gains(*(np.array([points, logs - truth])[..., rows] for points, logs in pair))
            for name, rows in subsets.items()
        }
        for method, pair in (("paper", paper), ("fast", fast))
    }
    return common.record(options.output, "sobol_gain", numbers)


if __name__ == "__main__":
    common.run(main)
