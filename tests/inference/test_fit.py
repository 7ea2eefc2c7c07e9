from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import TOY_CORRELATION, TOY_WIDTHS, toy_weights

import jaxme
from jaxme.inference import fit as fitting
from jaxme.inference.likelihood import make_terms, maximise_fraction


@pytest.mark.parametrize("count", [300, 30_000])
def test_a_gaussian_likelihood_however_narrow(count):
    weights, x = toy_weights(count, 171.3, 1.004, background=False)
    result = jaxme.fit(weights)
    errors = TOY_WIDTHS / np.sqrt(count)
    np.testing.assert_allclose(
        (np.array([result.mt, result.kjes]) - x.mean(axis=0)) / errors, 0, atol=1e-3
    )
    np.testing.assert_allclose([result.mt_error, result.kjes_error], errors, rtol=1e-3)
    assert result.correlation == pytest.approx(TOY_CORRELATION, abs=1e-3)
    assert (result.signal_fraction, result.warnings, result.calibrated) == (1, (), False)


def test_fixed_and_constrained_k():
    weights, x = toy_weights(1000, background=False)
    mean, errors = x.mean(axis=0), TOY_WIDTHS / np.sqrt(1000)
    fixed = jaxme.fit(weights, fixed_kjes=1.003)
    assert (fixed.kjes, fixed.kjes_error, fixed.warnings) == (1.003, 0, ())
    assert fixed.mt == pytest.approx(
        mean[0] + TOY_CORRELATION * errors[0] / errors[1] * (1.003 - mean[1])
    )
    prior = jaxme.fit(weights, kjes_prior=(1.01, errors[1]))
    assert prior.kjes == pytest.approx((1.01 + mean[1]) / 2)
    assert prior.kjes_error == pytest.approx(errors[1] / np.sqrt(2), rel=1e-3)
    assert jaxme.fit(weights, kjes_prior=(1.003, 1e-5)).mt == pytest.approx(fixed.mt, abs=0.01)
    for options in (
        {"fixed_kjes": 1.2},
        {"kjes_prior": (1, 0)},
        {"fixed_kjes": 1, "kjes_prior": (1, 1)},
    ):
        with pytest.raises(jaxme.InputError, match="k_JES"):
            jaxme.fit(weights, **options)


def test_signal_plus_background():
    result = jaxme.fit(toy_weights(5000, 175, 0.98, fraction=0.4)[0])
    assert (
        abs(result.mt - 175) < 3 * result.mt_error
        and abs(result.kjes - 0.98) < 3 * result.kjes_error
    )
    assert abs(result.signal_fraction - 0.4) < 3 * result.signal_fraction_error < 0.03


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-4, 4), st.floats(0.1, 12), st.integers(0, 99))
def test_the_fraction_is_scipys_maximum(mean, spread, seed):
    ratio = np.random.default_rng(seed).normal(mean, spread, 50)
    terms = make_terms(ratio[:, None, None], np.zeros((50, 1)))
    found = maximise_fraction(terms, np.ones(50), np.full((1, 1), 0.7))

    def loss(f):
        return -np.log(f * np.exp(ratio) + 1 - f).sum()

    assert found.done.all() and 0 <= found.fraction[0, 0] <= 1
    assert loss(float(found.fraction[0, 0])) <= minimize_scalar(loss, bounds=(0, 1)).fun + 1e-3


def test_streaming_and_order_do_not_matter(monkeypatch):
    weights = toy_weights(2500, fraction=0.6)[0]
    kept = jaxme.fit(weights)
    monkeypatch.setattr(fitting, "_KEPT_BYTES", 0)
    streamed = jaxme.fit(weights[::-1])
    assert (streamed.mt, streamed.signal_fraction) == pytest.approx((kept.mt, kept.signal_fraction))
    assert streamed.events_used == 2500


def test_event_weights():
    weights = toy_weights(600, fraction=0.8)[0]
    plain, scaled = jaxme.fit(weights), jaxme.fit(replace(weights, weight=337 * weights.weight))
    assert (scaled.mt, scaled.mt_error) == pytest.approx((plain.mt, plain.mt_error))
    weights, x = toy_weights(2000, background=False)
    sign = np.where(np.arange(2000) % 10, 1.0, -1.0)
    signed = jaxme.fit(replace(weights, weight=sign))
    assert signed.mt == pytest.approx(np.average(x[:, 0], weights=sign))
    assert signed.mt_error == pytest.approx(TOY_WIDTHS[0] * np.sqrt(2000) / 1600, rel=1e-3)
    with pytest.raises(jaxme.InputError, match="must be positive"):
        jaxme.fit(replace(weights, weight=-sign))


def test_edges_and_bad_events_are_reported():
    assert (
        "edge of the grid in m_t"
        in jaxme.fit(toy_weights(500, 184, background=False)[0]).warnings[0]
    )
    weights = toy_weights(500, background=False)[0]
    weights.log_signal[7], weights.status[7] = np.nan, "not finite"
    result = jaxme.fit(weights)
    assert result.mt == pytest.approx(jaxme.fit(weights[np.arange(500) != 7]).mt)
    assert (
        result.events_used == 499
        and "left out of the fit (the first is event 7)" in result.warnings[0]
    )
