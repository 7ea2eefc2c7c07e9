"""What the second presets gain on showered events that nothing was fitted to.

The test sample has many masses. Each event's score s is taken at its own true mass, with the signal
fraction fitted. With H the mean curvature, an event moves a large fit by -s / H, so that quantity's
mean is the bias and its spread the error times root N. Its trend with the mass gives the response.
"""

import time

import numpy as np
import physics_common as common
import pyarrow.parquet as pq
import samples
from scipy.optimize import minimize_scalar

import jaxme
from jaxme.detector.events import B_HAD, B_LEP, LIGHT
from jaxme.processes.reconstruction import JET_COLUMNS

PARTS = ("mass", "mixture", "assignments")


def sample_rows(collider, options):
    """Rows from all over the file, whose mass changes only every thousand."""
    table = pq.read_table(samples.path(collider, "test", options))
    return table.take(np.random.default_rng(0).permutation(len(table))[: options.rows])


def weights_of(source, preset, name, options):
    """The weights, and the CPU seconds per event after the first chunks if they were made now."""
    times = []

    def progress_fn(done, total):
        times.append((done, time.process_time()))

    path = options.output / f"showers_{preset}_{name}_{options.rows}.parquet"
    arguments = {"jobs": options.jobs, "progress_fn": progress_fn}
    weights = common.kept_weights(path, lambda: source, preset, **arguments)
    if len(times) < 6 or options.jobs > 1:
        return weights, None
    return weights, (times[-1][1] - times[3][1]) / (times[-1][0] - times[3][0])


def at_truth(weights, mt, steps=(0, 0)):
    """ln P_sig and ln P_bkg, so many grid steps from the node nearest to each event's truth."""
    signal, background = weights.log_probabilities()
    i = np.abs(weights.mt - mt[:, None]).argmin(axis=1) + steps[0]
    j = np.abs(weights.kjes - 1).argmin() + steps[1]
    return signal[np.arange(len(mt)), i, j], background[:, j]


def fraction(signal, background):
    """The likeliest share of signal, and its error."""
    ratio = np.exp(np.clip(background - signal, -60, 60))
    best = minimize_scalar(lambda f: -np.log(f + (1 - f) * ratio).sum(), bounds=(0, 1)).x
    return best, (((1 - ratio) / (best + (1 - best) * ratio)) ** 2).sum() ** -0.5


def influences(weights, mt):
    """Each event's -s / H in (m_t, k), the likelihood's own covariance, and the fraction."""
    share = fraction(*at_truth(weights, mt))
    steps = np.array([np.diff(weights.mt)[0], np.diff(weights.kjes)[0]])

    def log_l(*where):
        signal, background = at_truth(weights, mt, where)
        return np.logaddexp(signal + np.log(share[0]), background + np.log(1 - share[0]))

    score = np.array([log_l(1, 0) - log_l(-1, 0), log_l(0, 1) - log_l(0, -1)]) / 2
    mixed = (log_l(1, 1) - log_l(1, -1) - log_l(-1, 1) + log_l(-1, -1)) / 4
    by_mass = log_l(1, 0) - 2 * log_l(0, 0) + log_l(-1, 0)
    by_scale = log_l(0, 1) - 2 * log_l(0, 0) + log_l(0, -1)
    curvature = np.array([[by_mass, mixed], [mixed, by_scale]])
    nearest = weights.mt[np.abs(weights.mt - mt[:, None]).argmin(axis=1)]
    score += curvature[0] * (mt - nearest) / steps[0]
    covariance = np.linalg.inv(-curvature.mean(axis=2))
    return (covariance @ score).T * steps, covariance * np.outer(steps, steps), share


def summary(weights, mt):
    moves, own, share = influences(weights, mt)
    spread, root = moves.std(axis=0), np.sqrt(len(mt))
    return {
        "events": len(mt),
        "fraction": share,
        "bias": moves.mean(axis=0),
        "bias_error": spread / root,
        "error_times_root_n": spread,
        "own_error_times_root_n": np.sqrt(np.diag(own)),
        "response": [1 + np.polyfit(mt, moves[:, 0], 1)[0], spread[0] / mt.std() / root],
    }


def true_masses(table, weights):
    by_id = dict(zip(table["event"].to_pylist(), table["true_mt"].to_pylist(), strict=True))
    return np.array([by_id[event] for event in weights.event])


def mass(preset, table, options):
    weights, seconds = weights_of(table, preset, "tops", options)
    jets = np.isfinite(jaxme.read_events(table, preset)[0].jet_pt).sum(axis=1)
    mt = true_masses(table, weights)
    found = {"all": summary(weights, mt), "cpu_seconds_per_event": seconds}
    for count in np.unique(jets) if jets.max() > 4 else ():
        part = summary(weights[jets == count], mt[jets == count])
        # sigma_obs is that of all jet counts together, so one count's mean score is no bias.
        found[f"{count} jets"] = {key: value for key, value in part.items() if "bias" not in key}
    return found


def mixture(preset, table, options):
    """The fraction that is fitted to 70% top pairs."""
    tops, _ = weights_of(table, preset, "tops", options)
    path = samples.path(preset.removesuffix("-v2"), "wjets_test", options)
    events, _ = jaxme.read_events(path, preset, max_events=len(tops) * 3 // 7)
    others, _ = weights_of(events, preset, "wjets", options)
    tops = tops[: len(others) * 7 // 3]
    mt = true_masses(table, tops)
    both = np.concatenate([at_truth(tops, mt), at_truth(others, mt[: len(others)])], axis=1)
    return {"events": both.shape[1], "fraction": fraction(*both)}


def true_jets(events):
    """As ``reconstruct`` numbers them."""
    numbers = np.arange(1, events.jet_role.shape[1] + 1)
    b = [((events.jet_role == role) * numbers).max(axis=1) for role in (B_LEP, B_HAD)]
    light = np.sort(np.where(events.jet_role == LIGHT, numbers, 99), axis=1)[:, :2] % 99
    return np.column_stack([*b, light])


def assignments(preset, table, options):
    """At 172.5 GeV for every event, whatever its mass."""
    events, _ = jaxme.read_events(table, preset)
    config = jaxme.load_config(preset, background={"enabled": False})
    found = jaxme.reconstruct(events, config, jobs=options.jobs)
    truth, jets = true_jets(events), np.isfinite(events.jet_pt).sum(axis=1)
    right = (np.column_stack([found[name] for name in JET_COLUMNS]) == truth).all(axis=1)
    complete, chance = (truth > 0).all(axis=1), found["assignment_probability"]
    fifths = np.array_split(np.argsort(chance), 5)
    numbers = {"stated_and_true_by_fifth": [[chance[i].mean(), right[i].mean()] for i in fifths]}
    for count in np.unique(jets):
        rows = complete & (jets == count)
        numbers[f"{count} jets"] = {"complete": rows.sum(), "right": right[rows].mean()}
    place = {event: row for row, event in enumerate(table["event"].to_pylist())}
    for name in ("neutrino_pz", "pair_mass"):
        miss = found[name] - table[f"true_{name}"].to_numpy()[[place[i] for i in events.event]]
        within = np.mean(np.abs(miss) < found[f"{name}_width"])
        numbers[name] = {"miss": np.quantile(miss, [0.16, 0.5, 0.84]), "within_its_width": within}
    return numbers


def main(argv=None):
    parser = samples.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("presets", nargs="+", help="such as tevatron tevatron-v2")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--rows", type=int, default=10_000, help="before the selection")
    options = parser.parse_args(argv)
    for preset in options.presets:
        table = sample_rows(preset.removesuffix("-v2"), options)
        for part in options.parts:
            numbers = globals()[part](preset, table, options)
            common.record(options.output, f"showers_{preset}_{part}", numbers)


if __name__ == "__main__":
    common.run(main)
