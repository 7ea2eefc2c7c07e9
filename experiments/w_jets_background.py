"""Checks of the W + jets background of the ``tevatron`` preset.

cross_section  W+ + 4 partons by the background's own sampling, for the reference's cuts
noise          how one round's ln P and its slope in k scatter between seeds, and the quoted error
normalisation  the errors of sigma_obs and of its slope, and what the parton pT floor does to it
"""

from dataclasses import replace
from itertools import combinations, islice

import jax
import numpy as np
import physics_common as common
from w_jets_cross_section import DELTA_R, JET_PT, LEPTON_ETA, LEPTON_PT, REFERENCE

import jaxme
from jaxme.api.models import make_model
from jaxme.engine.compiled import cast, compiled
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION
from jaxme.processes.views import make_views
from jaxme.qmc.owen import owen_points
from jaxme.reactions.w_jets.density import BackgroundRun
from jaxme.reactions.w_jets.observation import estimates
from jaxme.reactions.w_jets.partons import exact, resample, rough, tabulate_beams, to_picobarn
from jaxme.reactions.w_jets.phase_space import DIMENSION, production_point
from jaxme.reactions.w_jets.process import BLOCKS
from jaxme.reactions.w_jets.simulation import train_maps

#: Exact matrix elements with one, two and three quark lines, and the points they are drawn from
SIZES, TRIALS = (2048, 2048, 256), 2**16
REFERENCE_PHYSICS = {"alpha_s": REFERENCE["alpha_s"], "w_width": REFERENCE["W_width"]}


def sharp(model):
    """The model with resolutions of 0.2%."""
    row = np.array([0, 0, 0, 0.002, 0, 0, 0, 0, 0, 0.002])
    jets, leptons = np.broadcast_to(row, model.detector.jets.shape), np.array([[0, 0.002]] * 2)
    return replace(model, detector=model.detector._replace(jets=jets, leptons=leptons))


def sample_exact(model, partons, jet_weights, seed):
    """One draw of the sum over processes at each point, and the flavours that were drawn."""
    model = model.for_kernel("float32")
    u = np.random.default_rng(seed).uniform(1e-7, 1 - 1e-7, (SAMPLED_DIMENSION, sum(SIZES)))
    arrays = jax.tree.map(lambda a: cast(np.asarray(a), "float32"), (partons, jet_weights, u))
    kernel = compiled(exact, "sizes")
    value, flavours = kernel(model, tabulate_beams(model), *arrays[:2], SIZES, arrays[2])
    return np.asarray(value, float), np.asarray(flavours) - 5


def _passes_reference_cuts(partons):
    jets, leptons = partons.jets, partons.leptons
    pt, lepton_pt = np.hypot(jets.x, jets.y), np.hypot(leptons.x[0], leptons.y[0])
    eta, phi = np.arcsinh(jets.z / pt), np.arctan2(jets.y, jets.x)
    passed = partons.positive & (pt[0] > JET_PT) & (lepton_pt > LEPTON_PT)
    passed &= np.abs(leptons.z[0]) < lepton_pt * np.sinh(LEPTON_ETA)
    for i, j in combinations(range(4), 2):
        passed &= np.hypot(eta[i] - eta[j], np.arccos(np.cos(phi[i] - phi[j]))) > DELTA_R
    return passed


def sampled_cross_sections(model, repeats):
    """The reference's subprocesses in pb, as (repeats, final states with 2, 3 and 4 gluons)."""
    kernel_model = sharp(model).for_kernel("float32")
    beams = tabulate_beams(kernel_model)
    maps = train_maps(kernel_model, beams, np.ones((), np.float32))

    @compiled
    def draw(key):
        points = owen_points(key, 0, DIMENSION, TRIALS, "f")
        partons, volume = production_point(kernel_model, maps, points)
        return partons, volume, volume * rough(kernel_model, beams, partons)

    estimates = []
    for seed in range(repeats):
        partons, volume, odds = jax.device_get(draw(np.uint32(seed)))
        odds = np.where(_passes_reference_cuts(partons) & (odds > 0), odds, 0)
        offsets = np.random.default_rng(seed).random(3, np.float32)
        index, weight = jax.device_get(compiled(resample, "sizes")(odds, SIZES, offsets))
        chosen = jax.tree.map(lambda leaf, index=index: leaf[..., index], partons)
        value, flavours = sample_exact(model, chosen, np.array([[1.0, 0]] * 4), seed)
        proton, antiproton, gluons = -flavours[0], -flavours[1], (flavours[2:] == 0).sum(0)
        listed = np.isin(proton, (0, 1, 2)) & np.isin(antiproton, (0, -1, -2))
        quarks = (proton != 0) * 1 + (antiproton != 0)
        listed &= ((quarks == 2) & (gluons >= 2)) | ((quarks == 1) & (gluons == 3))
        terms = weight * volume[index] * value * listed * to_picobarn(model) / TRIALS
        estimates.append([terms[gluons == n].sum() for n in (2, 3, 4)])
    return np.array(estimates)


def cross_section(options):
    model = make_model(jaxme.load_config("tevatron", physics=REFERENCE_PHYSICS))
    totals = sampled_cross_sections(model, 500).sum(axis=1)
    return [totals.mean(), totals.std(ddof=1) / np.sqrt(len(totals))]


def noise(options):
    """Each figure is the median over the events."""
    if options.data:
        events = jaxme.read_events(options.data, options.config)[0]
    else:
        events = common.first_events(None, 150, background=True)
    runs = []
    for seed in range(16):
        config = jaxme.load_config(options.config, integration={"seed": seed})
        run = BackgroundRun(make_model(config), make_views(events, config))
        run.finish()
        runs.append(run.densities())
    logs, scales = np.array([run.log_density for run in runs]), config.grid.kjes_values
    middle = len(scales) // 2
    step = scales[middle + 1] - scales[middle - 1]
    slopes = (logs[..., middle + 1] - logs[..., middle - 1]) / step
    scatter = logs[..., middle].std(axis=0, ddof=1)
    quoted = np.sqrt(np.mean([run.error[:, middle] ** 2 for run in runs], axis=0))
    return {
        "scatter": np.median(scatter),
        "scatter_of_slope": np.median(slopes.std(axis=0, ddof=1)),
        "quoted_over_scatter_16_50_84": np.quantile(quoted / scatter, [0.16, 0.5, 0.84]),
    }


def normalisation(options):
    """Both channels together, from as many blocks as sigma_obs has. The slope is in ln k."""
    scales, numbers = np.exp(np.linspace(-0.1, 0.1, 21)), {}
    for floor in (10, 5, 15):
        model = make_model(jaxme.load_config("tevatron", background={"parton_pt_min": floor}))
        sums = np.sum(list(islice(estimates(model, [{}], scales), BLOCKS)), axis=(1, 2))
        shares = sums / sums.mean(axis=0)
        slopes = np.polyfit(np.log(scales), shares.T, 1)[0]
        numbers[f"floor {floor}"] = {
            "sigma": sums[:, 10].mean(),
            "relative_error": shares[:, 10].std(ddof=1) / np.sqrt(BLOCKS),
            "error_of_slope": slopes.std(ddof=1) / np.sqrt(BLOCKS),
        }
    return numbers


def main(argv=None):
    parts = {part.__name__: part for part in (cross_section, noise, normalisation)}
    parser = common.parser(__doc__, quick=False)
    parser.add_argument("--data", help="events for `noise`; the shipped W + jets by default")
    parser.add_argument("--config", default="tevatron", help="for `noise`")
    return common.run_parts("w_jets_background", parts, parser, argv)


if __name__ == "__main__":
    common.run(main)
