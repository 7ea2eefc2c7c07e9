"""An analysis whose densities have a closed form, so that nothing is integrated.

A top pair's two b jets have ln pT about ln(80 GeV x k m_t / 172.5), and its two light jets about
ln(34 GeV x k). So 1% on the b jets is 1% on the mass, and 1% on all jets is nothing. The
background has softer b jets, and wider spectra.
"""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import tomli_w

from jaxme.analysis import calibrating
from jaxme.processes import jet_response
from jaxme.run import weights, workers
from jaxme.run.normalise import normalisation_of
from jaxme.settings.parameters import variations
from jaxme.tuning import CPU

CENTRES = {"signal": (80.0, 34.0), "background": (52.0, 38.0)}
WIDTHS = {"signal": (0.13, 0.19), "background": (0.3, 0.26)}
DATA_MASS = 174.3
CHUNK = 2048


def toy_columns(count, seed, mt=172.5, process="signal", b_scale=1.0, resolution=1.0):
    """The lepton's pT follows the mass too, which the densities do not know."""
    rng = np.random.default_rng(seed)
    (b, light), (b_width, light_width) = CENTRES[process], WIDTHS[process]
    ratio = mt / 172.5 if process == "signal" else 1
    columns = {
        "event": np.arange(count),
        "lepton_id": rng.choice([11, -11, 13, -13, 13], count),
        "lepton_pt": 50 * ratio * np.exp(rng.normal(0, 0.25, count)),
        "lepton_eta": rng.uniform(-1, 1, count),
        "lepton_phi": np.full(count, 2.6),
        "met_pt": 30 + 25 * np.exp(rng.normal(0, 0.4, count)),
        "met_phi": rng.uniform(-3, 3, count),
    }
    for jet, phi in enumerate((-2.5, -1.2, 0.1, 1.4), 1):
        centre, width = (b * ratio * b_scale, b_width) if jet <= 2 else (light, light_width)
        columns |= {
            f"jet{jet}_pt": centre * np.exp(rng.normal(0, resolution * width, count)),
            f"jet{jet}_eta": rng.uniform(-2, 2, count),
            f"jet{jet}_phi": phi + rng.uniform(-0.1, 0.1, count),
            f"jet{jet}_mass": np.full(count, 5.0),
            f"jet{jet}_btag": np.full(count, int(jet <= 2)),
            f"jet{jet}_flavour": np.full(count, 5 * (jet <= 2)),
        }
    # Tilting a Gaussian moves its mean: these are the b jets 1% harder and 2% softer.
    pull = np.log(columns["jet1_pt"] * columns["jet2_pt"] / (b * ratio) ** 2) / b_width**2
    columns |= {"weight_hard": np.exp(0.01 * pull), "weight_soft": np.exp(-0.02 * pull)}
    return columns | {"weight_same": np.ones(count), "weight_more": np.full(count, 1.3)}


def with_two_leptons(columns):
    """The same events with a second lepton in place of the light jets. They measure k m_t alone."""
    count = len(columns["event"])
    rng = np.random.default_rng(count)
    kept = {
        k.replace("lepton_", "lepton1_"): v
        for k, v in columns.items()
        if k[:4] not in ("jet3", "jet4")
    }
    return kept | {
        "lepton2_id": -np.sign(columns["lepton_id"]) * rng.choice([11, 13], count),
        "lepton2_pt": rng.uniform(21, 30, count),
        "lepton2_eta": rng.uniform(-1, 1, count),
        "lepton2_phi": np.full(count, 0.9),
    }


def write(path, *parts):
    pq.write_table(pa.concat_tables(map(pa.table, parts)), path)


def _log_density(events, process, masses, scales, b_scale=1.0, resolution=1.0):
    """The two parameters act on the signal alone."""
    ratio = b_scale * np.array(masses)[:, None] / 172.5 if process == "signal" else np.ones((1, 1))
    centres = CENTRES[process][0] * ratio * scales, CENTRES[process][1] + 0 * ratio
    total = 0
    for pt, tagged in zip(events.jet_pt.T, events.jet_btag.T, strict=True):
        tagged = tagged[:, None, None]
        centre = np.where(tagged, centres[0], centres[1] * np.array(scales))
        width = np.where(tagged, *WIDTHS[process]) * (resolution if process == "signal" else 1)
        total = total - 0.5 * (np.log(pt[:, None, None] / centre) / width) ** 2 - np.log(width)
    return total


def toy_weigh(theory, events, assignments, sigma, with_response):
    """In place of ``weigh``."""
    grid = theory.config.grid.mt_values, np.array(theory.config.grid.kjes_values)
    columns = {
        "event": events.event,
        "weight": events.weight,
        "lepton_id": events.lepton_id.astype(np.int8),
        "status": np.full(len(events), "ok", object),
    }
    for process in (each.name for each in theory.processes):
        logs = _log_density(events, process, *grid)
        own = logs if process == "signal" else logs[:, 0]
        columns[f"log_{process}"] = own + np.log(getattr(sigma, process))[events.channel]
        columns[f"{process}_error"] = np.zeros(len(events))
        if rows := variations(theory.parameters):
            changes = np.stack([_log_density(events, process, *grid, **r) - logs for r in rows], 1)
            key = f"{process}_variations"
            own = changes if process == "signal" else changes[:, :, 0]
            columns[key] = own + normalisation_of(theory)[1][key][events.channel]
        if with_response:
            probes = jet_response.probes(events, theory.config)[1:]
            ratios = np.stack([_log_density(each, process, *grid) - logs for each in probes], 1)
            response = jet_response.response_of(events, theory.config, ratios)
            columns |= jet_response.columns_of(process, response)
    return columns


def use_toy(patch, weigh_fn):
    """With large chunks and small experiments, which are quicker."""
    patch.setattr(workers, "weigh", weigh_fn)
    patch.setattr(weights, "tuning_for", lambda _: CPU._replace(events=CHUNK))
    patch.setattr(calibrating, "_SIZES", (50, 500))


def write_samples(folder):
    for mt in (168, 172.5, 177):  # One seed makes the calibration's slope exact.
        write(folder / f"mc_{mt}.parquet", toy_columns(6000, 1, mt))
    write(folder / "heavier.parquet", toy_columns(6000, 3, 174.5))
    write(folder / "w.parquet", toy_columns(3000, 4, process="background"))
    data = toy_columns(1500, 5, DATA_MASS), toy_columns(500, 6, process="background")
    write(folder / "data.parquet", *data)


def write_dilepton_samples(folder, kjes):
    """The data's jets are too high by ``kjes``."""
    for mt in (168, 172.5, 177):
        write(folder / f"two_{mt}.parquet", with_two_leptons(toy_columns(3000, 7, mt)))
    write(folder / "z.parquet", with_two_leptons(toy_columns(1500, 8, process="background")))
    parts = (
        toy_columns(1800, 9, DATA_MASS, b_scale=kjes),
        toy_columns(200, 10, process="background"),
    )
    write(folder / "two_data.parquet", *map(with_two_leptons, parts))


def write_analysis(folder, systematics=(), name="analysis.toml", **changes):
    table = {
        "data": "data.parquet",
        "experiments": 30,
        "signal": [{"files": f"mc_{mt}.parquet", "mt": mt} for mt in (168, 172.5, 177)],
        "background": [{"name": "W", "files": "w.parquet"}],
        "systematics": list(systematics),
    }
    (folder / name).write_text(tomli_w.dumps(table | changes), "utf-8")
    return folder / name


def with_b_scale_prior(folder):
    """Keys for a prior of 0.5%. The toy's events are very sharp, so its range is narrow."""
    theory = 'jaxme.Theory(parameters=[jaxme.Parameter("b_scale", 1, 0.97, 1.03)])'
    (folder / "narrow.py").write_text(f"import jaxme\ntheory = {theory}")
    return {"theory": "narrow:theory", "priors": {"b_scale": [1, 0.005]}}
