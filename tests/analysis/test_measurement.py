"""Whole analyses of a toy whose answers are known; see toy_analysis.py."""

from dataclasses import replace

import numpy as np
import pytest
import quick_jets
import systematics as studies
from toy_analysis import CHUNK, DATA_MASS, toy_columns, toy_weigh, write

import jaxme
from jaxme.analysis.plan import Change
from jaxme.api import analysing
from jaxme.api.learning import Learned
from jaxme.detector.raw import with_jets_times
from jaxme.inference.merit import Closure, Verdict

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("toy_densities")]
B_SCALE = {"name": "b", "jets": {"scale": 0.01, "flavour": "b"}, "samples": "signal"}
VARIATIONS = [
    B_SCALE,
    {**B_SCALE, "name": "b again", "quick": False},
    {"name": "all", "jets": {"scale": 0.01, "pt": [0, np.inf]}},
    {"name": "tilt", "weights": ["weight_hard", "weight_soft"], "category": "Own"},
    {"name": "heavier", "files": "heavier.parquet"},
    {"name": "yield", "normalisation": 0.2},
    {"name": "no scale", "jets": {"scale": 0.0}},
    {"name": "no smearing", "jets": {"resolution": 0.0}, "quick": False},
    {"name": "no lepton", "leptons": {"scale": 0.0}, "met": {"scale": 0.0}},
    {"name": "no weight", "weights": "weight_same"},
    {"name": "no shape", "weights": "weight_more", "samples": "signal"},
    {"name": "no sample", "files": "mc_172.5.parquet"},
]


@pytest.fixture(scope="module")
def findings(run):
    return run(VARIATIONS)


def entries(findings):
    return {entry.name: entry for entry in findings.result.systematics}


def test_the_mass_and_the_background_are_recovered(findings):
    result = findings.result
    error = np.hypot(result.mt_error, result.fit.mt_calibration_error)
    assert abs(result.mt - DATA_MASS) < 3 * error < 3
    assert result.details["yields"]["W"] == pytest.approx(475, abs=60)
    assert result.details["mt_expected_error"] == pytest.approx(result.mt_error, rel=0.1)
    assert result.details["goodness_of_fit"]["p_value"] > 0.01
    assert (
        result.fit.model_fit["p_value"] > 0.01 and result.fit.model_fit["degrees_of_freedom"] > 20
    )
    sizes = [entry.size for entry in result.systematics]
    assert result.mt_total_error == pytest.approx(np.linalg.norm([result.mt_error, *sizes]))
    assert entries(findings)["Calibration"].up == result.fit.mt_calibration_error
    for row in result.details["subsets"]:
        assert abs(row["mt"] - result.mt) < 3 * row["mt_error"]


def test_shifts_of_each_kind_have_their_closed_forms(findings):
    found = entries(findings)
    assert (found["b"].up, found["b"].down) == pytest.approx((1.725, -1.725), rel=0.06)
    assert abs(found["all"].up) < 0.06 and abs(found["all"].down) < 0.06
    assert (found["tilt"].up, found["tilt"].down) == pytest.approx((1.73, -3.42), rel=0.06)
    other = found["heavier"]
    assert other.down is None and abs(other.up - 2) < 3 * other.up_error
    # Shared events cancel, and independent ones do not.
    assert found["b"].up_error < 0.05 < 0.3 < other.up_error < 0.7
    assert found["b"].significant and found["tilt"].category == "Own"
    assert abs(found["yield"].up) < 0.1 and found["yield"].up * found["yield"].down < 0
    assert found["Signal fraction"].up * found["yield"].up < 0


def test_a_variation_that_changes_nothing_gives_exactly_zero(findings):
    for name, entry in entries(findings).items():
        if name.startswith("no "):
            assert (entry.up, entry.up_error, entry.down or 0) == (0, 0, 0), name
            assert not entry.significant
            assert any(w.startswith(f"{name}: it changes no") for w in findings.result.warnings)


def test_a_shift_is_that_of_the_calibrated_fit(findings, folder):
    """The second method: the public fit, on a file whose b jets were scaled by hand."""
    write(folder / "scaled.parquet", toy_columns(6000, 1, b_scale=1.01))
    nominal, background, varied = (
        jaxme.compute_weights(str(folder / f"{name}.parquet"))
        for name in ("mc_172.5", "w", "scaled")
    )
    yields = findings.composition.yields
    background = replace(background, weight=background.weight * yields["W"] / len(background))
    masses = [
        jaxme.fit(
            [replace(each, weight=each.weight * yields["signal"] / len(nominal)), background],
            calibration=findings.calibration,
        ).mt
        for each in (nominal, varied)
    ]
    assert entries(findings)["b again"].up == pytest.approx(masses[1] - masses[0], abs=0.01)


@pytest.mark.parametrize(
    "change",
    [Change(scale=0.03, pt=(0, 30)), Change(smear=0.08), Change(smear=0.07, flavour="b")],
)
def test_quick_variations_agree_with_new_integrals(findings, change):
    varier = findings.varier
    pool = varier.pools["signal"]
    found = quick_jets.compare(
        pool, change, varier.config, varier.patch, *findings.slices.stores[1:]
    )
    assert abs(found["difference"][0]) < max(0.02, 0.05 * abs(found["integrated"][0]))


def test_two_halves_differ_by_their_error(findings):
    pulls = studies.halves(findings, 60)
    assert pulls["width"] == pytest.approx(1, abs=0.28)


def test_an_edit_integrates_only_what_it_changes(run, findings, folder):
    before = run([B_SCALE]).result
    assert before.details["events_integrated"] == 0
    assert before.systematics[0] == findings.result.systematics[0]
    added = run([B_SCALE, {"name": "new", "weights": "weight_soft"}]).result
    assert added.details["events_integrated"] == 0 and added.mt == before.mt
    write(folder / "more.parquet", toy_columns(100, 8))
    longer = run([{"name": "new", "files": ["heavier.parquet", "more.parquet"]}]).result
    assert 90 < longer.details["events_integrated"] <= 100


def test_an_interrupted_run_goes_on(run, findings, folder):
    calls = []

    def failing(*arguments):
        calls.append(len(arguments[1]))
        if len(calls) > 5:
            raise KeyboardInterrupt
        return toy_weigh(*arguments)

    with pytest.raises(KeyboardInterrupt):
        run(output="resumed", weigh_fn=failing)
    saved = sorted((folder / "resumed").rglob("*.npy"), key=lambda path: path.stat().st_size)
    assert len(saved) == 2  # the data's, and four chunks that were merged
    content = bytearray(saved[0].read_bytes())
    content[-9] ^= 1
    saved[0].write_bytes(content)
    calls.clear()
    again = run(output="resumed")
    whole = again.slices.stores.whole
    assert whole.integrated == len(whole) - 4 * CHUNK
    assert again.result.mt == findings.result.mt


def test_the_outlook_and_the_budget_before_profiling(run, findings):
    plain = findings.result
    assert plain.details["unprofiled"] is None
    assert plain.details["all_profiled"]["mt_total_error"] < 0.7 * plain.mt_total_error
    rows = {row["factor"]: row for row in plain.details["outlook"]}
    assert rows[4]["mt_error"] == pytest.approx(plain.mt_error / 2)
    assert rows[4]["mt_systematic_error"] == pytest.approx(plain.mt_systematic_error)
    ideal = np.sqrt(plain.mt_total_error**2 - plain.fit.mt_calibration_error**2)
    assert rows[1]["with_unlimited_simulation"] == pytest.approx(ideal)

    result = run([B_SCALE | {"profile": True}, {"name": "m", "jets": {"mass_scale": 0.03}}]).result
    before = {entry["name"]: entry for entry in result.details["unprofiled"]["systematics"]}
    assert before["b"]["size"] == pytest.approx(entries(findings)["b"].size)
    assert result.systematics[0].size < before["b"]["size"] / 3
    # No density of this preset reads a jet's mass.
    assert before["m"]["size"] == 0 and result.details["events_integrated"] == 0
    systematic = [row["mt_systematic_error"] for row in result.details["outlook"]]
    assert systematic[0] > systematic[1] == pytest.approx(result.mt_systematic_error)


@pytest.mark.release
def test_a_profile_finds_a_nuisance_and_covers(run, folder):
    """The lepton and the missing momentum tell the b jets' scale from the mass."""
    parts = toy_columns(1500, 5, DATA_MASS), toy_columns(500, 6, process="background")
    events = jaxme.read_events(list(parts))[0]
    shifted = with_jets_times(events, np.where(events.jet_btag, 1.02, 1))
    jaxme.write_events(shifted, folder / "shifted.parquet")
    profiled = run([{**B_SCALE, "profile": True}], data="shifted.parquet")
    result, entry = profiled.result, profiled.result.systematics[0]
    plain = result.details["unprofiled"]
    assert 0.4 < entry.pull_error < 0.75
    assert abs(entry.pull - 2 * (1 - entry.pull_error**2)) < 2.5 * entry.pull_error
    assert abs(result.mt - DATA_MASS) < abs(plain["mt"] - DATA_MASS) - 1
    assert result.mt_total_error < 0.8 * plain["mt_total_error"]
    assert entry.impact == pytest.approx(entry.size, rel=1e-6)
    wider = {"name": "wider", "jets": {"resolution": 0.1}}
    both = run([{**B_SCALE, "profile": True}, wider]).result
    assert both.mt_total_error < 0.9 * both.details["unprofiled"]["mt_total_error"]
    found = studies.coverage(profiled, 150)
    for name in ("in_quadrature", "profiled"):
        assert found[name]["pull_width"] == pytest.approx(1, abs=0.18)
    assert 0.3 < found["p_below"][0.5] < 0.62


def test_a_background_of_one_channel_and_without_a_density(run, folder):
    fakes = toy_columns(400, 7, 150.0)
    write(folder / "fakes.parquet", fakes | {"lepton_id": np.full(400, 11)})
    backgrounds = [
        {"name": "W", "files": "w.parquet", "events": 300},
        {"name": "fakes", "files": "fakes.parquet", "events": 60},
    ]
    found = run(background=backgrounds)
    electron, muon = (found.calibration.channels[name].offset[0] for name in ("electron", "muon"))
    assert electron < muon - 1
    assert any("the expected yields give" in text for text in found.result.warnings)


def test_a_learned_detector_is_used_and_kept(run, folder, monkeypatch):
    calls = []

    def learn_fn(events, config, *how):
        calls.append(len(events))
        fits = (Closure(mt, 0.7, 1.0, 0.01, 31.0, False) for mt in (175.1, 172.3))
        verdict = Verdict(2000, 172.5, 0.31, 0.02, *fits)
        config = jaxme.load_config(config, input={"tree": "learned"})
        return Learned(config, events, events, verdict, ["few b jets"])

    monkeypatch.setattr(analysing, "learn_detector", learn_fn)
    for report in (False, True):
        found = run(training="heavier.parquet", report=report)
        assert found.varier.config.input.tree == "learned"
        assert "training: few b jets" in found.result.warnings
        assert found.result.details["held_out"]["learned"]["mt"] == 172.3
    assert len(calls) == 1 and calls[0] > 5000
    assert "<td>Learned</td><td>172.3 ± 0.7</td>" in (folder / "out" / "report.html").read_text()
