"""The quick mode of every physics study."""

from argparse import Namespace
from dataclasses import replace

import accuracy
import b_jets
import before_after
import benchmark
import closure
import device_benchmark
import noise
import numpy as np
import pyarrow.parquet as pq
import pytest
import response
import samples
import sobol_gain
import template_fit
from support import showered

import jaxme
from jaxme.tuning import ACCELERATOR


@pytest.fixture
def quick(tmp_path):
    return ["--quick", "--output", str(tmp_path)]


@pytest.mark.slow
def test_a_sample_is_simulated_only_as_far_as_it_is_used(tmp_path):
    given = "tevatron", "demo", Namespace(output=tmp_path, jobs=1)
    short, longer = (samples.table(*given, rows) for rows in (3, 7))
    assert (len(short), len(longer)) == (3, 7) and longer[:3].equals(short)
    assert samples.table(*given, 5).equals(longer[:5])
    assert pq.read_metadata(samples.path(*given, 5)).num_rows == 7


@pytest.mark.release
def test_closure(quick):
    (case,) = closure.main(quick)
    assert np.abs(case["deviations"]).max() < 3
    assert (np.abs(case["pull_width"] - 1) < 3 * case["pull_width_error"]).all()


def test_the_slopes_behind_the_efforts_bias():
    mt, kjes = np.array([170.0, 172, 174, 176]), np.array([0.9, 0.95, 1, 1.05, 1.1])
    logs = 0.01 * (mt[:, None] - 171) ** 2 - 30 * (kjes - 1) ** 2
    both = np.array([logs, -2 * logs]), None
    weights = Namespace(mt=mt, kjes=kjes, config=jaxme.Config(), log_probabilities=lambda: both)
    np.testing.assert_allclose(noise.slopes(weights, 174, 0.95, 1), [[0.06, 3], [-0.12, -6]])


def test_b_jets_are_scaled_with_the_missing_momentum():
    jet = {"pt": [50.0, 40.0], "mass": [5.0, 4.0], "phi": [np.pi / 2, 0], "flavour": [5, 4]}
    table = {f"jet1_{key}": np.array(values) for key, values in jet.items()}
    found = b_jets.with_b_jets_scaled(
        table | {"met_pt": np.full(2, 12.0), "met_phi": np.zeros(2)}, 1.1
    )
    np.testing.assert_allclose([found["jet1_pt"], found["met_pt"]], [[55, 40], [13, 12]])
    assert found["met_phi"][0] < 0


@pytest.mark.release
def test_response(quick, tmp_path):
    numbers = response.main(quick)
    assert all(abs(case["miss"]) < 3.5 * case["error"] for case in numbers["left_out"].values())
    assert (tmp_path / "response.png").exists()


@pytest.mark.release
def test_before_and_after(quick):
    assert abs(before_after.main(quick)["difference_quantiles"][1]) < 0.3


def test_the_template_fits_error_is_that_of_a_gaussian_toy(monkeypatch):
    """One event measures m_t to 30 GeV and k to 0.2, so 1,000 have a 31.6th of those."""
    rng = np.random.default_rng(0)

    def sample(mt, kjes):
        measured = rng.normal([(mt - 172.5) / 30, (kjes - 1) / 0.2], size=(200_000, 2))
        row, column = np.clip(np.floor(measured / 0.6), -4, 3).astype(int).T + 4
        return np.rec.fromarrays([np.arange(len(row)), 8 * row + column], names="event,bin")

    monkeypatch.setattr(template_fit, "bins_of", lambda events: events.bin)
    signal = {(mt, k): sample(mt, k) for mt in (165, 180) for k in template_fit.SCALES}
    # Bins of 0.6 widths lose 2% of the precision.
    expected = 1.02 * np.array([30, 0.2]) / np.sqrt(1000)
    np.testing.assert_allclose(template_fit.template_error(signal, {}, 5000), expected, rtol=0.04)


def test_the_template_fits_bins_follow_the_two_masses():
    """Jets at right angles, of 57 GeV each, make a W of 80.6 GeV. Either b makes it 161 GeV."""
    events = replace(
        showered()[:1],
        jet_pt=np.array([[57.0, 57, 50, 50]]),
        jet_eta=np.zeros((1, 4)),
        jet_phi=np.array([[0, 0.5, -0.75, -0.75]]) * np.pi,
        jet_mass=np.zeros((1, 4)),
        jet_btag=np.array([[False, False, True, True]]),
    )
    w_bin, top_bin = divmod(template_fit.bins_of(events)[0], len(template_fit.TOP_EDGES) - 1)
    assert template_fit.W_EDGES[w_bin] == 75 and template_fit.TOP_EDGES[top_bin] == 157


@pytest.mark.release
def test_accuracy(quick):
    numbers = accuracy.main([*quick, "--parts", "errors"])
    assert numbers["errors"]["rms_true_error"] < 0.1


@pytest.mark.release
def test_noise(quick):
    numbers = noise.main(quick)
    assert 0.02 < numbers["noise"][0] < 0.5
    for name in ("the_fit", "log_signal_at_three_k", "log_background_at_three_k"):
        bias, error = numbers[f"bias_of_{name}"]
        assert (np.abs(bias) < 4 * error).all()


def test_sobol_gain():
    """Four times the points, for twice the miss in one event and the same in the other."""
    random, sobol = np.array([[[[40, 40]], [[0.02, 0.01]]], [[[10, 10]], [[0.01, -0.01]]]])
    gains = sobol_gain.gains(random, sobol)
    np.testing.assert_allclose(gains["typical_by_rule"], [4, 1])
    np.testing.assert_allclose(gains["typical_by_true_error"], [8, 2])
    assert gains["whole_sample_by_true_error"] == pytest.approx(10)


def test_the_shipped_events_serve_the_sobol_study():
    assert sobol_gain.matched_of(showered()[:100], None).sum() == 58


@pytest.mark.release
def test_device_benchmark(quick):
    """Its table and its limit, and never its times."""
    rows = device_benchmark.main(quick)["trials"]
    expected = [(task, "one CPU core", 1, None) for task in ("tevatron", "pseudo-experiments")]
    assert [(r["task"], r["setting"], r["over_one_core"], r["missing"]) for r in rows] == expected
    rows = device_benchmark.main([*quick, "--minutes", "0"])["trials"]
    assert [(row["per_second"], row["missing"]) for row in rows] == 2 * [(None, "out of time")]


def test_a_devices_trials_stand_beside_one_core():
    trials = device_benchmark.trials_for(ACCELERATOR, is_cpu=False)
    results = [2 if t.one_core else "failed: no memory" if t.jobs > 1 else 300 for t in trials]
    rows = device_benchmark.rows_of(trials, results)
    found = {(row["task"], row["setting"]): row["over_one_core"] for row in rows}
    assert found["tevatron-v2", "as shipped"] == found["tevatron", "pins True"] == 150
    assert found["tevatron", "events 8192, capacity 98304"] == 150
    assert found["tevatron", "jobs 2"] is None and "no memory" in device_benchmark.table(rows)


@pytest.mark.release
def test_benchmark(quick):
    """Only its accuracy is checked here, never its times."""
    numbers = benchmark.main([*quick, "--parts", "methods", "default", "kernel", "pseudo"])
    assert (
        numbers["methods"]["fast"]["true_error"] < 0.15
        and numbers["methods"]["vegas"]["true_error"] < 0.3
    )
    assert numbers["pseudo"]["largest_difference"][0] < 0.05
