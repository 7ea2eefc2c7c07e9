"""Dilepton top pairs: MadWeight's job, and what a Tevatron preset gives on showered events.

madweight       Six events against another program's densities, and the CPU time at 1% once
                compiled. Each is turned about the beam eight ways, and integrated with eight seeds.
mass            The calibration's pools: each mass against a calibration made without it, and the
                line through the uncalibrated fits.
reconstruction  Right assignments, and the neutrinos and the pair's mass against their truth.
speed           CPU time of the whole grid and of one hypothesis, for each preset named.
"""

import csv
from importlib import resources

import numpy as np
import physics_common as common
import pools
import samples

import jaxme
from jaxme.detector.events import B_ANTITOP, B_TOP

PRESETS = ("tevatron-dilepton", "tevatron-dilepton-v2")
REFERENCE = common.HERE.parent / "tests" / "data"
TURNS, SEEDS = 8, 8


def madweight(options):
    config = jaxme.load_config(common.HERE / "madweight_dilepton.toml")
    events, _ = jaxme.read_events(REFERENCE / "dilepton_events.csv", config)
    with (REFERENCE / "dilepton_weights.csv").open() as file:
        rows = [(float(row["mt"]), float(row["numpy"])) for row in csv.DictReader(file)]
    masses, expected = np.array(rows).T.reshape(2, len(events), -1)
    places = np.searchsorted(config.grid.mt_values, masses[0])
    scale = config.grid.kjes_values.index(1)

    long_run = jaxme.load_config(config, integration={"precision": 0.0015, "seed": 999})
    truth = common.density_fn(long_run)(events).log_density
    turned = common.turned(events, TURNS * len(events))
    seeded = [jaxme.load_config(config, integration={"seed": seed}) for seed in range(SEEDS)]
    density_fns = [common.density_fn(each) for each in seeded]
    found, seconds = common.cpu_time(lambda: [fn(turned) for fn in density_fns])
    logs = np.reshape([each.log_density for each in found], (-1, *truth.shape))
    peaks = np.arange(len(events)), truth.reshape(len(events), -1).argmax(axis=1)
    misses = (logs - truth).reshape(len(logs), len(events), -1)[:, *peaks]
    converged = np.exp(truth[:, places, scale]) / expected - 1
    at_one_percent = np.exp(logs[:, :, places, scale]) / expected - 1
    return {
        "long_run_mean_and_worst": [converged.mean(), np.abs(converged).max()],
        "rms_and_share_within_2_percent": [
            np.sqrt((at_one_percent**2).mean()),
            (np.abs(at_one_percent) < 0.02).mean(),
        ],
        "true_error": np.sqrt((misses**2).mean()),
        "seconds_per_event": seconds / (SEEDS * len(turned)),
        "points_per_event": np.mean([each.points for each in found]),
    }


def mass(options):
    signal = pools.signal_weights(options.config, options)
    numbers = {}
    for mt in samples.MASSES:
        weights = signal[mt, 1.0]
        plain = jaxme.fit(weights, fixed_kjes=1)
        others = {point: each for point, each in signal.items() if point[0] != mt}
        calibration = jaxme.calibrate(others, size=300, experiments=300)
        left_out = jaxme.fit(weights, calibration=calibration, fixed_kjes=1)
        numbers[f"{mt:g}"] = {
            "events": len(weights),
            "uncalibrated": [plain.mt, plain.mt_error, plain.signal_fraction],
            "left_out": [left_out.mt, left_out.mt_error, left_out.mt_calibration_error],
            "error_times_root_n": left_out.mt_error * np.sqrt(len(weights)),
        }
    fitted, errors, _ = np.array([each["uncalibrated"] for each in numbers.values()]).T
    steps = np.array(samples.MASSES) - pools.NOMINAL
    line, covariance = np.polyfit(steps, fitted - pools.NOMINAL, 1, w=1 / errors, cov="unscaled")
    numbers["slope_and_bias"] = {"values": line, "errors": np.sqrt(np.diag(covariance))}
    return numbers


def reconstruction(options):
    table = samples.table("tevatron", "dilepton_calibration_172.5", options)
    events, _ = jaxme.read_events(table, options.config, max_events=3000)
    found = jaxme.reconstruct(events, options.config)
    rows = np.arange(len(events))
    right = events.jet_role[rows, found["b_top_jet"] - 1] == B_TOP
    right &= events.jet_role[rows, found["b_antitop_jet"] - 1] == B_ANTITOP
    matched = (events.jet_role > 0).sum(axis=1) == 2
    numbers = {
        "events": len(events),
        "matched": matched.mean(),
        "right_of_matched": right[matched].mean(),
        "right_and_expected": [right.mean(), np.nanmean(found["assignment_probability"])],
    }
    for name in ("neutrino_pz", "antineutrino_pz", "pair_mass"):
        misses = found[name] - table[f"true_{name}"].to_numpy()[events.event]
        low, median, high = np.nanquantile(misses, [0.16, 0.5, 0.84])
        covered = np.mean(np.abs(misses) < found[f"{name}_width"])
        numbers[name] = {"median": median, "half_68": (high - low) / 2, "covered": covered}
    return numbers


def speed(options):
    """Seconds per event. Both are run twice, and the second time counts."""
    numbers = {}
    for preset in options.presets:
        if "dilepton" in preset:
            source = samples.path(pools.collider_of(preset), "dilepton_training", options, 1000)
        else:
            source = (
                resources.files("jaxme") / "data" / f"demo{preset.removeprefix('tevatron')}.parquet"
            )
        events, _ = jaxme.read_events(str(source), preset, max_events=320)
        for fn in (jaxme.compute_weights, jaxme.discriminants) * 2:
            seconds = common.cpu_time(lambda fn=fn, e=events, p=preset: fn(e, p))[1]
            numbers[f"{preset} {fn.__name__}"] = seconds / len(events)
    return numbers


def main(argv=None):
    parts = {part.__name__: part for part in (madweight, mass, reconstruction, speed)}
    parser = pools.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("--config", choices=PRESETS, default=PRESETS[0])
    presets = [*PRESETS, "lhc-dilepton", "tevatron", "tevatron-v2"]
    parser.add_argument("--presets", nargs="+", choices=presets, default=presets)
    return common.run_parts("dilepton", parts, parser, argv)


if __name__ == "__main__":
    common.run(main)
