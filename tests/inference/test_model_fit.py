"""The test of a fit's events, and where a calibration is withheld. The toy is in support.py."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import DATA, DEMO, toy_weights

import jaxme
from jaxme.inference.against_model import against_model
from jaxme.inference.against_simulation import against_simulation
from jaxme.inference.constraints import Constraints
from jaxme.inference.reference import make_reference
from jaxme.inference.result import table

POINTS = [(168.0, 1.0), (176.0, 1.0), (172.0, 0.97), (172.0, 1.03)]
FREE = Constraints({}, {}, ())


def toy(count, *truth, **options):
    origin = 10**6 * options.get("seed", 0) + np.arange(count)
    return replace(toy_weights(count, *truth, **options)[0], origin=origin)


def reference(count, seed):
    signal = {point: toy(count, *point, seed=seed + i) for i, point in enumerate(POINTS)}
    scales = {point[1] for point in POINTS}
    background = {k: toy(count, 172, k, fraction=0, seed=seed + int(100 * k)) for k in scales}
    return make_reference(signal, background)


@pytest.fixture(scope="module")
def calibration():
    """The toy's response is the identity."""
    shipped = jaxme.load_calibration("tevatron")
    exact = {"offset": np.zeros(2), "slopes": np.eye(2), "truth": np.array(POINTS * 2)[:5]}
    channels = {name: each._replace(**exact) for name, each in shipped.channels.items()}
    return replace(shipped, channels=channels, reference=reference(2000, 0), other_fractions={})


@pytest.mark.release
def test_p_is_uniform_against_a_simulation_whatever_is_fitted():
    found = []
    for seed in range(1000, 41000, 1000):
        data = toy(400, 170 + seed / 10_000, 1.01, fraction=0.8, seed=seed + 500)
        test = against_simulation(lambda d=data: [d], reference(300, seed), ("mt", "kjes"), FREE)
        found.append(test.p_value)
        assert test.agrees and test.degrees_of_freedom == 2 * 6 - 4
    assert stats.kstest(found, "uniform").pvalue > 0.01


@pytest.mark.release
@pytest.mark.parametrize("fixed", [{}, {"kjes": 1.0}], ids=["free", "fixed"])
def test_p_is_uniform_against_the_model(fixed):
    fit = jaxme.fit(toy(400, fraction=0.7), fixed=fixed)
    assert fit.model_fit["against"] == "model" and fit.model_fit["degrees_of_freedom"] == 3 + len(
        fixed
    )
    # The test takes a step of its own from any start near the peak.
    shares = dict.fromkeys(fit.fractions, {"signal": 0.7, "background": 0.3})
    start = replace(fit, mt=172.0, kjes=1.0, fractions=shares)
    samples = (toy(400, fraction=0.7, seed=seed) for seed in range(100))
    found = [against_model(lambda d=data: [d], start, fixed).p_value for data in samples]
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_events_that_scatter_more_than_the_model_says_are_noticed():
    result = jaxme.fit(toy(2000, blur=1.5))
    assert result.model_fit["p_value"] < 1e-9 and "the scatter in" in result.warnings[0]


def test_another_detector_is_not_called_calibrated(calibration):
    data = toy(2000, fraction=0.7, blur=1.6, seed=7)
    result = jaxme.fit(data, calibration=calibration)
    assert not result.calibrated and not result.model_fit["agrees"]
    with pytest.raises(jaxme.InputError, match="NOT CALIBRATED"):
        jaxme.likelihood(data, calibration=calibration)
    assert result.mt == jaxme.fit(data).mt and "all in the " in result.warnings[0]
    assert (
        "NOT CALIBRATED" in result.warnings[0] and "the scatter in k_JES (+" in result.warnings[0]
    )


def test_a_fixed_value_that_the_events_deny_is_not_calibrated(calibration):
    data = toy(4000, 172, 1.06, fraction=0.7, seed=8)
    assert jaxme.fit(data, calibration=calibration).calibrated
    result = jaxme.fit(data, calibration=calibration, fixed_kjes=0.98)
    assert jaxme.fit(data, calibration=calibration, kjes_prior=(0.98, 0.05)).calibrated
    assert (
        not result.calibrated
        and "k_JES is fixed at 0.98, but the events give 1.06" in result.warnings[0]
    )


def test_a_small_flaw_in_a_large_sample_is_shown_and_blocks_nothing(calibration):
    result = jaxme.fit(toy(12_000, fraction=0.7, blur=1.12, seed=9), calibration=calibration)
    assert result.calibrated and result.model_fit["p_value"] < 1e-3


def test_a_fit_far_outside_or_cut_off_is_no_measurement(calibration):
    far = jaxme.fit(toy(6000, 161, fraction=0.7), calibration=calibration)
    assert not far.calibrated and "m_t is far below the calibrated range" in far.warnings[0]
    cut = jaxme.fit(toy(1000, 172, 1.15, fraction=0.7), calibration=calibration)
    assert not cut.calibrated and not cut.converged and table(cut).startswith("no measurement")


def test_a_reference_is_stored_and_an_older_calibration_says_that_it_has_none(
    calibration, tmp_path
):
    jaxme.save_calibration(calibration, tmp_path / "c.json")
    data = toy(500, fraction=0.7)
    fits = [jaxme.fit(data, calibration=each) for each in (calibration, tmp_path / "c.json")]
    assert fits[0].model_fit == fits[1].model_fit
    older = jaxme.fit(data, calibration=replace(calibration, reference=None))
    assert older.calibrated and "does not describe its simulation" in older.warnings[0]


@pytest.mark.parametrize("unit", [1e160, 1e-170])
def test_the_unit_of_the_weights_does_not_matter(calibration, unit):
    data = toy(500, fraction=0.7)
    one, other = (
        jaxme.fit(replace(data, weight=data.weight * each), calibration=calibration)
        for each in (1, unit)
    )
    assert (other.mt, other.mt_error) == pytest.approx((one.mt, one.mt_error))
    assert other.model_fit["chi2"] == pytest.approx(one.model_fit["chi2"], rel=1e-5)


@pytest.mark.parametrize(
    ("change_fn", "message"),
    [
        (lambda w: replace(w, provenance={"scale_jets": 1.04}), "made with scale_jets = 1.04"),
        (lambda w: replace(w, true_mt=np.full(len(w), 178.0)), "true_mt is 178"),
        (lambda w: replace(w, weight=np.append(300, w.weight[1:])), "effective size of 2"),
    ],
)
def test_pools_must_be_what_they_are_said_to_be(change_fn, message):
    pools = {point: toy(200, *point) for point in POINTS}
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.calibrate(pools | {POINTS[3]: change_fn(pools[POINTS[3]])})


@pytest.mark.release
def test_the_grid_does_not_flatten_a_calibration():
    """With 40 events the error is 3 GeV, so nearly every fit at 179 GeV would be cut."""
    points = [(165.0, 1.0), (179.0, 1.0), (172.0, 1.04)]
    pools = {point: toy(8000, *point, background=False) for point in points}
    found = jaxme.calibrate(pools, size=40, experiments=100)
    for response in found.channels.values():
        np.testing.assert_allclose(np.diag(response.slopes), 1, atol=0.04)
        assert response.spread[0] == pytest.approx(20 / np.sqrt(40), rel=0.15)
    with pytest.raises(jaxme.InputError, match="reach the grid's edge"):
        jaxme.calibrate(
            pools | {(179.0, 1.0): toy(8000, 184, background=False)}, size=640, experiments=20
        )


@pytest.mark.release
def test_delphes_is_not_the_presets_detector():
    paths = [DATA / "analysis" / "resolution" / f"{name}.parquet" for name in ("mc_172p5", "data")]
    result = jaxme.measure(paths, "lhc-v2", calibration="lhc-v2", fixed_kjes=1)
    assert not result.calibrated and result.model_fit["p_value"] < 1e-9
    assert jaxme.measure(DEMO, calibration="tevatron").model_fit["p_value"] > 0.01


@pytest.mark.release
def test_delphes_is_the_detector_of_its_own_preset():
    paths = [DATA / "analysis" / "resolution" / f"{name}.parquet" for name in ("mc_172p5", "data")]
    result = jaxme.measure(paths, "delphes-cms", calibration="delphes-cms")
    assert result.calibrated and result.model_fit["p_value"] > 0.01
    assert (
        abs(result.mt - 172.5) < 3 * result.mt_error
        and abs(result.kjes - 1) < 3 * result.kjes_error
    )
