"""Analyses of events with two leptons, alone and combined, on the toy densities."""

import json

import numpy as np
import pytest
from toy_analysis import (
    DATA_MASS,
    toy_weigh,
    use_toy,
    with_b_scale_prior,
    write_analysis,
    write_dilepton_samples,
)

import jaxme
from jaxme.analysis.blinding import offset
from jaxme.run import normalise

TRUE_KJES = 1.01
ALL_JETS = {"name": "All jets", "jets": {"scale": 0.01}}
B_JETS = {"name": "b jets", "jets": {"scale": 0.005, "flavour": "b"}}
HARDER = {"name": "Harder", "weights": ["weight_hard"]}


def dilepton_file(folder, systematics, **changes):
    own = {
        "config": "tevatron-dilepton",
        "data": "two_data.parquet",
        "signal": [{"files": f"two_{mt}.parquet", "mt": mt} for mt in (168, 172.5, 177)],
        "background": [{"name": "Z", "files": "z.parquet"}],
    }
    return write_analysis(folder, systematics, "two.toml", **own | changes)


@pytest.fixture(scope="module", autouse=True)
def toy(folder):
    write_dilepton_samples(folder, TRUE_KJES)
    with pytest.MonkeyPatch.context() as patch:
        use_toy(patch, toy_weigh)
        yield


def shifts(result):
    return {entry.name: entry.up for entry in result.systematics}


@pytest.mark.release
def test_alone_the_scale_is_held_and_its_variation_moves_the_mass(folder):
    path = dilepton_file(folder, [ALL_JETS], kjes=TRUE_KJES)
    result = jaxme.analyse(path, folder / "out")
    assert (result.fit.kjes, result.fit.kjes_error) == (TRUE_KJES, 0)
    assert abs(result.mt - DATA_MASS) < 3 * np.hypot(
        result.mt_error, result.fit.mt_calibration_error
    )
    assert shifts(result)["All jets"] == pytest.approx(1.725, rel=0.08)
    assert [row["name"] for row in result.details["subsets"]] == ["ee", "emu", "mumu"]
    assert "(held)" in (folder / "out" / "report.html").read_text()

    # Its calibration serves an ordinary fit, where a prior on k passes into the error.
    calibration = jaxme.load_calibration(folder / "out" / "calibration.json")
    weights = jaxme.compute_weights(folder / "two_data.parquet", "tevatron-dilepton")
    held = jaxme.fit(weights, calibration=calibration)
    assert any("fixed at 1" in text for text in held.warnings)
    assert held.mt - result.mt == pytest.approx(1.725, rel=0.08)
    prior = jaxme.fit(weights, calibration=calibration, kjes_prior=(TRUE_KJES, 0.005))
    assert (prior.mt, prior.kjes) == pytest.approx((result.mt, TRUE_KJES), abs=0.02)
    assert prior.kjes_error == pytest.approx(0.005, rel=0.02)
    assert prior.mt_error == pytest.approx(np.hypot(result.mt_error, 0.86), rel=0.08)
    with pytest.raises(jaxme.InputError, match="does not measure k_JES"):
        jaxme.fit(weights, calibration=calibration, kjes_prior=(1, np.inf))


@pytest.mark.release
def test_a_budget_without_the_scale_is_queried_and_a_profile_stays_finite(folder):
    result = jaxme.analyse(dilepton_file(folder, [HARDER | {"profile": True}]), folder / "out")
    assert any("no variation scales the b jets" in text for text in result.warnings)
    json.dumps(result.as_dict(), allow_nan=False)


@pytest.mark.release
def test_lepton_jets_supplies_the_scale(folder):
    dilepton_file(folder, [ALL_JETS, B_JETS, HARDER])
    path = write_analysis(folder, [ALL_JETS, B_JETS], dilepton="two.toml", blind="a phrase")
    result = jaxme.analyse(path, folder / "out")
    one, two = (
        json.loads((folder / "out" / part / "result.json").read_text())
        for part in ("lepton_jets", "dilepton")
    )
    assert two["kjes"] == one["kjes"] and two["blinded"]
    assert abs(one["mt"] - offset("a phrase") - DATA_MASS) < 4 * one["mt_error"]
    assert abs(two["mt"] - offset("a phrase") - DATA_MASS * TRUE_KJES / one["kjes"]) < 1.5

    # In the toy, d m / d k of the dilepton fit is the mass itself.
    slope, mixed = 172.5, one["covariance"]["mt"]["kjes"]
    gap = one["mt_error"] ** 2 + (slope * one["kjes_error"]) ** 2 + 2 * slope * mixed
    share = (one["mt_error"] ** 2 + slope * mixed) / (gap + two["mt_error"] ** 2)
    assert result.details["topologies"][1]["weight"] == pytest.approx(share, abs=0.06)
    weight = result.details["topologies"][1]["weight"]
    assert result.mt == pytest.approx(one["mt"] + weight * (two["mt"] - one["mt"]), abs=0.02)
    assert result.mt_error < one["mt_error"]
    found = shifts(result)
    assert abs(found["All jets"]) < 0.1
    assert found["b jets"] == pytest.approx(0.86, rel=0.1)
    assert found["Harder"] == pytest.approx(1.725 * weight, rel=0.15)
    assert {"Signal fraction", "Signal fraction, dilepton"} <= set(found)
    assert 'href="dilepton/report.html"' in (folder / "out" / "report.html").read_text()

    jaxme.analyse(write_analysis(folder), folder / "out")
    assert not list((folder / "out" / "dilepton").iterdir())


@pytest.mark.release
def test_a_prior_that_both_share_counts_once(folder, monkeypatch):
    """Neither can tell b_scale from the mass, so its 0.87 GeV does not average down."""

    def ratios(model, process, rows):
        shape = 3, 25 if process.uses_mass else 1, 21
        return {normalise.row_name(model, row): np.zeros(shape) for row in rows}

    monkeypatch.setattr(normalise, "compute_ratios", ratios)
    monkeypatch.setattr(normalise, "_store", lambda *_: None)
    dilepton_file(folder, [])
    plain = jaxme.analyse(write_analysis(folder, dilepton="two.toml"), folder / "shared")
    given = with_b_scale_prior(folder) | {"dilepton": "two.toml"}
    found = jaxme.analyse(write_analysis(folder, **given), folder / "shared")
    assert found.mt_error == pytest.approx(np.hypot(plain.mt_error, 0.005 * DATA_MASS), rel=0.04)
    assert found.fit.parameters["b_scale"]["error"] == pytest.approx(0.005, rel=0.03)


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({"kjes": 1.0}, {}, "kjes is for a dilepton config"),
        ({}, {"kjes": 1.0}, "leave kjes out"),
        ({}, {"parameters": ["b_scale"]}, "leave parameters out"),
        ({}, {"config": "tevatron"}, "names this file as dilepton"),
        ({}, {"blind": "another"}, "blind must be the phrase"),
        ({}, {"dilepton": "two.toml"}, "dilepton belongs in the file"),
        ({"systematics": [B_JETS | {"name": "Harder"}]}, {}, "needs the same sides"),
    ],
)
def test_mistakes(folder, first, second, message):
    dilepton_file(folder, [HARDER], **second)
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.analyse(write_analysis(folder, dilepton="two.toml", **first), folder / "never")
