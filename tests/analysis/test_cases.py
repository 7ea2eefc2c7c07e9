"""Small samples in the shapes that experiments have; see tests/data/README.md."""

import tomllib

import numpy as np
import pytest
import tomli_w
from support import DATA

import jaxme
from jaxme.analysis import objects, reweighting
from jaxme.analysis.file import read_plan
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.samples import read_samples

CASES = DATA / "analysis"


def read(path):
    mistakes = Mistakes(path)
    plan = read_plan(path, mistakes)
    return plan, read_samples(plan, mistakes)


@pytest.fixture
def edited(tmp_path):
    """A case's file with other keys, beside links to its samples."""
    for each in CASES.iterdir():
        (tmp_path / each.name).symlink_to(each)

    def edited_fn(name, **changes):
        table = tomllib.loads((CASES / f"{name}.toml").read_text()) | changes
        (tmp_path / "edited.toml").write_text(tomli_w.dumps(table))
        return tmp_path / "edited.toml"

    return edited_fn


def exponents(plan, samples, number):
    raw = samples.nominal["signal"].pool(0, 1).parts[0].raw
    x = objects.jet_exponents(raw, plan.systematics[number], objects.Direction(), plan.config)
    return x.shifted[raw.jets.present]


def test_unlike_halves_draw_a_warning_and_cross_sections_mend_them(edited):
    pool = read(CASES / "pooled.toml")[1].nominal["signal"]
    (text,) = (text for text in pool.flow.warnings if "pooled as they stand" in text)
    assert "300 in" in text and "0.7 in" in text
    parts = [{"files": f"mc_172p5_{half}.root", "cross_section": 2.0} for half in "ab"]
    signal = [{"files": "mc_165.root", "mt": 165}, {"files": parts, "mt": 172.5}]
    pool = read(edited("pooled", signal=signal))[1].nominal["signal"]
    sizes = np.abs(pool.roster.weight)
    assert sizes.max() / sizes.min() < 1.3 and not any("pooled" in w for w in pool.flow.warnings)


@pytest.mark.parametrize("name", ["flavour", "flavour_mapped"])
def test_nanoaod_has_its_flavours_and_data_need_none(name):
    plan, samples = read(CASES / f"{name}.toml")
    shifted = exponents(plan, samples, 0)
    assert set(shifted) == {0, np.log1p(0.01)} and 0.3 < np.mean(shifted > 0) < 0.55
    assert samples.data.selected(0, 1).events.jet_flavour is None


def test_data_need_no_mapped_weight(edited, tmp_path):
    text = (CASES / "config.toml").read_text() + '[input.columns]\nweight = "genWeight"\n'
    (tmp_path / "mapped.toml").write_text(text)
    samples = read(edited("flavour", config="mapped.toml"))[1]
    assert (samples.data.selected(0, 1).events.weight == 1).all()
    assert (samples.nominal["signal"].selected(0, 1).events.weight < 0).any()
    assert (jaxme.read_events(CASES / "data.root", tmp_path / "mapped.toml")[0].weight == 1).all()


def test_factors_that_would_be_misread_are_refused_or_queried(edited):
    with pytest.raises(jaxme.InputError, match="has 2 mistake") as caught:
        read(CASES / "silent.toml")
    pile_up, resolution = str(caught.value).splitlines()[1:]
    assert "'Pile-up'" in pile_up and "factors = true" in pile_up
    assert "'Resolution'" in resolution and "1.14" in resolution and "subtract" in resolution
    _, factors, showers, ratio, less = tomllib.loads((CASES / "silent.toml").read_text())[
        "systematics"
    ]
    ratio["jets"]["relative_to"] = {"systematic": "nom"}
    plan, samples = read(edited("silent", systematics=[factors, showers, ratio, less]))
    for name in ("Pile-up, as factors", "Showers"):
        assert any(text.startswith(f"{name}: it changes no") for text in samples.warnings)
    added = exponents(plan, samples, 2) / exponents(plan, samples, 3)
    assert added == pytest.approx(((1.14 / 1.12) ** 2 - 1) / (1.14**2 - 1))


@pytest.mark.parametrize("name", ["compound", "rho"])
def test_compound_entries_and_inputs_from_columns(name):
    plan, samples = read(CASES / f"{name}.toml")
    np.testing.assert_allclose(exponents(plan, samples, 0), exponents(plan, samples, 1))


def test_an_input_may_be_a_column_of_the_jets(edited):
    table = tomllib.loads((CASES / "rho.toml").read_text())["systematics"][0]
    table["jets"]["inputs"] = {"Rho": "Jet_mass"}
    plan, samples = read(edited("rho", systematics=[table]))
    raw = samples.nominal["signal"].pool(0, 1).parts[0].raw
    expected = np.log1p(0.0005 * raw.jet_mass[raw.jets.present])
    np.testing.assert_allclose(exponents(plan, samples, 0), expected)


def test_the_events_own_weight_is_the_central_member():
    plan, samples = read(CASES / "pdf_no_central.toml")
    selected = samples.nominal["signal"].selected(0, 1)
    found = np.array(
        [*reweighting.member_weights(plan.systematics[0], selected, plan.config, 172.5)]
    )
    expected = selected.events.weight * selected.extras["LHEPdfWeight"].T
    np.testing.assert_allclose(found / found[:, :1], expected / expected[:, :1], rtol=1e-5)


def test_events_without_varied_weights_keep_their_own():
    plan, samples = read(CASES / "weights_gap.toml")
    assert any("3 event(s) have an empty LHEScaleWeight" in text for text in samples.warnings)
    selected = samples.nominal["signal"].selected(0, 1)
    ratio = reweighting.column_weights(plan.systematics[0], 1, selected) / selected.events.weight
    factors = np.nan_to_num(selected.extras["LHEScaleWeight"][:, 8], nan=1)
    np.testing.assert_allclose(ratio / ratio[0], factors / factors[0])
    selected.extras["LHEScaleWeight"][:] = np.nan
    with pytest.raises(jaxme.InputError, match="LHEScaleWeight is empty"):
        reweighting.column_weights(plan.systematics[0], 1, selected)


def test_the_scale_of_an_emission_is_queried():
    warnings = read(CASES / "pdf_scale.toml")[1].warnings
    assert any("too low to be a top pair's factorisation scale" in text for text in warnings)


def test_a_skim_of_records_is_read_like_its_tree():
    import awkward as ak

    config = CASES / "config.toml"
    expected = jaxme.read_events(CASES / "skim.root", config)[0]
    mapped = jaxme.load_config(config, input={"columns": {"jet_pt": "Jet.pt"}})
    records = ak.from_parquet(CASES / "skim.parquet")
    for source in (CASES / "skim.parquet", records, ak.to_arrow_table(records)):
        for settings in (config, mapped):
            np.testing.assert_array_equal(
                jaxme.read_events(source, settings)[0].jet_pt, expected.jet_pt
            )
    assert len(expected) == 17


def test_a_list_names_one_column_for_each_object(tmp_path):
    expected = jaxme.read_events(CASES / "numbered_leptons.csv", "tevatron-dilepton")[0]
    jaxme.save_config(CASES / "named_leptons.toml", tmp_path / "saved.toml")
    text = (CASES / "named_leptons.csv").read_text()
    (tmp_path / "lead.csv").write_text(text.replace("lepton1", "lead").replace("lepton2", "sub"))
    columns = {"columns": {"lepton_pt": ["lead_pt", "sub_pt"]}}
    for source, config in (
        (CASES / "named_leptons.csv", tmp_path / "saved.toml"),
        (tmp_path / "lead.csv", jaxme.load_config(CASES / "named_leptons.toml", input=columns)),
    ):
        events = jaxme.read_events(source, config)[0]
        assert len(events) == 19
        for name in ("lepton_id", "lepton2_id", "lepton2_eta"):
            np.testing.assert_array_equal(getattr(events, name), getattr(expected, name))
    for names, message in (
        (["firstLeptonCode", "third"], "no column third"),
        (["met_pt"] * 3, "lists 3"),
    ):
        config = jaxme.load_config("tevatron-dilepton", input={"columns": {"lepton_id": names}})
        with pytest.raises(jaxme.InputError, match=message):
            jaxme.read_events(CASES / "named_leptons.csv", config)


@pytest.mark.release
def test_tiny_samples_run_on_a_grid_that_cuts_nothing_off(tmp_path):
    for name in ("compound", "rho", "flavour_mapped", "pdf_no_central", "pdf_scale", "weights_gap"):
        result = jaxme.analyse(CASES / f"{name}.toml", tmp_path / "out")
        first, second = result.systematics[:2]
        assert not result.fit.at_edge and 0 < first.size < 5
        if second.name == "plain":
            assert (first.up, first.down) == pytest.approx((second.up, second.down), abs=1e-4)


@pytest.mark.release
def test_a_quick_resolution_agrees_with_integration(tmp_path):
    result = jaxme.analyse(CASES / "resolution" / "analysis.toml", tmp_path / "out")
    assert result.details["quick"] == ["10%", "5%"]
    for quick, integrated in (result.systematics[:2], result.systematics[2:4]):
        assert abs(quick.up - integrated.up) < 2 * integrated.up_error < 2
        assert quick.up_error < 1.5 * integrated.up_error
