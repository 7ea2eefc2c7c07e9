"""Fits with fsr and jet_mass_scale, on weights that have a closed form.

An event has five unit Gaussians. Four measure m_t, k and the two parameters, mixed by ``LEVERS``.
The fifth is about 1 for signal and -1 for background.
"""

from dataclasses import replace

import numpy as np
import pytest

import jaxme
from jaxme.inference.joint import profiled_out
from jaxme.io.calibration import calibration_to_dict
from jaxme.processes.weights import Normalisation, keeping
from jaxme.settings.parameters import SHOWER_PARAMETERS, declare, variations

CONFIG = jaxme.load_config("tevatron-v2")
PARAMETERS = declare(SHOWER_PARAMETERS)
HELD = {"fsr": 0.0, "jet_mass_scale": 1.0}
#: By (m_t - 172, k - 1, fsr, ln jet_mass_scale)
LEVERS = np.array([[0.05, 3, -0.01, -2], [0, 7, 0, 1], [0, 0, 0.028, 0], [0, 0, 0.09, 6]])


def centre(mt, kjes, fsr=0.0, jet_mass_scale=1.0):
    return (
        np.stack(np.broadcast_arrays(mt - 172, kjes - 1, fsr, np.log(jet_mass_scale)), -1)
        @ LEVERS.T
    )


def toy(count, seed, mt=172.0, kjes=1.0, background=False, **values):
    """A background's first Gaussian is higher than its density has it."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(count, 4)), rng.normal(-1 if background else 1, 1, count)
    x += centre(172, kjes) + [0.3, 0, 0, 0] if background else centre(mt, kjes, **values)

    def logs(masses, scales, **row):
        means = centre(*np.meshgrid(masses, scales, indexing="ij"), **row)
        return -0.5 * ((x[:, None, None] - means) ** 2).sum(axis=-1)

    grid, thin, rows = CONFIG.grid, CONFIG.grid.thinned(), variations(PARAMETERS)
    ratios = np.stack([logs(thin.mt_values, thin.kjes_values, **row) for row in [{}, *rows]], 1)
    shape = 2, len(rows), len(thin.mt_values), len(thin.kjes_values)
    return jaxme.Weights(
        CONFIG,
        Normalisation(np.ones((2, 25, 21)), np.ones((2, 21))),
        event=np.arange(count) + 10**6 * seed,
        weight=np.ones(count),
        lepton_id=(11 + 2 * (np.arange(count) % 2)).astype(np.int8),
        log_signal=logs(grid.mt_values, grid.kjes_values) + z[:, None, None],
        signal_error=np.zeros(count),
        status=np.full(count, "ok", object),
        log_background=logs([172], grid.kjes_values)[:, 0] - z[:, None],
        background_error=np.zeros(count),
        parameters=PARAMETERS,
        further={
            "signal_variations": ratios[:, 1:] - ratios[:, :1],
            "background_variations": np.zeros((count, len(rows), shape[3])),
        },
        further_sigma={
            "signal_variations": np.zeros(shape),
            "background_variations": np.zeros(shape)[:, :, 0],
        },
    ), x


def pools(count, background):
    points = (170.0, 1.0), (172.0, 1.0), (174.0, 1.0), (172.0, 1.04)
    signal = {point: toy(count, 1, *point)[0] for point in points}
    others = {k: toy(count, 2, kjes=k, background=True)[0] for k in (1.0, 1.04)}
    return signal, others if background else None


@pytest.fixture(scope="module")
def shifted():
    return toy(3000, 3, 174.0, 1.01, fsr=4.0, jet_mass_scale=1.02)


def test_the_fit_is_the_closed_form(shifted):
    weights, x = shifted
    expected = np.linalg.solve(LEVERS, x.mean(axis=0))
    errors = np.sqrt(np.diag(np.linalg.inv(LEVERS.T @ LEVERS)) / len(x))
    result = jaxme.fit(weights, background=False)
    fsr, scale = (result.parameters[name] for name in SHOWER_PARAMETERS)
    found = [result.mt - 172, result.kjes - 1, fsr["value"], np.log(scale["value"])]
    np.testing.assert_allclose((found - expected) / errors, 0, atol=0.02)
    own = [result.mt_error, result.kjes_error, fsr["error"], scale["error"] / scale["value"]]
    np.testing.assert_allclose(own, errors, rtol=0.05)
    assert result.warnings == ()

    held = jaxme.fit(weights, background=False, fixed=HELD)
    assert held.mt == jaxme.fit(keeping(weights, ()), background=False).mt < result.mt - 1


def test_a_few_events_do_not_count_as_cut_off_but_many_do():
    few = jaxme.fit(toy(12, 4)[0], background=False, fixed={"mt": 172, "kjes": 1})
    assert few.parameters["fsr"]["error"] > 3 and not few.at_edge
    near = jaxme.fit(toy(3000, 4, fsr=8.3)[0], background=False)
    assert 1 < (10 - near.parameters["fsr"]["value"]) / near.parameters["fsr"]["error"] < 3
    assert not near.at_edge
    many = jaxme.fit(toy(3000, 4, jet_mass_scale=1.4)[0], background=False)
    assert many.at_edge and any("range of jet_mass_scale" in text for text in many.warnings)


def test_the_thinned_ratios_are_stored_whole(shifted, tmp_path):
    weights = shifted[0][:50]
    weights.save(tmp_path / "weights.parquet")
    stored = jaxme.read_weights(tmp_path / "weights.parquet")
    assert stored.further["signal_variations"].shape == (50, 12, 9, 11)
    assert jaxme.fit(stored).mt == jaxme.fit(weights).mt


def test_profiling_them_out_keeps_the_peak_and_its_width(shifted):
    likelihood = jaxme.likelihood(shifted[0], background=False)
    smaller, (mt, kjes, *_) = profiled_out(likelihood, SHOWER_PARAMETERS), likelihood.start.values()
    assert smaller.names == ("mt", "kjes")
    covariance = np.linalg.inv(LEVERS.T @ LEVERS)[:2, :2] / 3000
    for step in ([1.0, 0], [-1.0, 0], [1.0, 0.01]):
        rise = smaller(mt + step[0], kjes + step[1]) - smaller(mt, kjes)
        assert rise == pytest.approx(step @ np.linalg.solve(covariance, step) / 2, rel=0.02)


@pytest.mark.slow
def test_a_calibration_without_them_keeps_its_meaning(shifted):
    signal, _ = pools(1500, background=False)
    plain = {point: keeping(each, ()) for point, each in signal.items()}
    older = jaxme.calibrate(plain, experiments=40)
    weights = toy(600, 5)[0]
    result = jaxme.fit(weights, calibration=older)
    assert result.calibrated and result.mt == jaxme.fit(keeping(weights, ()), calibration=older).mt
    assert any("fsr is fixed at 0, as it was in the calibration" in t for t in result.warnings)

    # A shipped one serves stored weights that lack them.
    newer = jaxme.calibrate(signal, experiments=40)
    assert newer.names[2:] == SHOWER_PARAMETERS and newer.warnings == ()
    with pytest.raises(jaxme.InputError, match="made with fsr and jet_mass_scale free"):
        jaxme.fit(keeping(weights, ()), calibration=newer)
    both = replace(newer, held=older)
    assert jaxme.fit(keeping(weights, ()), calibration=both).mt == result.mt
    assert jaxme.fit(weights, calibration=both, fixed=HELD).mt == result.mt
    assert jaxme.fit(weights, calibration=both).parameters["fsr"]["error"] > 0


@pytest.mark.slow
def test_a_calibration_follows_the_signal_fraction(tmp_path):
    """The data are the pools themselves, so that only the experiments' noise is left."""
    signal, background = pools(4000, background=True)
    calibration = jaxme.calibrate(signal, background, experiments=300, fixed=HELD)
    jaxme.save_calibration(replace(calibration, held=calibration), tmp_path / "calibration.json")
    stored = jaxme.load_calibration(tmp_path / "calibration.json")
    assert calibration_to_dict(stored.held) == calibration_to_dict(calibration)

    rigid = replace(stored, other_fractions={}, held=None)
    misses, errors = {}, {}
    for fraction in (0.5, 0.6, 1.0):
        others = background[1.0]
        others = replace(others, weight=others.weight * (1 / fraction - 1))
        data = [signal[172.0, 1.0], others][: 1 + (fraction < 1)]
        result = jaxme.fit(data, calibration=stored, fixed=HELD)
        assert result.mt == pytest.approx(172, abs=0.08) and result.kjes == pytest.approx(
            1, abs=1e-3
        )
        assert not any("signal fraction" in text for text in result.warnings)
        misses[fraction] = jaxme.fit(data, calibration=rigid, fixed=HELD).mt - 172
        errors[fraction] = result.mt_calibration_error
    assert misses[0.5] > 0.3 and misses[1.0] < -0.3
    assert errors[0.5] > errors[0.6] > errors[1.0]
