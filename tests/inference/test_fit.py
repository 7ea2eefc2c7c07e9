from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import TOY_CORRELATION, TOY_WIDTHS, toy_weights

import jaxme
from jaxme.inference import sample
from jaxme.processes.weights import Normalisation


def whitened(count, seed=0, **options):
    """Toy signal that scatters exactly as the model says, so the sandwich changes nothing."""
    weights, x = toy_weights(count, background=False, seed=seed, **options)
    root = TOY_WIDTHS[:, None] * np.linalg.cholesky([[1, TOY_CORRELATION], [TOY_CORRELATION, 1]])
    unit = (x - x.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(x.T, ddof=0))).T
    x = x.mean(axis=0) + (1 - 1 / count) * unit @ root.T
    grid = np.stack(np.meshgrid(weights.mt, weights.kjes, indexing="ij"), -1)
    logs = -0.5 * (((x[:, None, None] - grid) @ np.linalg.inv(root).T) ** 2).sum(axis=-1)
    sigma = weights.normalisation.signal[weights.channel]
    return replace(weights, log_signal=logs + np.log(sigma)), x


@pytest.mark.parametrize("count", [300, 30_000])
def test_a_gaussian_likelihood_however_narrow(count):
    weights, x = whitened(count, mt=171.3, kjes=1.004)
    result = jaxme.fit(weights)
    errors = TOY_WIDTHS / np.sqrt(count)
    np.testing.assert_allclose(
        (np.array([result.mt, result.kjes]) - x.mean(axis=0)) / errors, 0, atol=1e-3
    )
    np.testing.assert_allclose([result.mt_error, result.kjes_error], errors, rtol=1e-3)
    assert result.correlation == pytest.approx(TOY_CORRELATION, abs=1e-3)
    assert (result.signal_fraction, result.warnings, result.calibrated) == (1, (), False)
    assert result.converged and not result.at_edge


def test_fixed_and_constrained_k():
    weights, x = whitened(1000)
    mean, errors = x.mean(axis=0), TOY_WIDTHS / np.sqrt(1000)
    fixed = jaxme.fit(weights, fixed_kjes=1.003)
    assert (fixed.kjes, fixed.kjes_error, fixed.warnings) == (1.003, 0, ())
    assert fixed.mt == pytest.approx(
        mean[0] + TOY_CORRELATION * errors[0] / errors[1] * (1.003 - mean[1])
    )
    assert jaxme.fit(weights, fixed={"kjes": 1.003}) == fixed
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
    """Off the middle of the grid, and mostly background, so that its own axis of k matters."""
    result = jaxme.fit(toy_weights(8000, 175, 0.94, fraction=0.25)[0])
    assert abs(result.mt - 175) < 3 * result.mt_error < 2
    assert abs(result.kjes - 0.94) < 3 * result.kjes_error < 0.01
    assert abs(result.signal_fraction - 0.25) < 3 * result.signal_fraction_error < 0.03


def test_each_channel_has_its_own_fractions():
    electrons = toy_weights(4000, fraction=0.3)[0][::2]
    muons = toy_weights(2000, fraction=0.9, seed=1)[0][1::2]
    result = jaxme.fit([electrons, muons])
    assert result.fractions["electron"]["signal"] == pytest.approx(0.3, abs=0.04)
    assert result.fractions["muon"]["background"] == pytest.approx(0.1, abs=0.04)
    assert abs(result.signal_fraction - 0.5) < 3 * result.signal_fraction_error < 0.04


def test_the_probabilities_are_the_densities_over_their_own_sigma():
    weights = toy_weights(6)[0]
    sigma = weights.normalisation
    signal, background = weights.log_probabilities()
    assert signal[3, 2, 5] == weights.log_signal[3, 2, 5] - np.log(sigma.signal[1, 2, 5])
    assert background[2, 4] == weights.log_background[2, 4] - np.log(sigma.background[0, 4])
    assert weights.log_ratio(162, 0.95)[1] == signal[1, 2, 5] - background[1, 5]


def test_streaming_and_order_do_not_matter(monkeypatch):
    weights = toy_weights(2500, fraction=0.6)[0]
    kept = jaxme.fit(weights)
    monkeypatch.setattr(sample, "_KEPT_BYTES", 0)
    streamed = jaxme.fit(weights[::-1])
    for name in ("mt", "mt_error", "signal_fraction", "signal_fraction_error"):
        assert getattr(streamed, name) == pytest.approx(getattr(kept, name))
    assert streamed.events_used == 2500


def test_event_weights():
    weights = toy_weights(600, fraction=0.8)[0]
    plain, scaled = jaxme.fit(weights), jaxme.fit(replace(weights, weight=337 * weights.weight))
    assert (scaled.mt, scaled.mt_error) == pytest.approx((plain.mt, plain.mt_error))
    weights, x = whitened(2000)
    sign = np.where(np.arange(2000) % 10, 1.0, -1.0)
    signed = jaxme.fit(replace(weights, weight=sign))
    assert signed.mt == pytest.approx(np.average(x[:, 0], weights=sign))
    assert signed.mt_error == pytest.approx(TOY_WIDTHS[0] * np.sqrt(2000) / 1600, rel=5e-3)
    with pytest.raises(jaxme.InputError, match="must be positive"):
        jaxme.fit(replace(weights, weight=-sign))


def test_errors_follow_the_events_when_the_model_is_wrong():
    weights, x = toy_weights(4000, background=False, blur=1.3)
    result = jaxme.fit(weights)
    errors = x.std(axis=0, ddof=1) / np.sqrt(4000)
    np.testing.assert_allclose([result.mt_error, result.kjes_error], errors, rtol=0.003)


def test_errors_follow_weights_that_depend_on_the_event():
    """Heavy events near the centre make the effective number overstate the error."""
    weights, x = toy_weights(3000, background=False)
    weight = np.where(np.abs(x[:, 0] - 172) < 2, 8.0, 1.0)
    result = jaxme.fit(replace(weights, weight=weight))
    error = np.linalg.norm(weight * (x[:, 0] - result.mt)) / weight.sum()
    assert result.mt_error == pytest.approx(error, rel=0.02)
    assert error < 0.6 * TOY_WIDTHS[0] * np.linalg.norm(weight) / weight.sum()


def test_a_peak_off_the_grid_is_printed_with_its_warning():
    result = jaxme.fit(toy_weights(500, 184, background=False)[0])
    assert result.at_edge and "edge of the grid in m_t" in result.warnings[0]
    assert f"warning: {result.warnings[0]}" in str(result) and "1 warning" in repr(result)


def test_bad_events_are_reported():
    weights = toy_weights(500, background=False)[0]
    weights.log_signal[7], weights.status[7] = np.nan, "not finite"
    result = jaxme.fit(weights)
    assert result.mt == pytest.approx(jaxme.fit(weights[np.arange(500) != 7]).mt)
    assert result.events_used == 499
    assert "left out of the fit (the first is event 7)" in result.warnings[0]


def on_a_coarser_grid(weights, mass_step, scale_step):
    grid = {"mt": [160, 184, mass_step], "kjes": [0.9, 1.1, scale_step / 100]}
    masses, scales = slice(None, None, mass_step), slice(None, None, scale_step)
    sigma = weights.normalisation
    return replace(
        weights,
        config=jaxme.load_config(weights.config, grid=grid),
        normalisation=Normalisation(sigma.signal[:, masses, scales], sigma.background[:, scales]),
        log_signal=weights.log_signal[:, masses, scales],
        log_background=weights.log_background[:, scales],
    )


def test_a_coarse_grid_is_reported(demo_weights):
    fine = jaxme.fit(demo_weights)
    assert not fine.warnings and fine.interpolation_error["mt"] < 0.01
    coarse = jaxme.fit(on_a_coarser_grid(demo_weights, 8, 10))
    assert any("spline through the grid is too coarse" in text for text in coarse.warnings)
    assert 1 / 3 < coarse.interpolation_error["mt"] / abs(coarse.mt - fine.mt) < 3


def test_the_plot_marks_the_truth(demo_weights):
    result = jaxme.fit(demo_weights)
    main = jaxme.plot_result(result, truth=(172.5, 1.01)).axes[2]
    assert [line.get_xydata().tolist() for line in main.lines if line.get_label() == "truth"] == [
        [[172.5, 1.01]]
    ]
    with pytest.raises(jaxme.InputError, match="truth"):
        jaxme.plot_result(result, truth=172.5)


def test_likelihoods_are_pytrees_so_that_vmap_runs_over_experiments():
    each = [jaxme.likelihood(toy_weights(300, seed=seed)[0]) for seed in range(3)]
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    values = jax.jit(jax.vmap(lambda nll: nll(mt=171.0, kjes=1.01)))(stacked)
    np.testing.assert_allclose(values, [nll(mt=171.0, kjes=1.01) for nll in each], atol=2e-3)
    starts = jax.vmap(lambda nll: nll.start)(stacked)
    np.testing.assert_allclose(starts["mt"], [nll.start["mt"] for nll in each], rtol=1e-6)
    assert np.ptp(values) > 0.1
