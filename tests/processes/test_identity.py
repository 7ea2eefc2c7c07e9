"""A model is known by its content, not by names, places or objects."""

import gzip
from dataclasses import replace
from types import SimpleNamespace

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
    theory = load_theory("tevatron", gaussian)
    with pytest.raises(jaxme.InputError, match="transfer_fn"):
        jaxme.fit(weights_of(theory), calibration="tevatron")
    own = replace(jaxme.load_calibration("tevatron"), identity=theory.identity)
    jaxme.save_calibration(own, tmp_path / "c.json")
    rewritten = load_theory("tevatron", lambda e, p, *_: norm.pdf(p * 0.92, e, (50 + p) / 10))
    assert jaxme.fit(weights_of(rewritten), calibration=tmp_path / "c.json").calibrated
    monkeypatch.setattr(SCAN, "response", 0.9201)
    for other in (load_theory("tevatron", gaussian), load_theory("tevatron")):
        with pytest.raises(jaxme.InputError, match="transfer_fn"):
            jaxme.fit(weights_of(other), calibration=tmp_path / "c.json")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_compiler")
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


def test_a_numpy_table_serves_both_precisions():
    """JAX converts it once, and uses that copy in either precision for as long as it is held."""
    knots = np.linspace(0, 2000, 500)

    def tabulated(measured, parton, abs_eta, is_b):
        return norm.pdf(measured, jnp.interp(parton, knots, knots), 10)

    def peak(model, energy):
        return model.jet_transfer(energy, energy, 0.0, False, 1.0)

    first = load_theory(no_background(), tabulated)
    found = Kernel(peak, (), ())(first.model.for_kernel("float32"), np.float32(50))
    second = load_theory(no_background(), tabulated)
    assert found == pytest.approx(1 / (10 * np.sqrt(2 * np.pi)), rel=1e-5)
    assert first.model.transfer_fn == second.model.transfer_fn and not differences(first, second)
