"""The worked examples of docs/extending.md, run as they stand."""

import re
import tomllib

import jax
import numpy as np
import pytest
import tomli_w
from support import DATA, DEMO, ROOT, no_background

import jaxme
from jaxme.analysis import calibrating
from jaxme.machine_check import cases
from jaxme.physics.ttbar import Partons
from jaxme.physics.vectors import FourVector
from jaxme.settings.parameters import GENERAL, SHIPPED

PAGE = (ROOT / "docs/extending.md").read_text()
HELICITY, TRANSFER, PARAMETER, MATRIX_ELEMENT, PROCESS, MINUIT, GRADIENT = re.findall(
    r"```python\n(.*?)```", PAGE, re.S
)
pytestmark = pytest.mark.usefixtures("rough_sigma")


def run(example, events=128):
    names = {}
    files = {"events.parquet": DEMO, "weights.parquet": DATA / "cases" / "demo_weights.parquet"}
    for name, path in files.items():
        example = example.replace(f'"{name}"', repr(str(path)))
    exec(example.replace("generate(1000", f"generate({events}"), names)
    return names


def test_the_helicity_factor_is_the_ratio_of_two_angular_distributions():
    """In the W's frame: 3/4 f0 (1 - c^2) + 3/8 (1 - f0) (1 - c)^2."""
    assert len(HELICITY.splitlines()) < 15
    exec(HELICITY, names := {"__name__": "study"})
    c = np.linspace(-0.9, 0.9, 7)
    lepton, neutrino = (
        FourVector(40.2, s * 40.2 * (1 - c**2) ** 0.5, 0, s * 40.2 * c) for s in (1, -1)
    )
    partons = Partons(lepton, neutrino, FourVector(145.0, 0, 0, -145.0), None, None, None)
    usual, wanted = (3 / 4 * f * (1 - c**2) + 3 / 8 * (1 - f) * (1 - c) ** 2 for f in (0.6971, 0.5))
    np.testing.assert_allclose(names["helicity"](partons, 172.5, 0.5), wanted / usual, rtol=1e-3)


@pytest.mark.release
def test_the_helicity_fit_closes():
    exec(HELICITY, names := {"__name__": "__main__"})
    result = names["result"]
    found = result.parameters["f0"]
    assert abs(found["value"] - 0.55) < 3 * found["error"] < 0.12
    assert abs(result.mt - 172.5) < 3 * result.mt_error


@pytest.mark.release
def test_the_helicity_fit_runs_through_an_analysis(tmp_path, monkeypatch):
    monkeypatch.setattr(calibrating, "_LEAST_SCALED", {True: 1000})
    (tmp_path / "helicity.py").write_text(HELICITY)
    exec(HELICITY, names := {"__name__": "study"})
    samples = {"light": (167, 0.7), "usual": (173, 0.7), "data": (172, 0.55)}
    for name, (mt, f0) in samples.items():
        given = {"theory": names["theory"], "parameters": {"f0": f0}, "mt": mt, "seed": mt}
        jaxme.write_events(jaxme.generate(2000, "lhc-v2", **given), tmp_path / f"{name}.parquet")
    table = tomllib.loads(re.findall(r"```toml\n(.*?)```", PAGE, re.S)[0]) | {
        "data": "data.parquet",
        "experiments": 50,
        "signal": [{"files": f"{n}.parquet", "mt": samples[n][0]} for n in ("light", "usual")],
    }
    (tmp_path / "analysis.toml").write_text(tomli_w.dumps(table))
    result = jaxme.analyse(tmp_path / "analysis.toml", tmp_path / "result")
    print(result, result.warnings, result.fit.model_fit)
    found = result.fit.parameters["f0"]
    assert (
        abs(found["value"] - 0.55) < 3 * np.hypot(found["error"], found["systematic_error"]) < 0.2
    )
    assert abs(result.mt - 172) < 3 * result.mt_total_error


@pytest.mark.release
def test_own_parameter():
    names = run(PARAMETER, 320)
    found = names["result"].parameters["offset"]
    assert abs(found["value"] - 2) < 3 * found["error"] < 2.4
    assert found["value"] > found["error"] and abs(names["result"].mt - 172.5) < 3.5


@pytest.mark.release
def test_own_process(tmp_path):
    """Any factor missing from its density or sigma_obs would move the fractions."""
    names = run(PROCESS, 200)
    weights, result = names["weights"], names["result"]
    for name, truth in (("signal", 0.5), ("background", 0.2), ("multijet", 0.3)):
        found = np.average(
            [f[name] for f in result.fractions.values()], weights=np.bincount(weights.channel)
        )
        assert found == pytest.approx(truth, abs=0.11)
    weights.save(tmp_path / "w.parquet")
    assert jaxme.fit(tmp_path / "w.parquet") == result
    with pytest.raises(jaxme.InputError, match="process multijet"):
        jaxme.fit(weights, calibration="tevatron")


def test_minos_errors():
    names = run(MINUIT)
    minos = names["minuit"].merrors["mt"]
    fit = jaxme.fit(DATA / "cases" / "demo_weights.parquet", kjes_prior=(1.0, 0.02))
    posterior = fit._posterior
    assert minos.is_valid and minos.min == pytest.approx(fit.mt, abs=0.03)
    assert (minos.upper - minos.lower) / 2 == pytest.approx(
        posterior.covariance[0, 0] ** 0.5, rel=0.01
    )


@pytest.mark.slow
def test_own_transfer_function():
    """The example's Gaussian can also be configured, which must give the same probabilities."""
    weights = run(TRANSFER)["weights"]
    rows = [[0, -0.08, 5, 0.1, 0, 0, 0, 0, 5, 0.1]] * 4
    expected = jaxme.compute_weights(
        DEMO, no_background(detector={"jets": {"light": rows, "b": rows}}), max_events=len(weights)
    )
    assert np.median(np.abs(weights.log_signal - expected.log_signal)) < 0.02
    np.testing.assert_allclose(
        weights.normalisation.signal, expected.normalisation.signal, rtol=0.02
    )


@pytest.mark.slow
def test_own_matrix_element():
    """Without spin correlations each event's density changes, but little of its mass dependence."""
    weights = run(MATRIX_ELEMENT)["weights"]
    usual = jaxme.compute_weights(DEMO, no_background(), max_events=len(weights))
    change = weights.log_probabilities()[0] - usual.log_probabilities()[0]
    assert 0.03 < change[:, 12, 10].std() < 1 and abs(change.mean()) < 0.3
    assert np.median(change.std(axis=(1, 2))) < 0.1


@jax.jit
def value_and_gradient(fn, point):
    return jax.value_and_grad(lambda point: fn(*point))(point)


@pytest.mark.slow
def test_gradients_match_finite_differences():
    with jax.enable_x64(True):
        names = run(GRADIENT)
        fn, detector = names["density"], names["detector"]
        point = (np.float64(172.5), np.float64(1.0), detector)
        value = jax.jit(lambda point: fn(*point))
        leaves, tree = jax.tree.flatten(point)
        slopes = jax.tree.leaves(names["gradient"])
        for i, leaf in enumerate(leaves):
            step = 1e-6 * leaf * np.random.default_rng(i).normal(size=np.shape(leaf))
            up, down = (
                value(tree.unflatten([*leaves[:i], leaf + s * step, *leaves[i + 1 :]]))
                for s in (1, -1)
            )
            assert (slopes[i] * step).sum() == pytest.approx(
                float(up - down) / 2, rel=2e-3, abs=1e-11
            )
        stored = jaxme.compute_weights(names["events"][0], no_background()).log_signal[0]
        assert value(point) == pytest.approx(stored[12:14, 10].mean(), abs=0.08)


@pytest.mark.release
@pytest.mark.parametrize("preset", ["tevatron", "lhc-v2", "tevatron-dilepton-v2"])
def test_gradients_are_finite_on_the_shipped_events(preset):
    nominal = {name: SHIPPED[name].nominal for name in GENERAL}
    point = (172.5, 1.0, jaxme.detector_parameters(preset), nominal)
    twin = preset.replace("lhc", "tevatron").replace("dilepton-v2", "dilepton")
    events = cases.events_of(twin, None)
    for i in range(0, len(events), 8):
        fn = jaxme.signal_density_fn(events[i], preset, points=2**15)
        found = value_and_gradient(fn, point)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found)), i
