import numpy as np
import pytest

import jaxme
from jaxme.api.models import load_theory
from jaxme.io.config import PRESETS
from jaxme.reactions.w_jets import process as w_jets
from jaxme.run import normalise
from jaxme.settings.parameters import GENERAL, variations


@pytest.mark.parametrize("preset", ["tevatron", "lhc"])
def test_presets_ship_their_normalisations(preset, monkeypatch, tmp_path):
    """If this fails, run experiments/make_presets.py."""
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    for name in ("compute_sigma", "compute_ratios"):
        monkeypatch.delattr(normalise, name)
    sigma, further = normalise.normalisation_of(load_theory(preset, parameters=GENERAL))
    assert sigma.signal.min() > 0 and further["background_variations"].shape == (2, 23, 21)


@pytest.mark.parametrize("preset", PRESETS)
def test_all_presets_ship_their_nominal_normalisations(preset, monkeypatch, tmp_path):
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    monkeypatch.delattr(normalise, "compute_sigma")
    sigma, _ = normalise.normalisation_of(load_theory(preset))
    assert sigma.signal.min() > 0 and sigma.background.min() > 0


def shipped(process):
    """sigma_obs, and ln of its ratios at the ends of the ranges of b_scale and resolution."""
    theory = load_theory("tevatron", parameters=["b_scale", "resolution"])
    sigma, further = normalise.normalisation_of(theory)
    rows = [{"b_scale": 1.12}, {"resolution": 1.5}]
    places = [variations(theory.parameters).index(row) for row in rows]
    return theory.model, rows, getattr(sigma, process), further[f"{process}_variations"][:, places]


@pytest.mark.slow
def test_the_shipped_signal_normalisation_is_current():
    model, rows, sigma, ratios = shipped("signal")
    signal = load_theory("tevatron").processes[0]
    np.testing.assert_allclose(normalise.compute_sigma(model, signal), sigma, rtol=2e-4)
    direct = normalise.compute_sigma(model.at(rows[0] | {"resolution": 1.0}), signal)
    np.testing.assert_allclose(np.log(direct / sigma), ratios[:, 0], atol=2e-4)
    assert np.abs(ratios).min() > 0.002


@pytest.mark.slow
def test_the_shipped_background_normalisation_is_current(monkeypatch):
    """From 30 blocks, with an error of about 1.5%."""
    model, rows, sigma, ratios = shipped("background")
    monkeypatch.setattr(w_jets, "BLOCKS", 30)
    np.testing.assert_allclose(
        normalise.compute_sigma(model, w_jets.W_JETS)[:, 0], sigma, rtol=0.05
    )
    found = np.stack(list(normalise.compute_ratios(model, w_jets.W_JETS, rows).values()), axis=1)
    np.testing.assert_allclose(found[:, :, 0], ratios, atol=0.025)


@pytest.mark.release
@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("place", range(2), ids=["signal", "background"])
def test_every_shipped_normalisation_is_the_models(preset, place):
    theory = load_theory(preset)
    stored = normalise.normalisation_of(theory)[0][place]
    (found,), error = theory.processes[place].sigma_obs(theory.model, [{}], 1 / 8)
    assert np.abs(found.reshape(stored.shape) / stored - 1).max() < 4 * error < 0.3


def test_the_cache_follows_the_model_and_survives_damage(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    monkeypatch.setattr(
        normalise, "compute_sigma", lambda *_: calls.append(1) or np.ones((2, 25, 21))
    )

    def count(met, transfer_fn=None, **sections):
        config = jaxme.load_config(
            selection={"met": met}, background={"enabled": False}, **sections
        )
        normalise.normalisation_of(load_theory(config, transfer_fn=transfer_fn))
        return len(calls)

    assert [count(21), count(21, integration={"seed": 5}), count(22)] == [1, 1, 2]
    for path in tmp_path.glob("normalisations/*"):
        path.write_text("[1, 2")
    assert count(21) == 3
    assert [count(21, lambda e, p, eta, b, w=w: w / p) for w in (1, 1, 2)] == [4, 4, 5]
