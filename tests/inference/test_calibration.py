from dataclasses import replace

import numpy as np
import pytest
from benchmarks.throughput import plain_fit
from support import TOY_WIDTHS, toy_weights

import jaxme
from jaxme.inference.ensemble import draw_experiments

SMALL = {"size": 500, "experiments": 200}


def test_pseudo_experiments_are_full_fits():
    pools = toy_weights(1500)[0], toy_weights(500, fraction=0, seed=1)[0]
    ensemble = jaxme.pseudo_experiments(*pools, signal_fraction=0.7, **SMALL)
    rows = draw_experiments([pool.weight for pool in pools], [0.7, 0.3], 500, 200, False, 0)[0][0]
    signal, background = (
        np.exp(np.concatenate(x)) for x in zip(*(p.log_probabilities() for p in pools), strict=True)
    )
    expected = plain_fit(signal[rows], background[rows], pools[0].mt, pools[0].kjes)
    np.testing.assert_allclose(
        (ensemble.estimates[0] - expected) / ensemble.errors[0], 0, atol=0.005
    )
    assert ensemble.signal_fraction.mean() == pytest.approx(0.7, abs=0.04)
    assert (np.abs(ensemble.pull_width - 1) < 3 * ensemble.pull_width_error).all()


def test_errors_allow_for_the_finite_pool():
    runs = [
        jaxme.pseudo_experiments(toy_weights(300, background=False, seed=s)[0], seed=s, **SMALL)
        for s in range(30)
    ]
    np.testing.assert_allclose(
        np.mean([run.mean_error for run in runs], axis=0), TOY_WIDTHS / np.sqrt(300), rtol=0.05
    )
    pulls = np.array([(run.pull_width - 1) / run.pull_width_error for run in runs])
    assert 0.7 < pulls.std() < 1.3


def test_draws_honour_weights_and_fluctuate():
    weight = np.array([3.0, 1.0, -1.0])
    rows, signs = draw_experiments([weight], [1.0], 1000, 400, False, 0)
    totals = np.bincount(rows.ravel(), signs.ravel())
    np.testing.assert_allclose(totals / totals.sum(), weight / 3, atol=0.006)
    rows, signs = draw_experiments([np.ones(5), np.ones(5)], [0.7, 0.3], 1000, 4000, True, 0)
    counts = (signs * (rows >= 5)).sum(axis=1)
    assert (counts.mean(), counts.var()) == pytest.approx((300, 300), rel=0.07)


def distorted(mt, kjes, seed, count=8000):
    """A method with an offset, slopes below one, cross dependence and errors 20% too small."""
    seen = 171 + 0.8 * (mt - 172.5) + 20 * (kjes - 1), 0.99 + 0.7 * (kjes - 1)
    return toy_weights(count, *seen, background=False, seed=seed, blur=1.2)[0]


@pytest.fixture(scope="module")
def calibration():
    points = [(165, 1), (180, 1), (170, 0.95), (175, 1.05)]
    return jaxme.calibrate(
        {point: distorted(*point, seed) for seed, point in enumerate(points)}, **SMALL
    )


def test_a_known_distortion_is_learned_and_undone(calibration, tmp_path):
    for response in calibration.channels.values():
        found = np.column_stack([response.offset, response.slopes]).ravel()
        assert (
            np.abs(found - [-1.5, 0.8, 20, -0.01, 0, 0.7])
            < 3.5 * np.sqrt(np.diag(response.covariance))
        ).all()
        np.testing.assert_allclose(response.pull_width, 1.2, rtol=0.09)
    jaxme.save_calibration(calibration, tmp_path / "c.json")
    weights = distorted(176, 1.02, 9, 4000)
    result = jaxme.fit(weights, calibration=tmp_path / "c.json")
    assert result.calibrated and set(result.channels) == {"electron", "muon"}
    assert abs(result.mt - 176) < 3 * np.hypot(result.mt_error, result.mt_calibration_error)
    assert result.kjes_error == pytest.approx(1.2 * TOY_WIDTHS[1] / np.sqrt(4000) / 0.7, rel=0.15)
    fixed = jaxme.fit(weights, calibration=calibration, fixed_kjes=1.02)
    assert (fixed.kjes, fixed.kjes_error) == (1.02, 0) and fixed.mt_error < result.mt_error
    assert list(jaxme.fit(weights[::2], calibration=calibration).channels) == ["electron"]


def test_another_configuration_is_refused(calibration):
    weights = distorted(172, 1, 0, 50)
    other = replace(weights, config=jaxme.load_config(weights.config, selection={"met": 25}))
    with pytest.raises(jaxme.InputError, match="differ in selection.met"):
        jaxme.fit(other, calibration=calibration)
    with pytest.raises(jaxme.InputError, match="two or more values of k"):
        jaxme.calibrate({(165, 1): weights, (170, 1): weights, (175, 1): weights})
