"""A model is known by its content, not by names, places or objects."""

import gzip
from dataclasses import replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import DEMO, ROOT, no_background, toy_weights

import jaxme
from jaxme.api.models import load_theory
from jaxme.engine.compiled import Kernel
from jaxme.processes.identity import CTEQ6L1_DIGEST, differences

GRID = gzip.decompress((ROOT / "jaxme/data/CTEQ6L1_0000.dat.gz").read_bytes()).decode()
SCAN = SimpleNamespace(response=0.92)


def gaussian(measured, parton, abs_eta, is_b):
    return norm.pdf(measured, SCAN.response * parton, 5 + 0.1 * parton)


def weights_of(theory, seed=0):
    weights = toy_weights(200, background=theory.config.background.enabled, seed=seed)[0]
    return replace(weights, config=theory.config, identity=theory.identity)


def with_grid(folder, text):
    folder.mkdir()
    (folder / "own_0000.dat").write_text(text)
    return load_theory(jaxme.load_config(physics={"pdf": str(folder / "own_0000.dat")}))


def test_parton_densities_count_by_content(tmp_path):
    here, there = (with_grid(tmp_path / name, GRID) for name in ("here", "there"))
    assert here.identity.pdf == CTEQ6L1_DIGEST
    for i, theory in enumerate((here, there)):
        weights_of(theory, i).save(tmp_path / f"{i}.parquet")
    (tmp_path / "here").rename(tmp_path / "moved")
    assert jaxme.fit(tmp_path / "*.parquet", calibration="tevatron").events_used == 400
    lines = GRID.splitlines()
    first, *rest = lines[-40].split()
    lines[-40] = " ".join([str(float(first) + 1e-3), *rest])
    other = weights_of(with_grid(tmp_path / "here", "\n".join(lines) + "\n"))
    with pytest.raises(jaxme.InputError, match="the parton densities"):
        jaxme.fit([tmp_path / "0.parquet", other])
    with pytest.raises(jaxme.InputError, match="the parton densities"):
        jaxme.fit(other, calibration="tevatron")


def test_settings_count_by_their_meaning():
    usual = load_theory(no_background())
    same = {"selection": {"leptons": ["muon", "electron"], "met": 20}, "background": {"scale": 50}}
    assert not differences(usual, load_theory(jaxme.load_config(usual.config, **same)))
    assert differences(usual, load_theory(no_background(selection={"met": 21}))) == [
        "selection.met"
    ]
    later = replace(usual, identity=replace(usual.identity, revision=2))
    assert "revision" in differences(usual, later)[0]


def test_a_calibration_holds_for_its_own_transfer_function(monkeypatch, tmp_path):
    theory = load_theory("tevatron", transfer_fn=gaussian)
    with pytest.raises(jaxme.InputError, match="transfer_fn"):
        jaxme.fit(weights_of(theory), calibration="tevatron")
    own = replace(jaxme.load_calibration("tevatron"), identity=theory.identity, reference=None)
    jaxme.save_calibration(own, tmp_path / "c.json")
    rewritten = load_theory(
        "tevatron", transfer_fn=lambda e, p, *_: norm.pdf(p * 0.92, e, (50 + p) / 10)
    )
    assert jaxme.fit(weights_of(rewritten), calibration=tmp_path / "c.json").calibrated
    monkeypatch.setattr(SCAN, "response", 0.9201)
    for other in (load_theory("tevatron", transfer_fn=gaussian), load_theory("tevatron")):
        with pytest.raises(jaxme.InputError, match="transfer_fn"):
            jaxme.fit(weights_of(other), calibration=tmp_path / "c.json")


@pytest.mark.release
def test_a_function_that_reads_a_changed_variable_gives_new_weights(monkeypatch, rough_sigma):
    """Its NumPy tables are read in float64 to identify it, and in float32 by the kernels."""
    knots = np.linspace(0, 2000, 500)
    widths = 5 + 0.1 * knots

    def tabulated(measured, parton, abs_eta, is_b):
        mean = jnp.interp(parton, knots, SCAN.means)
        return norm.pdf(measured, mean, jnp.interp(parton, knots, widths))

    def weights_at(response):
        monkeypatch.setattr(SCAN, "means", response * knots, raising=False)
        config = no_background(detector={"stray": {"fraction": 0}})
        return jaxme.compute_weights(DEMO, config, transfer_fn=tabulated, max_events=20)

    before, after = weights_at(0.92), weights_at(0.96)
    # A response 4% higher is much like a k 4% higher.
    one, other = before.log_probabilities()[0], after.log_probabilities()[0]
    assert (
        np.abs(other - one)[:, 12, 10].mean() > 2 * np.abs(other[:, 12, 10] - one[:, 12, 14]).mean()
    )
    assert (after.normalisation.signal > 1.02 * before.normalisation.signal).all()


def peak_of(transfer_fn, dtype):
    """A kernel's W(50 | 50), and the theory."""

    def peak(model, energy):
        return model.jet_transfer(energy, energy, 0.0, False, 1.0)

    theory = load_theory(no_background(integration={"dtype": dtype}), transfer_fn=transfer_fn)
    with jax.enable_x64(dtype == "float64"):
        found = Kernel(peak, (), ())(theory.model.for_kernel(dtype), np.array(50, dtype))
    assert found.dtype == dtype
    return float(found), theory


@pytest.mark.parametrize(
    ("wrap", "user_x64"),
    [(lambda fn: fn, None), (jax.jit, None), (jax.jit, False), (jax.jit, True)],
    ids=["plain", "jitted", "called in float32", "called in float64"],
)
def test_a_numpy_table_serves_both_precisions(wrap, user_x64):
    """JAX converts it once, and uses that copy in either precision for as long as it is held."""
    knots = np.linspace(0, 2000, 5000)
    widths = 10 + knots / 3e4

    @wrap
    def tabulated(measured, parton, abs_eta, is_b):
        return norm.pdf(measured, parton, jnp.interp(parton, knots, widths))

    if user_x64 is not None:
        with jax.enable_x64(user_x64):
            tabulated(50.0, 50.0, 0.0, False)
    expected, theories = 1 / ((10 + 50 / 3e4) * np.sqrt(2 * np.pi)), []
    for dtype, rounding in [("float32", 1e-6), ("float64", 1e-13), ("float32", 1e-6)]:
        found, theory = peak_of(tabulated, dtype)
        assert found == pytest.approx(expected, rel=rounding)
        theories.append(theory)
    assert not any(differences(theories[0], theory) for theory in theories)


@pytest.mark.parametrize("kind", [float, int])
def test_a_table_changed_in_place_is_read_again(kind):
    table = np.ones(100, kind)

    def looked_up(measured, parton, abs_eta, is_b):
        return 1.0 * jnp.asarray(table)[measured.astype(int)]

    for level in (1, 2, 3):
        table[:] = level
        assert peak_of(looked_up, "float32")[0] == level


def test_functions_that_call_back_to_python_are_told_apart():
    def flat(level):
        def transfer_fn(measured, parton, abs_eta, is_b):
            kind = jax.ShapeDtypeStruct(measured.shape, measured.dtype)
            return jax.pure_callback(lambda x: np.full_like(x, level), kind, measured)

        return peak_of(transfer_fn, "float32")

    (low, first), (high, second) = flat(0.25), flat(0.5)
    assert (low, high) == (0.25, 0.5) and differences(first, second) == ["transfer_fn"]
    assert first.model.transfer_fn != second.model.transfer_fn


def test_a_jitted_function_is_run_with_what_it_reads_now(monkeypatch):
    """By itself it would keep the values of its first trace."""
    jitted = jax.jit(gaussian)
    before, first = peak_of(jitted, "float32")
    monkeypatch.setattr(SCAN, "response", 0.8)
    after, second = peak_of(jitted, "float32")
    assert [before, after] == pytest.approx(norm.pdf(50, np.array([46, 40]), 10).tolist(), 1e-6)
    assert differences(first, second) == ["transfer_fn"]


@pytest.mark.release
def test_a_jitted_function_with_a_table_integrates_in_both_precisions(rough_sigma):
    """sigma_obs is in float32 either way, so the second run needs the table in both."""
    knots = np.linspace(0, 2000, 500)
    widths = 5 + 0.1 * knots

    @jax.jit
    def tabulated(measured, parton, abs_eta, is_b):
        return norm.pdf(measured, 0.92 * parton, jnp.interp(parton, knots, widths))

    single, double = (
        jaxme.compute_weights(
            DEMO,
            no_background(detector={"stray": {"fraction": 0}}, integration={"dtype": dtype}),
            transfer_fn=tabulated,
            max_events=20,
        )
        for dtype in ("float32", "float64")
    )
    change = np.abs(single.log_signal - double.log_signal)[:, 12, 10]
    assert (single.status == "ok").all() and np.median(change / single.signal_error) < 0.5
    np.testing.assert_allclose(single.normalisation.signal, double.normalisation.signal, rtol=1e-5)
