"""How each preset does on showered events that no detector was fitted to.

The parts:

census       how many events have a quark without a jet, or further jets; and the W's mass on
             the jets' axes
mass         pseudo-experiments of pure top pairs: bias, response, and error with that undone
mixture      the fit of 70% top pairs, with and without P_bkg, and how well the densities separate
network      the error for four jets, over that of experiments/network.py on the same events
assignments  how often ``reconstruct`` is right, and whether it knows
speed        CPU time per event over that of the collider's first preset, in turns
"""

from functools import partial

import network as rival
import numpy as np
import physics_common as common
import pools
import pyarrow.parquet as pq
import samples
import scores

import jaxme
from jaxme.detector.events import B_HAD, B_LEP, LIGHT, concatenate
from jaxme.detector.training import axis_correction
from jaxme.inference.ensemble import restricted
from jaxme.inference.response import fit_response
from jaxme.io.calibration import SHIPPED as CALIBRATED
from jaxme.processes.reconstruction import jet_columns
from jaxme.reactions.top_pairs import LEPTON_JETS

PARTS = ("census", "mass", "mixture", "network", "assignments", "speed")
SIZE, EXPERIMENTS = 1000, 500
RECONSTRUCTED = 10_000
JET_COLUMNS = jet_columns(LEPTON_JETS.chain)


def jet_counts(events):
    return np.isfinite(events.jet_pt).sum(axis=1)


def census(preset, options):
    events = pools.events(preset, pools.NOMINAL, 1.0, options)
    return {
        "events": len(events),
        "with_an_unmatched_quark": (true_jets(events) == 0).any(axis=1).mean(),
        "with_further_jets": (jet_counts(events) > 4).mean(),
        "w_mass_over_that_on_the_axes": axis_correction(events, jaxme.load_config(preset)),
    }


def weights_by_point(preset, options, jets=None):
    """Of all events, or of those with so many jets."""
    found = {}
    for point in pools.points(options.masses):
        weights = pools.weights(preset, *point, options)
        counts = jet_counts(pools.events(preset, *point, options))
        found[point] = weights[counts == jets] if jets else weights
    return found


def responses(signal):
    """From pseudo-experiments of both channels together, with the signal fraction fitted."""
    runs = {
        point: jaxme.pseudo_experiments(weights, size=SIZE, experiments=EXPERIMENTS, seed=seed)
        for seed, (point, weights) in enumerate(signal.items())
    }
    response = fit_response({point: restricted(run, ("mt", "kjes")) for point, run in runs.items()})
    errors = np.sqrt(np.diag(response.covariance)).reshape(2, 3)
    return {
        "events": sum(len(weights) for (_, kjes), weights in signal.items() if kjes == 1),
        "bias": np.column_stack([response.offset, errors[:, 0]]),
        "response": np.column_stack([np.diag(response.slopes), np.diag(errors[:, 1:])]),
        "error_times_root_n": response.spread * np.sqrt(SIZE),
        "fraction": np.mean([run.signal_fraction for (_, k), run in runs.items() if k == 1]),
    }


def scatter_over_own_error(signal):
    """For m_t and k, each with its error. The likelihood's own error is that of its curvature."""
    pulls, ids = [], []
    for (mt, kjes), weights in signal.items():
        if kjes == 1:
            moves, covariance = scores.influences(weights, mt, kjes)
            pulls.append(moves / np.sqrt(np.diag(covariance)))
            ids.append(weights.event)
    pulls, ids = np.concatenate(pulls), np.concatenate(ids)
    return scores.jackknife(lambda keep_fn: pulls[keep_fn(ids)].std(axis=0))


def mass(preset, options):
    signal = weights_by_point(preset, options)
    found = responses(signal) | {"scatter_over_own_error": scatter_over_own_error(signal)}
    stored = len(pools.stored(preset, pools.NOMINAL, 1.0, options))
    selected = len(signal[pools.NOMINAL, 1.0]) / stored
    found["error_times_root_of_stored_events"] = found["error_times_root_n"][0] / np.sqrt(selected)
    if jaxme.load_config(preset).selection.max_jets > 4:
        # sigma_obs is that of all jet counts together, so one count's offset is no bias.
        four = responses(weights_by_point(preset, options, jets=4))
        found["four jets"] = {key: value for key, value in four.items() if key != "bias"}
    return found


def mixture(preset, options):
    tops = pools.weights(preset, pools.NOMINAL, 1.0, options)
    others = pools.weights(preset, None, 1.0, options)
    count = min(len(others), len(tops) * 3 // 7)
    parts = [tops[: count * 7 // 3], others[:count]]
    fits = {
        "top pairs": jaxme.fit(parts[0]),
        "mixture": jaxme.fit(parts),
        "mixture without P_bkg": jaxme.fit(parts, background=False),
    }
    if preset in CALIBRATED:
        fits["mixture, calibrated"] = jaxme.fit(parts, calibration=preset)
    keys = [f"{name}{end}" for name in ("mt", "kjes", "signal_fraction") for end in ("", "_error")]
    keys.append("mt_calibration_error")
    numbers = {
        name: {key: getattr(fit, key) for key in ("events_used", *keys)}
        for name, fit in fits.items()
    }
    signal, background = (part.log_ratio() for part in parts)
    return numbers | {"area under the ROC curve": (signal[:, None] > background).mean()}


def network(preset, options):
    """Each method's per-event estimates get the same treatment."""
    if pools.collider_of(preset) != "tevatron":
        return None
    paths = options.network_training or [samples.path("tevatron", "network", options)]
    trained = rival.train(pq.ParquetDataset(paths).read())
    ours, theirs, ids = {}, {}, {}
    for point, weights in weights_by_point(preset, options, jets=4).items():
        events = pools.events("tevatron", *point, options)
        assert np.array_equal(events.event, weights.event)
        ours[point] = point + scores.influences(weights, *point)[0]
        theirs[point], best = rival.estimates(trained, events)
        ids[point] = events.event
        if point == (pools.NOMINAL, 1):
            truth = true_jets(events)
            right = (rival.ORDERS[best] + 1 == truth).all(axis=1)[(truth > 0).all(axis=1)]

    def errors(keep_fn):
        both = (
            {p: values[keep_fn(ids[p])] for p, values in each.items()} for each in (ours, theirs)
        )
        first, second = map(scores.error_with_response_undone, both)
        return first, second, first / second

    numbers = dict(zip((preset, "network", "ratio"), scores.jackknife(errors), strict=True))
    return numbers | {"network's right assignments": right.mean()}


def speed(preset, options):
    """On the same stored events, 70% of them top pairs. Each preset selects its own."""
    collider = pools.collider_of(preset)
    chunks = {}
    for name in (collider, preset):
        tops, others = (pools.events(name, mt, 1.0, options) for mt in (pools.NOMINAL, None))
        events = concatenate([tops[:448], others[:192]])
        chunks[name] = [events[start::5] for start in range(5)]
        jaxme.compute_weights(events, name)  # A rare event needs a kernel of its own.
    seconds = dict.fromkeys(chunks, 0.0)
    for turn in range(5):
        for name, parts in chunks.items():
            run_fn = partial(jaxme.compute_weights, parts[turn], name)
            seconds[name] += common.cpu_time(run_fn)[1] / 640
    return seconds | {"ratio": seconds[preset] / seconds[collider]}


def true_jets(events):
    """As ``reconstruct`` numbers them."""
    numbers = np.arange(1, events.jet_role.shape[1] + 1)
    b = [((events.jet_role == role) * numbers).max(axis=1) for role in (B_LEP, B_HAD)]
    light = np.sort(np.where(events.jet_role == LIGHT, numbers, 99), axis=1)[:, :2] % 99
    return np.column_stack([*b, light])


def assignments(preset, options):
    table = pools.stored(preset, pools.NOMINAL, 1.0, options)[:RECONSTRUCTED]
    events, _ = jaxme.read_events(table, preset)
    config = jaxme.load_config(preset, background={"enabled": False})
    found = jaxme.reconstruct(events, config, jobs=options.jobs)
    truth, jets = true_jets(events), jet_counts(events)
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
    parser = pools.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("presets", nargs="+", help="such as tevatron tevatron-v2")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--masses", nargs="+", type=float, default=samples.MASSES)
    parser.add_argument(
        "--network-training", nargs="+", help="in place of the project's own sample"
    )
    options = parser.parse_args(argv)
    for preset in options.presets:
        for part in options.parts:
            numbers = globals()[part](preset, options)
            common.record(options.output, f"showers_{preset}_{part}", numbers)


if __name__ == "__main__":
    common.run(main)
