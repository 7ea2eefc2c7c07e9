"""Rebuild what ships in jaxme/data: the second and the dilepton presets, and what goes with them.

    python experiments/make_presets.py                       # all of it: about 8 CPU hours
    python experiments/make_presets.py --steps normalisations  # after a change that moves sigma_obs
    python experiments/make_presets.py --steps check           # after one that moves any point

Samples are simulated into the output folder, and a later run uses them again. Those of delphes-cms
are made first, by delphes_samples.py, into the folder "delphes" there. The first presets are
released, so their detectors are never fitted again. Normalisations that exist are kept, unless
--all is given, and those that no preset needs are deleted.
"""

import json
from dataclasses import MISSING, fields, replace
from pathlib import Path

import assignment_guess
import centring
import numpy as np
import physics_common as common
import pools
import samples

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.events import concatenate
from jaxme.io import calibration as calibration_files
from jaxme.io.config import PRESETS
from jaxme.machine_check import cases
from jaxme.processes import networks
from jaxme.processes.learning.fsr import fit_fsr
from jaxme.processes.learning.proposals import train
from jaxme.reactions.assignment_guess import NETWORK_FILE
from jaxme.report.calibration import describe
from jaxme.run.devices import on_device
from jaxme.run.normalise import NOMINAL, cache_name, compute_ratios, compute_sigma, row_name
from jaxme.settings.detector import Stray
from jaxme.settings.parameters import GENERAL
from jaxme.settings.showers import Network

DATA = Path(jaxme.__file__).parent / "data"
STEPS = (
    "detectors",
    "centring",
    "fsr",
    "proposals",
    "guess",
    "normalisations",
    "calibrations",
)
STEPS += ("demo", "check")
#: The presets that are learned here, each after the one that it starts from
LEARNED = tuple(preset for preset in PRESETS if preset not in samples.NAMES)
#: Of a proposal network's training, from nothing and from one that ships
GENERATIONS = 700, 300
#: With their training samples. lhc-v2 returns the mass as it is fitted.
CENTRED = {
    "tevatron-v2": "training",
    "tevatron-dilepton-v2": "dilepton_training",
    pools.DELPHES: "training",
}
#: With their samples that have shower weights
RESPONSES = {
    "tevatron-v2": "response",
    "lhc-v2": "response",
    "tevatron-dilepton-v2": "dilepton_response",
}
HEADER = """\
# {collider}, with {jets}. experiments/make_presets.py fits [detector] to
# Pythia 8.317 events in a generic detector, which is no experiment's.
"""
DELPHES_HEADER = """\
# p p at 13 TeV, with four to six jets. experiments/make_presets.py fits [detector] to Pythia 8
# events with the underlying event, through the CMS card of Delphes 3.5, without pile-up.
"""
LHC_CUTS = {"lepton_pt": 25, "electron_eta": 2.4, "muon_eta": 2.4}
LHC_CUTS |= {"jet_pt": 25, "jet_eta": 2.4, "leading_jet_pt": 0}


def softer_jet_rate(events, cuts):
    """W + jets: extra jets per unit of ln pT below the fourth, over the room left by Delta R."""
    extras = np.isfinite(events.jet_pt).sum(axis=1) - 4
    room = 1 - 5 * np.pi * cuts.delta_r**2 / (4 * np.pi * cuts.jet_eta)
    return round(float(extras.sum() / np.log(events.jet_pt[:, 3] / cuts.jet_pt).sum() / room), 2)


def learned(collider, options, **switches):
    """The first preset with more jets and ``detector.showers``, fitted to the training samples."""
    config = jaxme.load_config(
        collider,
        selection={"max_jets": 6, "extra_jets": "sum"},
        detector={"stray": {"fraction": 0}, "showers": {"enabled": True, **switches}},
    )
    w_jets, _ = jaxme.read_events(samples.path(collider, "wjets_training", options), config)
    radiation = {"w_jets": softer_jet_rate(w_jets, config.selection)}
    config = jaxme.load_config(config, detector={"showers": {"radiation": radiation}})
    return jaxme.fit_detector(samples.path(collider, "training", options), config, held_out=0)


def learned_dilepton(collider, options):
    """The first preset with two leptons. Its light jets' response stays, and the rest is fitted."""
    config = jaxme.load_config(
        collider,
        selection={"topology": "dilepton", "max_jets": 6, "extra_jets": "sum", "leading_jet_pt": 0},
        background={"scale": 91.188},
        detector={"met": {"constrain": True}},
    )
    training = samples.path(collider, "dilepton_training", options)
    return jaxme.fit_detector(training, config, held_out=0)


def learned_showered_dilepton(collider, options):
    """The second preset with two leptons. Its light quarks, which only Z + jets have, stay."""
    config = jaxme.load_config(f"{collider}-dilepton")
    showers = jaxme.load_config(f"{collider}-v2").detector.showers
    radiation = replace(showers.radiation, rates=(0.5, 0.12, 0.02, 0.003, 0.0005))
    showers = replace(showers, radiation=radiation, corrected=False, correction=Network())
    detector = replace(config.detector, showers=showers, stray=Stray())
    training = samples.path(collider, "dilepton_training", options)
    return jaxme.fit_detector(training, replace(config, detector=detector), held_out=0)


def learned_delphes(_, options):
    """Onwards from lhc-v2, whose dependence on fsr and whose W + jets stay."""
    config = jaxme.load_config("lhc-v2", selection=LHC_CUTS)
    return jaxme.fit_detector(pools.delphes_paths("training", options), config, held_out=0)


LEARNERS = {
    "v2": learned,
    "dilepton": learned_dilepton,
    "dilepton-v2": learned_showered_dilepton,
    "cms": learned_delphes,
}


def write_preset(preset, config):
    path = DATA / f"{preset}.toml"
    jets = "two leptons and two to six jets" if "dilepton" in preset else "four to six jets"
    jaxme.save_config(config, path)
    text = path.read_text("utf-8").removeprefix('base = "none"\n')
    header = DELPHES_HEADER
    if preset != pools.DELPHES:
        header = HEADER.format(collider=samples.NAMES[pools.collider_of(preset)], jets=jets)
    path.write_text(header + text, "utf-8")


def centre_preset(preset, options):
    if preset == pools.DELPHES:
        training = pools.delphes_paths(CENTRED[preset], options)
    else:
        training = samples.path(pools.collider_of(preset), CENTRED[preset], options)
    write_preset(preset, centring.centred(jaxme.load_config(preset), training, options))


def learn_fsr(preset, options):
    theory = load_theory(preset)
    events, _ = jaxme.read_events(
        samples.path(pools.collider_of(preset), RESPONSES[preset], options), preset
    )
    write_preset(preset, fit_fsr(events, theory.processes[0].reaction, theory.model)[0])


def write_proposals(preset):
    """Onwards from the nearest network that ships, which may be the preset's own."""
    theory = load_theory(preset)
    model, signal = theory.model, theory.processes[0]
    start = networks.nearest(model, signal)
    network = train(signal, model, GENERATIONS[start is not None], start)
    with (DATA / "proposals" / f"{preset}.npz").open("wb") as file:
        networks.write_network(file, networks.labelled(model, signal, network))
    networks.shipped.cache_clear()


def write_guess():
    """One network serves both colliders."""
    theories = [load_theory(f"{collider}-v2") for collider in samples.NAMES]
    np.savez(DATA / NETWORK_FILE, **assignment_guess.train(theories))


def write_normalisations(presets, everything):
    folder, needed = DATA / "normalisations", []
    for preset in PRESETS:
        # The later presets ship only their shower parameters. The others would take an hour.
        theory = load_theory(preset, parameters=GENERAL if preset in samples.NAMES else ())
        for process in theory.processes:
            path = folder / cache_name(theory.model, process)
            needed.append(path)
            is_kept = path.exists() and not (everything and preset in presets)
            table = json.loads(path.read_text()) if is_kept else {}
            if NOMINAL not in table:
                table[NOMINAL] = compute_sigma(theory.model, process).tolist()
            rows = {row_name(theory.model, row): row for row in theory.rows_for(process)[0]}
            if preset in presets and rows.keys() != table.keys() - {NOMINAL}:
                ratios = compute_ratios(theory.model, process, list(rows.values()))
                table = {NOMINAL: table[NOMINAL]} | {k: v.tolist() for k, v in ratios.items()}
            path.write_text(json.dumps(table, separators=(",", ":")) + "\n")
    for path in set(folder.glob("*.json")) - set(needed):
        path.unlink()


def write_calibration(preset, options):
    """A dilepton one is for pure top pairs, since Z + jets are a few per cent of tagged events.

    So is Delphes's, since Pythia alone makes no W + 4 jets at a bearable cost.
    """
    signal, background, size = pools.signal_weights(preset, options), None, 300
    if preset == pools.DELPHES:
        size = 1000
    elif "dilepton" not in preset:
        background, size = pools.background_weights(preset, options), 1000
    calibration = jaxme.calibrate(signal, background, size=size)
    if len(calibration.names) > 2:
        held = jaxme.calibrate(signal, background, size=size, fixed=pools.HELD)
        calibration = replace(calibration, held=held)
    jaxme.save_calibration(calibration, DATA / f"{preset}_calibration.json")
    print(describe(calibration))


def without_truth(events):
    kept = [f.name for f in fields(events) if f.default is MISSING]
    kept += [f"lepton2_{part}" for part in ("id", "pt", "eta", "phi")]
    return jaxme.Events(**{name: getattr(events, name) for name in kept})


def write_demo(options):
    """The first selected events of two samples of their own, shuffled, and without their truth."""
    parts = []
    for use, count, first_id in (("demo", 350, 0), ("wjets_demo", 150, common.FIRST_BACKGROUND_ID)):
        path = samples.path("tevatron", use, options)
        events, _ = jaxme.read_events(path, "tevatron-v2", max_events=count)
        parts.append(replace(without_truth(events), event=events.event + first_id))
    events = concatenate(parts)
    order = np.random.default_rng(0).permutation(len(events))
    jaxme.write_events(events[order], DATA / "demo-v2.parquet")


def write_check():
    """What ``jaxme check`` compares with. Its dilepton events are drawn once, and then kept."""
    with on_device("cpu"):
        if not (path := cases.SAMPLES["tevatron-dilepton"]).exists():
            drawn = jaxme.generate(256, "tevatron-dilepton", signal_fraction=0.8, seed=1)
            jaxme.write_events(without_truth(drawn), path)
        for preset in cases.SAMPLES:
            cases.store(preset, jaxme.compute_weights(cases.events_of(preset), preset))


def main(argv=None):
    parser = pools.add_options(common.parser(__doc__, quick=False))
    parser.add_argument("--steps", nargs="+", choices=STEPS, default=STEPS)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=PRESETS)
    parser.add_argument("--all", action="store_true")
    options = parser.parse_args(argv)

    def chosen(step, among):
        return [preset for preset in among if preset in options.presets and step in options.steps]

    for preset in chosen("detectors", LEARNED):
        collider, _, kind = preset.partition("-")
        write_preset(preset, LEARNERS[kind](collider, options))
    for preset in chosen("centring", CENTRED):
        centre_preset(preset, options)
    for preset in chosen("fsr", RESPONSES):
        learn_fsr(preset, options)
    for preset in chosen("proposals", PRESETS):
        write_proposals(preset)
    if chosen("guess", ("tevatron-v2", "lhc-v2")):
        write_guess()
    if "normalisations" in options.steps:
        write_normalisations(options.presets, options.all)
    for preset in chosen("calibrations", calibration_files.SHIPPED):
        write_calibration(preset, options)
    if chosen("demo", ["tevatron-v2"]):
        write_demo(options)
    if "check" in options.steps:
        write_check()


if __name__ == "__main__":
    common.run(main)
