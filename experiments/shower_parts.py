"""What each part of ``detector.showers`` gains, as they are switched on one after another.

Each model is fitted to the Tevatron training sample, and sees the same showered top pairs with four
to six jets, without a background. Its error is the spread of the events' moves of the fit, so the
response is not undone. A ratio's uncertainty is from a jackknife over the shared events.
"""

import numpy as np
import physics_common as common
import pools
import scores
from make_presets import learned

import jaxme

#: In the order in which they are added. The last one completes ``tevatron-v2``.
PARTS = ("lost", "displaced", "masses", "network", "corrected")
NEAR_THE_TRUTH = {"mt": [170.5, 174.5, 2], "kjes": [0.98, 1.02, 0.02]}


def model(step, options):
    """Step 0 is the first preset, and step 1 has radiation and the missing momentum alone."""
    if step == 0:
        return jaxme.load_config("tevatron", selection={"max_jets": 6, "extra_jets": "sum"})
    if step > len(PARTS):
        return jaxme.load_config("tevatron-v2")
    path = options.output / f"shower_parts_{step}.toml"
    if not path.exists():
        switches = dict.fromkeys(PARTS[step - 1 :], False)
        jaxme.save_config(learned("tevatron", options, **switches), path)
    return jaxme.load_config(path)


def weights(step, options):
    config = model(step, options)
    config = jaxme.load_config(config, grid=NEAR_THE_TRUTH, background={"enabled": False})
    path = options.output / f"shower_parts_{step}_{options.rows}.parquet"
    events = pools.events("tevatron-v2", pools.NOMINAL, 1.0, options)
    return common.kept_weights(path, lambda: events, config, jobs=options.jobs)


def compare(moves, before, ids):
    """Each as a value and its error. ``before`` holds the moves of the step before."""

    def statistics(keep_fn):
        error, earlier = moves[keep_fn(ids)].std(), before[keep_fn(ids)].std()
        return error, error / earlier, moves[keep_fn(ids)].mean()

    names = "error_times_root_n", "over_the_step_before", "bias"
    return dict(zip(names, scores.jackknife(statistics), strict=True))


def main(argv=None):
    parser = pools.add_options(common.parser(__doc__, quick=False))
    options = parser.parse_args(argv)
    numbers, before = {}, None
    for step, name in enumerate(("tevatron", "radiation", *PARTS)):
        found = weights(step, options)
        assert np.isfinite(found.log_signal).all()
        moves = scores.influences(found, pools.NOMINAL, 1.0)[0][:, 0]
        numbers[name] = compare(moves, moves if before is None else before, found.event)
        before = moves
    return common.record(options.output, "shower_parts", {"events": len(before), **numbers})


if __name__ == "__main__":
    common.run(main)
