"""What a simulation that is not quite true does to the mass, on showered top pairs.

The standard set is final- and initial-state radiation by the sample's weights, 0.5% on b jets and
3% on jet masses. Errors are for 45,000 stored events. The parts:

shifts       the default fit under each of those, and their total with the statistical error
network      the same for experiments/network.py
analysis     `jaxme analyse` under that set, with the nominal sample as its data too
mismodelled  the shifts of samples that nothing was trained on
closure      the shipped calibration on other samples, at three signal fractions
speed        CPU time per event with the shower parameters, over that without
"""

from dataclasses import replace
from functools import partial

import network as rival
import numpy as np
import physics_common as common
import pools
import pyarrow.parquet as pq
import samples
import scores
import systematics
import tomli_w
from b_jets import with_b_jets_scaled

import jaxme
from jaxme.analysis.expectation import expect
from jaxme.analysis.variations import one_sigma
from jaxme.api.analysing import run_analysis
from jaxme.detector.events import concatenate
from jaxme.inference.local import around
from jaxme.inference.probes import log_probabilities_at
from jaxme.inference.result import vectors_of
from jaxme.inference.space import make_space
from jaxme.processes.weights import keeping
from jaxme.run.weights import Workers

STORED = 45_000
#: Changed jets are paired with the same events unchanged, so these many stored ones will do.
PAIRED = 5_000
#: Each change of jets as it is made, and the share of that which the standard set has
CHANGES = {"b jets 2% high": 0.25, "jet masses 5% high": 0.6}
STANDARD_SET = [
    {"name": "Final-state radiation", "weights": ["weight_fsr_up", "weight_fsr_down"]},
    {"name": "Initial-state radiation", "weights": ["weight_isr_up", "weight_isr_down"]},
    {"name": "b jets", "jets": {"scale": 0.005, "flavour": "b"}},
    {"name": "Jet masses", "jets": {"mass_scale": 0.03}},
]


def changed(table, name):
    columns = {key: table[key].to_numpy(zero_copy_only=False) for key in table.column_names}
    if name.startswith("b jets"):
        return with_b_jets_scaled(columns, 1.02)
    masses = {k: v * 1.05 for k, v in columns.items() if k.startswith("jet") and k.endswith("mass")}
    return columns | masses


def event_masses(weights):
    """The fitted mass, plus each event's influence on it. Their mean is that mass."""
    fit = jaxme.fit(weights)
    x, own = vectors_of(fit).values, keeping(weights, fit.parameters)
    space = make_space(own.mt, own.kjes, own.parameters)
    usable, logs = log_probabilities_at(own, space, space.nodes())
    shares = np.clip([fit.signal_fraction, 1 - fit.signal_fraction], 1e-9, 1)
    logs = np.logaddexp.reduce(logs + np.log(shares)[:, None, None])
    local = around(space, logs.mean(axis=0)[None], x[None])
    free = np.diag(vectors_of(fit).covariance) > 0
    moves = logs @ local.slopes[0][:, free] @ np.linalg.inv(local.information[0][free][:, free])
    found = np.full(len(weights), fit.mt)
    found[usable] += moves[:, 0] - moves[:, 0].mean()
    return found


def paired_shift(before, after):
    """And its error. Both are (event numbers, each one's mass)."""
    moves = np.zeros(max(before[0].max(), after[0].max()) + 1)
    for sign, (numbers, masses) in ((-1, before), (1, after)):
        moves[numbers] += sign * (masses - masses.mean()) / len(masses)
    return after[1].mean() - before[1].mean(), np.linalg.norm(moves)


def standard_set(events, masses, stored, paired_fn):
    """``paired_fn(name)`` gives the numbers and masses of the first events, changed or not."""
    found = {"selected": len(events), "mt": masses.mean()}
    found["statistical"] = masses.std() / np.sqrt(len(masses) * STORED / stored)
    sizes = [found["statistical"]]
    for name in ("fsr", "isr"):
        up, down = (events.varied_weights[f"weight_{name}_{side}"] for side in ("up", "down"))
        moves = (up / up.sum() - down / down.sum()) / 2 * (masses - masses.mean())
        found[name] = moves.sum(), np.linalg.norm(moves)
        sizes.append(moves.sum())
    for name, share in CHANGES.items():
        found[name] = paired_shift(paired_fn(None), paired_fn(name))
        sizes.append(share * found[name][0])
    return found | {"total": np.linalg.norm(sizes)}


def shifts(options):
    preset = options.preset
    if "dilepton" in preset:
        table = samples.table("tevatron", "dilepton_response", options, options.rows)
        path = options.output / "pools" / f"{preset}_response_{len(table)}.parquet"
        weights = common.kept_weights(path, lambda: table, preset, jobs=options.jobs)
    else:
        table = pools.stored(preset, pools.NOMINAL, 1.0, options)
        weights = pools.weights(preset, pools.NOMINAL, 1.0, options)
    first = table[: options.paired]

    def paired_fn(name):
        own = weights[np.isin(weights.event, first["event"])]
        # A preset that reads no jet mass gives the same numbers.
        if name and (name.startswith("b") or weights.config.detector.showers.reads_masses):
            path = options.output / "pools" / f"{preset}_{name[0]}_{len(first)}.parquet"
            own = common.kept_weights(
                path, partial(changed, first, name), preset, jobs=options.jobs
            )
        return own.event, event_masses(own)

    events = jaxme.read_events(table, preset)[0]
    found = standard_set(events, event_masses(weights), len(table), paired_fn)
    sides = [replace(weights, weight=weights.further[f"weight_fsr_{s}"]) for s in ("up", "down")]
    up, down = (vectors_of(jaxme.fit(each)).values for each in sides)
    return found | {"fit": repr(jaxme.fit(weights)), "fsr, fitted again": (up - down) / 2}


def network(options):
    paths = options.network_training or [samples.path("tevatron", "network", options)]
    trained = rival.train(pq.ParquetDataset(paths).read())
    estimates = {
        point: rival.estimates(trained, pools.events("tevatron", *point, options))[0]
        for point in pools.points()
    }
    undo, table = scores.undoing(estimates), pools.stored("tevatron", pools.NOMINAL, 1.0, options)

    def paired_fn(name):
        events = jaxme.read_events(changed(table, name) if name else table, "tevatron")[0]
        return events.event, rival.estimates(trained, events)[0] @ undo

    events = jaxme.read_events(table, "tevatron")[0]
    return standard_set(events, paired_fn(None)[1], len(table), paired_fn)


def analysis(options):
    preset, folder = options.preset, options.output / f"analysis_{options.preset}"
    folder.mkdir(parents=True, exist_ok=True)
    signal = []
    for mt in samples.MASSES:
        pq.write_table(pools.stored(preset, mt, 1.0, options), folder / f"{mt:g}.parquet")
        signal.append({"files": f"{mt:g}.parquet", "mt": mt})
    table = {"config": preset, "data": f"{pools.NOMINAL:g}.parquet", "signal": signal}
    table["systematics"] = [each | {"profile": True} for each in STANDARD_SET]
    (folder / "analysis.toml").write_text(tomli_w.dumps(table))
    given = folder / "analysis.toml", folder / "result", False, None, Workers(options.jobs)
    result, (findings,) = run_analysis(*given)
    print(result, flush=True)

    # Data of that size, with the nuisances drawn
    rng, controls = np.random.default_rng(0), findings.profile.controls
    mixture, patch = systematics.nominal_mixture(findings)
    covariance = expect(patch, mixture).covariance
    moves = rng.multivariate_normal(0 * covariance[0], covariance, 1000, method="eigh")
    for sides in findings.shifts.by_name.values():
        moves += np.outer(rng.normal(size=len(moves)), one_sigma(sides).value)
    keys = ("mt_error", "mt_calibration_error", "mt_total_error", "unprofiled", "outlook")
    found = {key: result.as_dict()[key] for key in (*keys, "systematics", "warnings")}
    found["features"] = len(controls.residuals)
    return found | {"coverage": systematics.judged(findings, moves, rng)}


def mismodelled(options):
    preset = options.preset
    nominal = jaxme.fit(pools.weights(preset, pools.NOMINAL, 1.0, options))
    found = {}
    for use in ("recoil", "tune", "underlying_event"):
        path = options.output / "pools" / f"{preset}_{use}.parquet"
        events_fn = partial(samples.table, "tevatron", use, options)
        weights = common.kept_weights(path, events_fn, preset, jobs=options.jobs)
        fit = jaxme.fit(weights)
        held = jaxme.fit(weights, fixed={"fsr": 0, "jet_mass_scale": 1})
        found[use] = {
            "shift": (fit.mt - nominal.mt, np.hypot(fit.mt_error, nominal.mt_error)),
            "with the shower parameters held, the mass moves by a further": held.mt - fit.mt,
            "fit": repr(fit),
        }
    return found


def closure(options):
    """The first so many top pairs, with as many W + jets as each fraction takes."""
    preset = options.preset
    tops, others = (
        common.kept_weights(
            options.output / "pools" / f"{preset}_closure_{name}.parquet", lambda f=files: f, preset
        )
        for name, files in (("tops", options.top_pairs), ("wjets", options.w_jets))
    )
    found = {}
    for fraction in (0.5, 0.7, 1.0):
        count = len(tops) if fraction == 1 else int(len(others) * fraction / (1 - fraction))
        parts = [tops[:count], others[: round(min(count, len(tops)) * (1 / fraction - 1))]]
        fit = jaxme.fit([part for part in parts if len(part)], calibration=preset)
        found[fraction] = {
            "events": fit.events_used,
            "mt": (fit.mt, np.hypot(fit.mt_error, fit.mt_calibration_error)),
            "kjes": (fit.kjes, np.hypot(fit.kjes_error, fit.kjes_calibration_error)),
            "warnings": fit.warnings,
        }
    return found


def speed(options):
    """In turns, on 70% top pairs."""
    tops, others = (pools.events(options.preset, mt, 1.0, options) for mt in (pools.NOMINAL, None))
    events = concatenate([tops[:896], others[:384]])
    without = jaxme.load_config(options.preset, integration={"shower_parameters": False})
    seconds = {options.preset: [], without: []}
    for turn in range(6):
        for config, times in seconds.items():
            run_fn = partial(jaxme.compute_weights, events[turn % 5 :: 5], config)
            times.append(common.cpu_time(run_fn)[1])
    free, held = (sum(times[1:]) / len(events) for times in seconds.values())
    return {"with": free, "without": held, "ratio": free / held}


def main(argv=None):
    parser = pools.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("preset")
    parser.add_argument("--paired", type=int, default=PAIRED)
    parser.add_argument("--network-training", nargs="+", help="in place of the project's sample")
    parser.add_argument("--top-pairs", nargs="+", help="for the closure, at 172.5 GeV")
    parser.add_argument("--w-jets", nargs="+", help="for the closure")
    parts = (shifts, network, analysis, mismodelled, closure, speed)
    parser.add_argument("--parts", nargs="+", choices=[fn.__name__ for fn in parts], required=True)
    options = parser.parse_args(argv)
    for part in options.parts:
        common.record(options.output, f"total_{options.preset}_{part}", globals()[part](options))


if __name__ == "__main__":
    common.run(main)
