"""Other reactions than top pairs, from their cross sections to the manual's examples."""

import re

import numpy as np
import other_processes
import pyarrow.parquet as pq
import pytest
from scipy.special import expit
from support import ROOT, cli_json, folder, jets_config, reaction

import jaxme
from jaxme.inference.separation import area_under_curve
from jaxme.reactions import TOP_HAD, TOP_LEP

PAGE = (ROOT / "docs/madgraph.md").read_text()
DISCRIMINANT, MASS, HIGGS_MASS, *_ = re.findall(r"```python\n(.*?)```", PAGE, re.S)
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("rough_sigma")]


def test_cross_sections_are_madevents():
    """Those of a separate integral of the same folders, which agrees with MadEvent's own."""
    found, _ = other_processes.cross_section(reaction("single_top_whole"), 173.0, replicas=2)
    assert found == pytest.approx(14.234, rel=0.01)
    tth = jaxme.Reaction.from_madgraph(folder("tth_gg"), card={"aS": 0.1129943})
    found, _ = other_processes.cross_section(tth, 235.5, replicas=2)
    assert found == pytest.approx(0.007292, rel=0.025)


def run(example, **replaced):
    names = {"tth": "tth_gg", "ttbb": "ttbb_gg", "single_top": "single_top_whole"}
    for name, own in names.items():
        example = example.replace(f'"mg/{name}"', repr(str(folder(own))))
    for old, new in replaced.items():
        example = example.replace(old.removeprefix("_"), new)
    assert len(example.splitlines()) < 50
    exec(example, found := {})
    return found


def test_the_top_mass_from_single_top(tmp_path):
    found = run(MASS)
    result, weights = found["result"], found["weights"]
    assert abs(result.mt - 175) < 3 * result.mt_error < 3 and result.kjes == 1
    assert 0.57 < (weights.lepton_id < 0).mean() < 0.68  # Protons have more u quarks than d.
    weights.save(tmp_path / "weights.parquet")
    assert jaxme.fit(tmp_path / "weights.parquet").mt == result.mt


@pytest.mark.release
def test_tth_against_ttbb():
    found = run(DISCRIMINANT, _200="40")
    assert area_under_curve(found["ratios"][1.0], found["ratios"][0.0]) > 0.7


@pytest.mark.release
def test_a_lost_b_near_the_beam_leaves_ttbb_finite():
    """There float32 could give a gluon a squared mass of exactly 0."""
    config = jets_config(reaction("tth_gg"), "delphes-cms", min_tags=3)
    config = jaxme.load_config(config, integration={"precision": 0.05})
    events = jaxme.generate(40, config, theory=jaxme.Theory(signal=reaction("tth_gg")))
    found = jaxme.discriminants(events, config, theory=jaxme.Theory(signal=reaction("ttbb_gg")))
    assert np.isfinite(found["log_signal"]).all()


@pytest.mark.release
def test_the_higgs_mass_from_tth():
    found = run(DISCRIMINANT.partition("ratios =")[0] + HIGGS_MASS)["result"].parameters["MH"]
    assert abs(found["value"] - 120) < 3 * found["error"] < 12


def test_the_command_separates_two_samples(tmp_path):
    """With E_a[P_b / (P_a + P_b)] = E_b[P_a / (P_a + P_b)], if both densities are normalised."""
    config = jets_config(reaction("wbb"), background=True, leptons=["muon"])
    jaxme.save_config(config, tmp_path / "two_jets.toml")
    theory = jaxme.Theory(signal=reaction("single_top_whole"), background=reaction("wbb"))
    samples = {"$top$.parquet": 1, "_wbb.parquet": 0}
    for name, share in samples.items():
        events = jaxme.generate(800, config, theory=theory, signal_fraction=share)
        jaxme.write_events(events, tmp_path / name)
    folders = "--madgraph", folder("single_top_whole"), "--madgraph", folder("wbb")
    given = "--config", "two_jets.toml", "-o", "out.parquet", "--jobs", 1
    said = cli_json("discriminants", *samples, *folders, *given, cwd=tmp_path)
    table = pq.read_table(tmp_path / "out.parquet").to_pandas()
    top, other = (table.log_ratio[table["sample"] == name].to_numpy() for name in samples)
    assert said["areas"][0]["area"] == pytest.approx((top[:, None] > other).mean())
    assert said["areas"][0]["area"] > 0.8 and (tmp_path / "out.png").stat().st_size > 10_000
    assert any("massless" in text for text in said["warnings"])
    assert_both_are_normalised(top, other)


def assert_both_are_normalised(first, second):
    """From ln (P_first / P_second) for the events of each."""
    mistaken = expit(-first), expit(second)
    error = np.hypot(*(each.std() / np.sqrt(len(each)) for each in mistaken))
    assert abs(mistaken[0].mean() - mistaken[1].mean()) < 3.5 * error < 0.4 * mistaken[0].mean()


@pytest.mark.release
@pytest.mark.parametrize(
    ("preset", "jets", "name", "count"),
    [
        ("lhc-dilepton", (2, 3), "tw_dilepton", 1200),
        ("lhc-dilepton", (2, 2), "ww", 1500),
        ("lhc-v2", (4, 5), "thq", 1000),
        ("lhc", (6, 6), "tth_gg", 1000),
    ],
)
def test_densities_are_normalised_as_those_of_top_pairs_are(preset, jets, name, count):
    tops = {"top": TOP_LEP, "other": TOP_LEP if "dilepton" in preset else TOP_HAD}
    pairs = jaxme.Reaction("pairs", tops, jaxme.TopPairSquare())
    theory = jaxme.Theory(signal=reaction(name), background=pairs)
    cuts = {"min_jets": jets[0], "max_jets": jets[1], "leptons": ["muon"], "min_tags": 0}
    config = jaxme.load_config(preset, selection=cuts, integration={"precision": 0.15})
    samples = (jaxme.generate(count, config, theory=theory, signal_fraction=f) for f in (1, 0))
    ratios = (jaxme.discriminants(each, config, theory=theory)["log_ratio"] for each in samples)
    assert_both_are_normalised(*ratios)


@pytest.mark.release
def test_tth_is_reconstructed_and_its_assignments_are_stored(tmp_path):
    theory, config = (
        jaxme.Theory(signal=reaction("tth_gg")),
        jets_config(reaction("tth_gg"), min_tags=4),
    )
    events = jaxme.generate(60, config, theory=theory)
    columns = jaxme.reconstruct(events, config, theory=theory)
    named = np.column_stack([columns["b_jet_1"], columns["b_jet_2"]]) - 1
    is_right = (np.take_along_axis(events.jet_role, named, axis=1) == 6).all(axis=1)
    assert is_right.mean() > 0.3 and columns["higgs_mass"] == pytest.approx(125, abs=0.5)
    narrow = jaxme.load_config(config, grid={"mt": [172, 174, 1], "kjes": [1, 1, 1]})
    jaxme.write_weights(events[:2], tmp_path / "w.parquet", narrow, theory=theory, assignments=True)
    assert jaxme.read_weights(tmp_path / "w.parquet").assignment_jets.shape == (2, 24, 6)


@pytest.mark.release
def test_a_gradient_in_a_parameter_of_the_card():
    import jax

    own, width = reaction("single_top_whole"), jaxme.Parameter("WW", 2.0, 1.0, 3.0)
    theory, config = jaxme.Theory(signal=own, parameters=[width]), jets_config(own)
    event = jaxme.generate(1, config, theory=theory)
    fn = jaxme.signal_density_fn(event, config, theory=theory)
    slope = jax.jit(jax.grad(lambda value: fn(172.5, 1.0, parameters={"WW": value})))(2.0)
    assert slope == pytest.approx(-1 / 2.0, rel=0.1)  # A narrow resonance gives pi / (M Gamma).


@pytest.mark.release
def test_a_background_with_a_top_is_fitted_and_stored_with_its_masses(tmp_path):
    config = jets_config(reaction("thq"), background=True)
    theory = jaxme.Theory(signal=reaction("tt_whole"), background=reaction("thq"))
    events = jaxme.generate(400, config, theory=theory, mt=175, signal_fraction=0.6)
    jaxme.compute_weights(events, config, theory=theory).save(tmp_path / "w.parquet")
    weights = jaxme.read_weights(tmp_path / "w.parquet")
    result = jaxme.fit(weights)
    assert (
        weights.log_background.shape == weights.log_signal.shape and len(weights.log_ratio()) == 400
    )
    assert abs(result.mt - 175) < 3 * result.mt_error
    assert abs(result.signal_fraction - 0.6) < 3 * result.signal_fraction_error


@pytest.mark.release
def test_top_pairs_from_a_folder_are_the_shipped_ones():
    config = jaxme.load_config(
        "lhc", background={"enabled": False}, integration={"precision": 0.02}
    )
    events, theory = jaxme.generate(100, config), jaxme.Theory(signal=reaction("tt_whole"))
    own, shipped = (jaxme.discriminants(events, config, theory=each) for each in (theory, None))
    gaps = own["log_signal"] - shipped["log_signal"]
    assert abs(np.median(gaps)) < 0.03 and np.percentile(abs(gaps - np.median(gaps)), 68) < 0.03
