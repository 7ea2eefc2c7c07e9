"""Reactions from MadGraph's folders: their cross sections, closure, separation and speed.

    python experiments/other_processes.py REFERENCE --parts cross_sections top_pairs closure speed
    python experiments/other_processes.py REFERENCE --parts delphes --samples FOLDER

REFERENCE holds the folders as tar files, MadEvent's events and its cross sections. FOLDER holds the
samples "tth" and "against_tth" of delphes_samples.py. Times are CPU time once all is compiled.
"""

import argparse
import gzip
import json
import math
import re
import tarfile
import tempfile
import time
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
from scipy.stats import qmc

import jaxme
from jaxme.chains.phase_space import angle_dimension, draw_decay, volume_unit
from jaxme.detector.observables import four_vector, invariant_mass
from jaxme.inference.separation import area_under_curve
from jaxme.processes.production import on_device
from jaxme.processes.reaction import parton_weight
from jaxme.run.environment import configure_process

OFF = {"enabled": False}
SIX_JETS = {"min_jets": 6, "max_jets": 6, "min_tags": 3}
TWO_JETS = {"min_jets": 2, "max_jets": 2}
#: What ``smeared`` does: jets have a width of 4 GeV + 10%, and electrons of 3%.
GAUSSIAN = {
    "jets": {
        "eta_edges": [],
        **dict.fromkeys(("light", "b"), [[0, 0, 4, 0.1, 0, 0, 0, 0, 4, 0.1]]),
    },
    "leptons": {"electron": [0, 0.03]},
    "tags": {"b": 0.7, "light": 0.05},
    "stray": {"fraction": 0},
    "pair_pt": OFF,
    "met": {"constrain": False},
}
LOOSE = {"leptons": ["electron"], "electron_eta": 4, "jet_eta": 5, "delta_r": 0.3, "met": 0}


def reaction_of(options, name, **card):
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(options.reference / f"{name}.tar.gz") as file:
            file.extractall(folder, filter="data")
        return jaxme.Reaction.from_madgraph(Path(folder, name), card=card)


def cross_section(reaction, scale, points=2**17, replicas=8):
    """In pb at m_t = 173 GeV, for a positive electron, and its error."""
    jets = dict.fromkeys(("min_jets", "max_jets"), len(reaction.chain.quarks))
    config = jaxme.load_config("lhc", physics={"scale": scale}, selection=jets)
    model = jaxme.Theory(signal=reaction).bind(config).model
    model, tables = on_device(model, reaction.tabulate, [173.0], [1.0], np.float32)
    chain, count = reaction.chain, len(reaction.chain.resonances)

    @jax.jit
    def mean_fn(u):
        decay, volume = draw_decay(model, chain, tables.mt[0], 1.0, (0, 0), u[count:], u[:count])
        weight = parton_weight(reaction, model, tables, 0, decay, 1.0) * volume_unit(chain) * volume
        return weight.mean()

    sobol = (qmc.Sobol(angle_dimension(chain) + count, seed=seed) for seed in range(replicas))
    means = np.array([mean_fn(each.random(points).T.clip(1e-7, 1 - 1e-7)) for each in sobol], float)
    means *= reaction.to_picobarn / 2 ** len(chain.twins)
    return means.mean(), means.std(ddof=1) / math.sqrt(replicas)


def cross_sections(options):
    """The whole folder of ttH has two decays of the hadronic W, and the reference one."""
    listed = json.loads((options.reference / "processes_cross_sections.json").read_text())
    tth, single_top = listed["processes"]
    whole = reaction_of(options, "tth_whole", aS=tth["alpha_s"])
    found = {
        "tth": np.divide(cross_section(whole, tth["scale"]), 2),
        "single_top": cross_section(reaction_of(options, "single_top_whole"), single_top["scale"]),
    }
    return {
        case["name"]: {
            "jaxme": list(found[case["name"]]),
            "madevent": [case["sigma"], case["error"]],
        }
        for case in (tth, single_top)
    }


def timed(fn, *arguments, **keywords):
    start = time.process_time()
    return fn(*arguments, **keywords), time.process_time() - start


def top_pairs(options):
    """ln P of the folder's less the shipped one's, beside the shipped one's at another seed."""
    theories = {"shipped": None, "folder": jaxme.Theory(signal=reaction_of(options, "tt_whole"))}
    numbers = {}
    for preset in ("lhc", "lhc-v2"):
        config = jaxme.load_config(preset, background=OFF)
        events, own = jaxme.generate(options.events or 1000, config, seed=1), {}
        for name, theory in theories.items():
            jaxme.compute_weights(events[:64], config, theory=theory)
            _, seconds = timed(jaxme.compute_weights, events, config, theory=theory)
            own[f"ms_of_{name}"] = 1e3 * seconds / len(events)
        logs = {}
        for seed, name in enumerate(("shipped", "again", "folder")):
            precise = jaxme.load_config(config, integration={"precision": 0.02, "seed": seed})
            weights = jaxme.compute_weights(events[:400], precise, theory=theories.get(name))
            logs[name] = weights.log_probabilities()[0][:, 12, 10]
            own[f"mt_of_{name}"] = jaxme.fit(weights).mt
        for name in ("again", "folder"):
            own[f"{name}_less_shipped"] = np.percentile(
                logs[name] - logs["shipped"], [2.5, 16, 50, 84, 97.5]
            ).tolist()
        numbers[preset] = own
    return numbers


def partons(path):
    """(events, outgoing particles, 5): the code, p_x, p_y, p_z and E."""
    blocks = re.findall(r"<event>\n.*?\n(.*?)<", gzip.decompress(path.read_bytes()).decode(), re.S)
    rows = np.array(
        [
            [line.split() for line in block.splitlines() if line.split()[1] == "1"]
            for block in blocks
        ],
        float,
    )
    return rows[:, :, [0, 6, 7, 8, 9]]


def smeared(particles, rng):
    """A table of events, by a detector that shares no code with the model."""
    code, x, y, z, energy = np.moveaxis(particles, -1, 0)
    eta, phi = np.arcsinh(z / np.hypot(x, y)), np.arctan2(y, x)
    is_jet, is_lepton = abs(code) <= 5, abs(code) == 11
    pt = rng.normal(energy, np.where(is_jet, 4 + 0.1 * energy, 0.03 * energy)) / np.cosh(eta)
    tagged = rng.random(code.shape) < np.where(abs(code) == 5, 0.7, 0.05)
    missing = -np.where(is_jet | is_lepton, pt * np.exp(1j * phi), 0).sum(axis=1)
    table = {"lepton_id": code[is_lepton], "met_pt": abs(missing), "met_phi": np.angle(missing)}
    table["event"] = np.arange(len(code))
    for part, values in {"pt": pt, "eta": eta, "phi": phi, "btag": tagged}.items():
        table |= {f"lepton_{part}": values[is_lepton]} if part != "btag" else {}
        jets = values[is_jet].reshape(len(code), -1)
        table |= {f"jet{number}_{part}": column for number, column in enumerate(jets.T, 1)}
    return {name: column[(pt > 0).all(axis=1, where=is_jet)] for name, column in table.items()}


def closure(options):
    """MadEvent's events have m_t = 173 GeV and M_H = 125 GeV. Each is smeared several times.

    So the fit's error is by the jackknife, over 40 groups that share none of those events.
    """
    higgs = jaxme.Parameter("MH", 125, 113, 137)
    cases = {
        "single_top": ("single_top_whole", TWO_JETS, 173.0, [], {"mt": [161, 185, 1]}, "mt", 12),
        "tth": ("tth_whole", SIX_JETS, 235.5, [higgs], {"mt": [171, 175, 2]}, "MH", 6),
    }
    numbers = {}
    for name, (folder, jets, scale, parameters, grid, fitted, times) in cases.items():
        config = jaxme.load_config(
            "lhc",
            detector=GAUSSIAN,
            selection=LOOSE | jets,
            physics={"scale": scale},
            background=OFF,
            grid=grid | {"kjes": [0.99, 1.01, 0.01]},
        )
        particles = partons(options.reference / f"{name}_13tev.lhe.gz")
        table = smeared(np.tile(particles, (times, 1, 1)), np.random.default_rng(1))
        theory = jaxme.Theory(signal=reaction_of(options, folder), parameters=parameters)
        weights = jaxme.compute_weights(table, config, theory=theory, max_events=options.events)
        fixed = {"kjes": 1.0} | ({"mt": 173.0} if parameters else {})
        groups = weights.event % len(particles) % 40
        fits = [jaxme.fit(weights, fixed=fixed)]
        fits += [jaxme.fit(weights[groups != left_out], fixed=fixed) for left_out in range(40)]
        values = [each.parameters[fitted]["value"] if parameters else each.mt for each in fits]
        ensemble = jaxme.pseudo_experiments(weights, size=100, experiments=3000, fixed=fixed)
        place = ensemble.names.index(fitted)
        numbers[name] = {
            "events": len(weights),
            fitted: [values[0], np.std(values[1:]) * math.sqrt(39)],
            "pull_width": [ensemble.pull_width[place], ensemble.pull_width_error[place]],
        }
    return numbers


def best_b_pair(events):
    """Minus the least distance of any two tagged jets' mass from its usual value for a Higgs."""
    parts = events.jet_pt, events.jet_eta, events.jet_phi, events.jet_mass
    jets = [four_vector(*(part[:, jet] for part in parts)) for jet in range(6)]
    pairs = list(combinations(range(6), 2))
    masses = np.array([invariant_mass(jets[i] + jets[j]) for i, j in pairs])
    are_tagged = np.array([events.jet_btag[:, i] & events.jet_btag[:, j] for i, j in pairs])
    return {
        peak: -np.where(are_tagged, abs(masses - peak), np.inf).min(axis=0)
        for peak in range(100, 150, 5)
    }


def delphes(options):
    """Areas under the ROC curve, with errors from resampling. The peak of m_bb is its best one."""
    config = jaxme.load_config("delphes-cms", selection=SIX_JETS, integration={"precision": 0.05})
    theory = jaxme.Theory(
        signal=reaction_of(options, "tth_whole"),
        background=reaction_of(options, "tt_whole"),
    )
    scores = []
    for name in ("tth", "against_tth"):
        files = str(options.samples / f"{name}_*.root")
        events, _ = jaxme.read_events(files, config, max_events=options.events or 400)
        found = jaxme.discriminants(events, config, theory=theory)
        own = {"against top pairs": found["log_ratio"]}
        own["tags"] = events.jet_btag.sum(axis=1)
        scores.append(own | {f"m_bb near {k}": v for k, v in best_b_pair(events).items()})
    rng, numbers = np.random.default_rng(0), {"events": [len(each["tags"]) for each in scores]}
    for key in scores[0]:
        both = [each[key] for each in scores]
        again = [area_under_curve(*(rng.choice(x, len(x)) for x in both)) for _ in range(200)]
        numbers[key] = [area_under_curve(*both), np.std(again)]
    return numbers


def speed(options):
    """One hypothesis at 5%, on generated single top or ttH. The true error is from two seeds."""
    cases = [
        ("single_top_whole", "lhc", TWO_JETS, 2000),
        ("tth_whole", "lhc", SIX_JETS, 200),
        ("ttbb_gg", "lhc", SIX_JETS, 100),
        ("single_top_whole", "delphes-cms", TWO_JETS | {"max_jets": 3}, 1000),
        ("tth_whole", "delphes-cms", SIX_JETS, 100),
        ("ttbb_gg", "delphes-cms", SIX_JETS, 60),
    ]
    numbers = {}
    for folder, preset, jets, count in cases:
        theory = jaxme.Theory(signal=reaction_of(options, folder))
        config = jaxme.load_config(preset, selection=jets, background=OFF)
        source = jaxme.Theory(signal=reaction_of(options, folder.replace("ttbb_gg", "tth_whole")))
        events, logs = jaxme.generate(options.events or count, config, theory=source, seed=1), []
        for seed in (1, 2):
            seeded = jaxme.load_config(config, integration={"precision": 0.05, "seed": seed})
            found, seconds = timed(jaxme.discriminants, events, seeded, theory=theory)
            logs.append(found["log_signal"])
        misses = abs(logs[0] - logs[1]) / math.sqrt(2)
        numbers[f"{folder} with {preset}"] = {
            "finite": int(np.isfinite(logs).all(axis=0).sum()),
            "ms": 1e3 * seconds / len(events),
            "true_error_at_68_and_95_percent": np.percentile(misses, [68, 95]).tolist(),
        }
    return numbers


PARTS = {each.__name__: each for each in (cross_sections, top_pairs, closure, delphes, speed)}


def main(argv=None):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("reference", type=Path)
    parser.add_argument("--parts", nargs="+", choices=PARTS, required=True)
    parser.add_argument("--samples", type=Path)
    parser.add_argument("--events", type=int, help="in place of each part's own number")
    options, numbers = parser.parse_args(argv), {}
    configure_process()
    for part in options.parts:
        numbers[part] = PARTS[part](options)
        print(json.dumps({part: numbers[part]}), flush=True)
    return numbers


if __name__ == "__main__":
    main()
