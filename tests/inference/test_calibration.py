from dataclasses import replace

import numpy as np
import pytest
from benchmarks.throughput import plain_fit
from support import TOY_CORRELATION, TOY_WIDTHS, toy_weights

import jaxme
from jaxme.api.models import load_theory
from jaxme.inference.draws import draw_experiments
from jaxme.inference.response import means_covariance
from jaxme.processes.identity import differences

SMALL = {"size": 500, "experiments": 200}


def test_pseudo_experiments_are_full_fits():
    pools = toy_weights(3000)[0], toy_weights(1000, fraction=0, seed=1)[0]
    ensemble = jaxme.pseudo_experiments(*pools, **SMALL)
    rows = draw_experiments([pool.weight for pool in pools], [0.7, 0.3], 500, 200, False, 0)[0][0]
    signal, background = (
        np.exp(np.concatenate(x)) for x in zip(*(p.log_probabilities() for p in pools), strict=True)
    )
    expected = plain_fit(signal[rows], background[rows], rows % 2, pools[0].mt, pools[0].kjes)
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
        np.testing.assert_allclose(response.pull_width, 1, rtol=0.09)  # by the sandwich
        assert response.chi2 < 12 and response.degrees_of_freedom == 2
    jaxme.save_calibration(calibration, tmp_path / "c.json")
    weights = distorted(176, 1.02, 9, 4000)
    result = jaxme.fit(weights, calibration=tmp_path / "c.json")
    assert result.calibrated and set(result.channels) == {"electron", "muon"}
    assert abs(result.mt - 176) < 3 * np.hypot(result.mt_error, result.mt_calibration_error)
    assert result.kjes_error == pytest.approx(1.2 * TOY_WIDTHS[1] / np.sqrt(4000) / 0.7, rel=0.15)
    fixed = jaxme.fit(weights, calibration=calibration, fixed_kjes=1.02)
    assert (fixed.kjes, fixed.kjes_error) == (1.02, 0) and fixed.mt_error < result.mt_error
    assert list(jaxme.fit(weights[::2], calibration=calibration).channels) == ["electron"]


def test_swapped_labels_are_refused_and_a_slight_misfit_reaches_the_result():
    points = [(166, 1), (170, 1), (175, 1), (178, 1), (172, 1.05)]
    pools = [toy_weights(4000, *p, background=False, seed=i)[0] for i, p in enumerate(points)]
    assert not jaxme.calibrate(dict(zip(points, pools, strict=True)), **SMALL).warnings
    near = jaxme.calibrate(
        dict(zip([*points[:2], (177.2, 1), *points[3:]], pools, strict=True)), **SMALL
    )
    assert "do not lie on a plane" in str(jaxme.fit(pools[0], calibration=near))
    points[1:3] = points[2], points[1]
    with pytest.raises(jaxme.InputError, match="do not lie on a plane"):
        jaxme.calibrate(dict(zip(points, pools, strict=True)), **SMALL)


@pytest.mark.parametrize("shared_events", [0, 1000, 2000])
def test_the_pools_correlation_is_their_share_of_common_events(shared_events):
    """The other events have the same ids, as those of two unrelated samples often do."""
    first, other = (toy_weights(2000, background=False, seed=seed)[0] for seed in (0, 1))
    rescaled = toy_weights(2000, kjes=1.04, background=False)[0]
    second = jaxme.Weights.join([rescaled[:shared_events], other[shared_events:]])
    runs = [
        jaxme.pseudo_experiments(pool, seed=i, **SMALL) for i, pool in enumerate((first, second))
    ]
    covariance = means_covariance(runs)
    assert covariance[0, 2] / covariance[0, 0] == pytest.approx(shared_events / 2000, abs=0.12)
    assert covariance[0, 1] / np.prod(runs[0].mean_error) == pytest.approx(TOY_CORRELATION, abs=0.1)


@pytest.mark.release
def test_each_point_draws_the_background_of_its_own_k():
    points = [(168, 1.0), (176, 1.0), (172, 0.95), (172, 1.05)]
    signal = {p: toy_weights(3000, *p, seed=i)[0] for i, p in enumerate(points)}
    background = {k: toy_weights(6000, kjes=k, fraction=0, seed=9)[0] for k in (0.95, 1.0, 1.05)}
    calibration = jaxme.calibrate(signal, background, signal_fraction=0.3, **SMALL)
    for response in calibration.channels.values():
        assert abs(response.slopes[1, 1] - 1) < 3 * response.covariance[5, 5] ** 0.5 < 0.15


@pytest.mark.release
def test_a_parameter_is_calibrated_or_held(tmp_path):
    def pool(seed, mt, kjes, b_scale):
        """The method sees only half of any change of b_scale, about 1.01."""
        seen = 1.01 + (b_scale - 1) / 2
        return toy_weights(3000, mt, kjes, background=False, seed=seed, b_scale=seen)[0]

    few = {"size": 500, "experiments": 30}
    signal = {p: pool(i, *p, 1) for i, p in enumerate([(168, 1), (176, 1), (172, 1.04)])}
    held = jaxme.calibrate(signal, priors={"b_scale": (1, 0.01)}, **few)
    with pytest.raises(jaxme.InputError, match="not inside"):
        jaxme.calibrate(signal | {(172, 1, "b_scale", 1.12): signal[168, 1]}, **few)
    for seed, value in ((3, 0.89), (4, 1.11)):
        signal[172, 1, "b_scale", value] = pool(seed, 172, 1, value)
    jaxme.save_calibration(jaxme.calibrate(signal, **few), tmp_path / "c.json")
    data = pool(5, 173, 1.01, 1.06)
    found = jaxme.fit(data, calibration=tmp_path / "c.json").parameters["b_scale"]
    assert abs(found["value"] - 1.06) < 3 * np.hypot(found["error"], found["calibration_error"])
    assert found["error"] == pytest.approx(2 * 0.3 / np.sqrt(3000), rel=0.25)
    assert "b_scale is free here, but was constrained" in str(jaxme.fit(data, calibration=held))
    with pytest.raises(jaxme.InputError, match="b_scale free"):
        jaxme.fit(toy_weights(50, background=False)[0], calibration=tmp_path / "c.json")


def test_another_configuration_is_refused(calibration):
    weights = distorted(172, 1, 0, 50)
    other = replace(weights, config=jaxme.load_config(weights.config, selection={"met": 25}))
    with pytest.raises(jaxme.InputError, match="differ in selection.met"):
        jaxme.fit(other, calibration=calibration)
    with pytest.raises(jaxme.InputError, match="two or more values of k"):
        jaxme.calibrate({(165, 1): weights, (170, 1): weights, (175, 1): weights})


@pytest.mark.parametrize(
    ("preset", "error"), [("tevatron-v2", 0.143), ("lhc-v2", 0.175), ("delphes-cms", 0.167)]
)
def test_a_second_preset_ships_its_calibration(preset, error):
    """With the uncertainty in GeV, for both channels together, that the manual gives."""
    calibration = jaxme.load_calibration(preset)
    assert not differences(calibration, load_theory(preset))
    precisions = [1 / response.covariance[0, 0] for response in calibration.channels.values()]
    assert sum(precisions) ** -0.5 == pytest.approx(error, abs=0.001)
