"""When an analysis gives no measurement, what must not move one, and whether its tests are fair."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from toy_analysis import DATA_MASS, toy_columns, write, write_analysis

import jaxme
from jaxme.analysis.combination import tension
from jaxme.analysis.controls import Controls, goodness
from jaxme.analysis.result import Entry
from jaxme.analysis.variations import Shift
from jaxme.report import outputs


def test_the_tension_has_a_width_of_one():
    """The dilepton mass is fitted at the first's k, whose error therefore moves it."""
    rng, slope = np.random.default_rng(0), 150.0
    statistical = np.array([[1.0, -0.007, 0], [-0.007, 1e-4, 0], [0, 0, 0.5]])
    mt, kjes, own = rng.multivariate_normal(np.zeros(3), statistical, 20_000).T
    first = jaxme.Result(1.0, 1.0, 1.0, 0.01, -0.7, 1, 0, 1)
    first.covariance.update(mt={"mt": 1.0, "kjes": -0.007}, kjes={"mt": -0.007, "kjes": 1e-4})
    per_gev = tension(first, SimpleNamespace(mt=0.0, mt_error=0.5**0.5), slope)
    assert np.std(mt - (own - slope * kjes)) * per_gev == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("drawn", [0, 1], ids=["nominal data", "data with the variations"])
def test_the_goodness_of_fit_is_uniform(drawn):
    rng = np.random.default_rng(1)
    moves = rng.normal(size=(8, 16)) * np.geomspace(0.02, 3, 8)[:, None]
    variations = [Shift(each, np.zeros((1, 16))) for each in moves]

    def p_value(residuals):
        controls = Controls(
            np.eye(16), residuals, np.eye(16), np.zeros((1, 16)), *[None] * 3, 14, 0
        )
        return goodness(controls, variations)["p_value"]

    data = rng.normal(size=(500, 14)) + drawn * rng.normal(size=(500, 8)) @ moves[:, 2:]
    assert stats.kstest(list(map(p_value, data)), "uniform").pvalue > 0.01
    assert p_value(data[0] + 10 * moves[-1, 2:]) < 1e-6


def test_a_size_does_not_jump_as_one_side_crosses_zero():
    sizes = [Entry("", "", 1.0, down, 0, 0).size for down in (-1, -1e-9, 1e-9, 1, None)]
    assert sizes == pytest.approx([1, 0.5, 0.5, 1, 1])


def test_a_users_own_files_are_not_replaced(tmp_path):
    plan = SimpleNamespace(path=tmp_path / "analysis.toml", table={}, dilepton=None)
    made, folder = tmp_path / "made", tmp_path / "out"
    made.mkdir()
    for name in ("calibration.json", "result.json", "report.html"):
        (made / name).write_text(json.dumps({"systematics": []}))
    outputs.check(made, plan)  # as an earlier release left it
    outputs._publish(made, folder)
    outputs.check(folder, plan)
    (made / "result.json").unlink()
    (folder / "calibration.json").write_text("mine")
    for each in (made, folder):
        with pytest.raises(jaxme.InputError, match="calibration.json is not from 'jaxme analyse'"):
            outputs.check(each, plan)


def data_with(folder, count=1500, mt=DATA_MASS, **factors):
    parts = toy_columns(count, 5, mt), toy_columns(count // 3, 6, process="background")
    changed = ({k: v * factors.get(k, 1) for k, v in part.items()} for part in parts)
    write(folder / "other.parquet", *changed)
    return "other.parquet"


@pytest.mark.release
def test_ids_and_the_unit_of_the_weights_do_not_move_the_mass(run, folder):
    signal = [{"files": f"zero_{mt}.parquet", "mt": mt} for mt in (168, 172.5, 177)]
    for each in signal:
        changes = {"event": np.zeros(6000, int), "weight": np.full(6000, 1e160)}
        write(folder / each["files"], toy_columns(6000, 1, each["mt"]) | changes)
    before, after = run().result, run(signal=signal).result
    assert (after.mt, after.mt_total_error) == pytest.approx(
        (before.mt, before.mt_total_error), abs=0.005
    )


@pytest.mark.slow
def test_data_unlike_the_simulation_give_no_measurement(run, folder):
    with pytest.raises(jaxme.InputError, match=r"no measurement.*all in the lepton's pT \(\+"):
        run(data=data_with(folder, lepton_pt=1.3))
    assert run(data=data_with(folder, lepton_pt=1.03)).result.fit.calibrated


@pytest.mark.release
def test_a_variation_may_explain_the_difference(run, folder):
    variation = {"name": "leptons", "leptons": {"scale": 0.2}}
    result = run([variation], data=data_with(folder, lepton_pt=1.2)).result
    assert (
        not result.fit.model_fit["agrees"]
        and abs(result.mt - DATA_MASS) < 3 * result.mt_total_error
    )


@pytest.mark.release
def test_a_grid_that_cuts_off_the_fit_is_widened(run, folder, rough_sigma):
    (folder / "narrow.toml").write_text("[grid]\nmt = [167.5, 177.5, 1]")
    result = run(config="narrow.toml", data=data_with(folder, mt=178)).result
    assert not result.fit.at_edge and any("was widened" in text for text in result.warnings)
    assert result.mt == pytest.approx(run(data="other.parquet").result.mt, abs=0.1)


@pytest.mark.release
def test_data_far_outside_the_calibration_give_no_measurement(toy_densities, folder):
    data = data_with(folder, **{f"jet{n}_pt": 1.15 for n in range(1, 5)})
    with pytest.raises(jaxme.InputError, match="k_JES is far above the calibrated range"):
        jaxme.analyse(write_analysis(folder, data=data), folder / "far")
    assert {path.name for path in (folder / "far").glob("[!.]*")} == {"cache"}


@pytest.mark.release
def test_whole_analyses_have_uniform_p_values(run, folder):
    """Each has data and a simulation of its own."""
    found = []
    signal = [{"files": f"own_{mt}.parquet", "mt": mt} for mt in (168, 172.5, 177)]
    variation = {"name": "tilt", "weights": ["weight_hard", "weight_soft"]}
    for seed in range(100, 300, 10):
        for number, each in enumerate(signal):
            write(folder / each["files"], toy_columns(2500, seed + number, each["mt"]))
        write(folder / "own_w.parquet", toy_columns(1200, seed + 3, process="background"))
        data = toy_columns(900, seed + 4, 173), toy_columns(300, seed + 5, process="background")
        write(folder / "own_data.parquet", *data)
        samples = {"signal": signal, "background": [{"files": "own_w.parquet"}]}
        result = run([variation], f"own{seed}", data="own_data.parquet", **samples).result
        found.append(
            [result.fit.model_fit["p_value"], result.details["goodness_of_fit"]["p_value"]]
        )
    assert (stats.kstest(found, "uniform").pvalue > 0.01).all(), found
