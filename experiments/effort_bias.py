"""How much of a closure case's miss is due to the default effort?

The first events of a case of closure.py are integrated again at 2%, on the 3 x 3 hypotheses around
the truth alone. With s an event's slopes of ln P there, and C one event's covariance of (m_t, k),
the default effort moves a fit by the mean of C (s - s at 2%). The events' own scatter cancels in
that difference, and so does sigma_obs.
"""

from pathlib import Path

import closure
import numpy as np
import physics_common as common
import scores

import jaxme

MASS_STEP, SCALE_STEP = 1, 0.01


def slopes(weights, mt, kjes):
    """d ln P / d (m_t, k) as (events, 2), before the division by sigma_obs."""
    i = np.abs(weights.mt - mt).argmin()
    j = np.abs(weights.kjes - kjes).argmin()
    logs = weights.log_signal
    by_mass = (logs[:, i + 1, j] - logs[:, i - 1, j]) / (weights.mt[i + 1] - weights.mt[i - 1])
    by_scale = (logs[:, i, j + 1] - logs[:, i, j - 1]) / (weights.kjes[j + 1] - weights.kjes[j - 1])
    return np.column_stack([by_mass, by_scale])


def fine_weights(case, seed, count, options):
    grid = {
        "mt": [case.mt - MASS_STEP, case.mt + MASS_STEP, MASS_STEP],
        "kjes": [case.kjes - SCALE_STEP, case.kjes + SCALE_STEP, SCALE_STEP],
    }
    integration = {"precision": 0.02, "seed": 999}
    config = jaxme.load_config(closure.config_of(case, options), grid=grid, integration=integration)
    path = options.output / f"effort_bias_{Path(options.config).stem}_{seed}_{count}.parquet"
    return common.kept_weights(
        path, lambda: closure.generated_events(case, seed, options)[:count], config
    )


def bias(case, seed, options):
    count = min(options.events, case.events)
    usual = closure.generated_weights(case, seed, options)[:count]
    fine = fine_weights(case, seed, count, options)
    truth = case.mt, case.kjes
    covariance = scores.influences(usual, *truth)[1]
    moves = (slopes(usual, *truth) - slopes(fine, *truth)) @ covariance
    return {
        "truth": truth,
        "events": count,
        "bias": moves.mean(axis=0),
        "bias_error": moves.std(axis=0, ddof=1) / np.sqrt(count),
    }


def main(argv=None):
    parser = common.parser(__doc__, quick=False)
    parser.add_argument("--config", default="tevatron")
    parser.add_argument("--cases", nargs="+", type=int, choices=(6, 7, 9), default=(6, 7))
    parser.add_argument("--events", type=int, default=60_000, help="of each case")
    options = parser.parse_args(argv)
    for number in options.cases:
        numbers = bias(closure.PLAN[number - 1], number, options)
        common.record(options.output, f"effort_bias_{number}", numbers)


if __name__ == "__main__":
    common.run(main)
