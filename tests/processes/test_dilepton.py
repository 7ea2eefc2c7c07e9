"""Dilepton top pairs and Z + jets: other programs' densities, closure, and reconstruction."""

import csv
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from support import total_cross_section

import jaxme
from jaxme.api.models import load_theory
from jaxme.blocks import steering
from jaxme.blocks.ellipse import Ellipse
from jaxme.detector.events import B_ANTITOP, B_TOP, concatenate
from jaxme.detector.transfer import draw_jet_above, jet_survival
from jaxme.physics.vectors import FourVector
from jaxme.processes.weigh import integrals

DATA = Path(__file__).parents[1] / "data"
JOB = Path(__file__).parents[2] / "experiments" / "madweight_dilepton.toml"
PRESET = "tevatron-dilepton"


@pytest.mark.slow
@pytest.mark.parametrize("recoil", [False, True])
def test_reference_densities_in_absolute_terms(recoil):
    """With a recoil of 1.5 GeV, the second neutrino has another change of variables."""
    pair_pt = {"enabled": recoil, "widths": [1.5], "weights": [1]}
    precision = 0.01 if recoil else 0.003
    config = jaxme.load_config(
        JOB, detector={"pair_pt": pair_pt}, integration={"precision": precision}
    )
    events, _ = jaxme.read_events(DATA / "dilepton_events.csv", config)
    with (DATA / "dilepton_weights.csv").open() as file:
        rows = [(float(row["mt"]), float(row["numpy"])) for row in csv.DictReader(file)]
    masses, expected = np.array(rows).T.reshape(2, len(events), -1)
    theory = load_theory(config)
    found = integrals(theory, theory.processes[0], events).log_density
    ratios = np.exp(found[:, (masses[0] - 160).astype(int), 10]) / expected
    assert np.abs(ratios - 1).max() < (0.05 if recoil else 0.02)
    assert abs(ratios.mean() - 1) < 0.01


def test_a_jet_drawn_above_a_threshold_has_the_transfer_functions_tail(x64):
    row = np.array([-3, 0.02, 3, 0.08, 0.1, 0.002, 6, -0.1, 9, 0.1])
    u = (np.arange(20_000) + 0.5) / 20_000
    drawn, chance = draw_jet_above(row, 14.0, 25.0, u)
    assert float(chance) == pytest.approx(float(jet_survival(row, 25.0, 14.0)))
    for level in (25.0, 28.0, 40.0):
        expected = jet_survival(row, level, 14.0) / chance
        assert float((drawn > level).mean()) == pytest.approx(float(expected), abs=2e-4)


def test_steering_is_a_density_that_peaks_at_the_crossings(x64):
    def ellipse(centre, radius, one, other):
        vectors = (FourVector(0.0, *map(float, xy), 0.0) for xy in (centre, one, other))
        centre, one, other = vectors
        return Ellipse(centre, jnp.full(u.shape, radius), one, other, True, 1.0, None, None)

    u = (np.arange(20_000) + 0.5) / 20_000
    first = ellipse((10, -5), 60.0, (1.2, 0.1), (0.2, 0.7))
    second = ellipse((-20, 15), 45.0, (0.3, -0.9), (1.5, 0.6))
    turn, slope = map(np.asarray, steering.towards_crossings(first, second, (25.0, -8.0), 3.0, u))
    assert (np.diff(turn) > 0).all() and turn[0] < 0.01 and turn[-1] > 0.99
    np.testing.assert_allclose(np.cumsum(slope) / len(u), turn, atol=2e-3)

    point = first.at(*(fn(2 * np.pi * (turn - 0.5)) for fn in (np.cos, np.sin)), 1.0).momentum
    wanted = np.array([25 - point.x + 20, -8 - point.y - 15])
    size = np.linalg.norm(np.linalg.solve([[0.3, 1.5], [-0.9, 0.6]], wanted), axis=0)
    near = np.abs(size - 45) < 5
    assert near.mean() > 0.5 > 3 * (near * slope).mean() - 0.1


@pytest.mark.slow
def test_the_total_cross_section_is_that_of_one_lepton_less_the_colours():
    """One pair of quarks in three colours, against one lepton."""
    two, one = (total_cross_section(preset, [172.5]) for preset in (PRESET, "tevatron"))
    assert 3 * two == pytest.approx(one, rel=0.02)


@pytest.fixture(scope="module")
def top_pairs():
    return jaxme.generate(700, PRESET, mt=176, seed=3)


@pytest.mark.release
@pytest.mark.parametrize("preset", [PRESET, f"{PRESET}-v2"])
def test_a_mixture_closes(preset):
    """For normalised densities, <P_bkg / (P_sig + P_bkg)>_sig = <P_sig / (P_sig + P_bkg)>_bkg."""
    top_pairs = jaxme.generate(1400, preset, mt=176, seed=3)
    z_jets = jaxme.generate(600, preset, signal_fraction=0, seed=4)
    weights = jaxme.compute_weights(concatenate([top_pairs, z_jets]), preset)
    result = jaxme.fit(weights, fixed_kjes=1)
    assert not result.warnings
    assert abs(result.mt - 176) < 3 * result.mt_error < 2.5
    assert abs(result.signal_fraction - 0.7) < 3 * result.signal_fraction_error
    confusion = 1 / (1 + np.exp(weights.log_ratio(176) * np.repeat([1, -1], [1400, 600])))
    muons = weights.channel == 2
    signal, background = confusion[:1400][muons[:1400]], confusion[1400:][muons[1400:]]
    error = np.hypot(*(each.std() / np.sqrt(len(each)) for each in (signal, background)))
    assert abs(signal.mean() - background.mean()) < 3 * error < 0.7 * signal.mean()


@pytest.mark.release
def test_the_slope_in_the_mass_is_quiet_at_both_ends_of_the_grid(top_pairs):
    """A noisy logarithm is low. If the ends are noisier, fits are drawn to the grid's middle."""
    slopes = []
    for seed in (1, 2):
        theory = load_theory(jaxme.load_config(PRESET, integration={"seed": seed}))
        logs = integrals(theory, theory.processes[0], top_pairs[:192]).log_density[:, :, 10]
        slopes.append((logs[:, [3, 24]] - logs[:, [0, 21]]) / 3)
    noise = np.sqrt(np.mean((slopes[0] - slopes[1]) ** 2, axis=0) / 2)
    assert (20 * noise < 0.17).all()  # One event measures the mass to 20 GeV.


@pytest.mark.release
def test_reconstruction_is_as_sure_as_it_should_be(top_pairs):
    config = jaxme.load_config(PRESET)
    found = jaxme.reconstruct(top_pairs, config, mt=176)
    rows = np.arange(len(top_pairs))
    right = top_pairs.jet_role[rows, found["b_top_jet"] - 1] == B_TOP
    right &= top_pairs.jet_role[rows, found["b_antitop_jet"] - 1] == B_ANTITOP
    chance = found["assignment_probability"]
    assert abs(right.sum() - chance.sum()) < 3 * np.sqrt((chance * (1 - chance)).sum())
    assert right.mean() > 0.5
    missing = top_pairs.met_pt * np.cos(top_pairs.met_phi)
    assert np.corrcoef(found["neutrino_px"] + found["antineutrino_px"], missing)[0, 1] > 0.9
    assert np.median(found["top_mass"]) == pytest.approx(176, abs=0.5)
    assert (found["pair_mass"] > 340).all()


@pytest.mark.release
def test_the_fit_recovers_the_generating_detector():
    config = jaxme.load_config(
        PRESET,
        detector={
            "jets": {
                "eta_edges": [],
                "light": [[0, 0, 4, 0.1, 0, 0, 0, 0, 4, 0.1]],
                "b": [[-3, 0, 4, 0.08, 0, 0, 0, 0, 4, 0.1]],
            }
        },
    )
    truth = config.detector
    fitted = jaxme.fit_detector(jaxme.generate(8000, config, seed=2), config, held_out=0).detector
    assert fitted.radiation.rate == pytest.approx(truth.radiation.rate, rel=0.12)
    assert fitted.radiation.power == pytest.approx(truth.radiation.power, rel=0.05)
    assert fitted.stray.fraction == pytest.approx(truth.stray.fraction, rel=0.3)
    assert (fitted.tags.b, fitted.tags.light) == pytest.approx(
        (truth.tags.b, truth.tags.light), abs=0.02
    )
    assert fitted.leptons.muon[0] == pytest.approx(truth.leptons.muon[0], rel=0.1)
    assert fitted.jets.light == truth.jets.light


def test_what_two_leptons_rule_out_is_refused():
    for sections, message in [
        ({"selection": {"extra_jets": "leading"}}, "selection.extra_jets"),
        ({"integration": {"method": "paper-sobol"}}, "integration.method"),
        ({"selection": {"delta_r": 0}}, "selection.delta_r"),
        ({"selection": {"topology": "lepton+jets", "max_jets": 3}}, "selection.max_jets"),
    ]:
        with pytest.raises(jaxme.InputError, match=message):
            jaxme.load_config(PRESET, **sections)
