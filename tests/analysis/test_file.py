"""Mistakes in an analysis file."""

import re

import pytest
from support import ROOT
from toy_analysis import toy_columns, write, write_analysis

import jaxme
from jaxme.analysis.file import read_plan
from jaxme.analysis.mistakes import Mistakes
from jaxme.run import workers


@pytest.fixture
def refusal(folder, monkeypatch):
    def refusal_fn(*arguments, **changes):
        monkeypatch.setattr(workers, "weigh", lambda *_: pytest.fail("something was integrated"))
        with pytest.raises(jaxme.InputError) as caught:
            jaxme.analyse(write_analysis(folder, *arguments, **changes), folder / "refused")
        assert not (folder / "refused").exists()
        return str(caught.value)

    return refusal_fn


WRONG = [
    ({"jets": {"scal": 0.01}}, "unknown key jets.scal; did you mean scale?"),
    ({"jets": {"scale": 1.01}}, "such as 0.01 for 1%"),
    ({"jets": {"scale": "1%"}}, "jets.scale = '1%' is not allowed"),
    ({"jets": {"resolution": -0.1}}, "nothing is sharpened"),
    ({"jets": {"resolution": 1.1}}, "and not a factor"),
    ({"jets": {"resolution": 0.1}, "jet_resolution": {}}, "jet_resolution takes noise"),
    ({"jets": {"scale": 0.01, "smear": 0.1}}, "exactly one of scale"),
    ({"jets": {"scale": 0.01, "flavour": "B"}}, "jets.flavour = 'B'"),
    ({"jets": {"scale": 0.01, "eta": [-1, 1]}}, "of |eta|"),
    ({"jets": {"scale": 1, "file": "no.json", "correction": "c"}}, "no.json: no such file"),
    ({"leptons": {"mass_scale": 0.01}}, "mass_scale is for jets only"),
    ({"jets": {"mass_scale": 1.03}}, "mass_scale = 1.03 is not allowed"),
    ({"met": {"resolution": 0.1}}, "met takes scale"),
    ({"weights": ["weight_hrad"]}, "no column weight_hrad. It has weight_hard"),
    ({"weights": ["weight_none"]}, "no column weight_none"),
    ({"weights": ["weight_hard[1]"]}, "names no one weight"),
    ({"weights": ["lepton_pt"]}, "times as large"),
    ({"weights": ["a", "b", "c"]}, "[up] or [up, down]"),
    ({"weights": "weight_hard", "files": "w.parquet"}, "give exactly one of"),
    ({"weights": "weight_hard", "samples": "Z"}, "samples has 'Z', which is none of 'signal', 'W'"),
    ({"files": "absent*.parquet"}, "absent*.parquet: no such file"),
    ({"pdf": "Absent", "members": "weight_same"}, "pdf = 'Absent' was not found"),
    ({"normalisation": 20}, "between 0 and 1"),
    ({"name": "Calibration", "normalisation": 0.1}, "the budget has this name already"),
    ({"name": "two\nlines", "normalisation": 0.1}, "one line of text"),
]


def test_all_mistakes_are_reported_at_once_and_before_any_integral(refusal):
    entries = [{"name": f"number {i}", **entry} for i, (entry, _) in enumerate(WRONG)]
    message = refusal(entries, blind=7, signals=[], experiments=1)
    lines = message.splitlines()
    for entry, (_, expected) in zip(entries, WRONG, strict=True):
        assert [line for line in lines if repr(entry["name"]) in line and expected in line], (
            expected
        )
    assert f"has {len(WRONG) + 3} mistake(s)" in lines[0]
    assert "unknown key signals; did you mean signal?" in message and "blind = 7" in message


ONE = {"files": "mc_168.parquet", "mt": 168}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"signal": [ONE]}, "two or more masses"),
        ({"signal": ONE}, "headed [[signal]]"),
        ({"signal": [ONE, ONE]}, "mt = 168 stands twice"),
        ({"signal": [ONE, {"files": "w.parquet"}]}, "mt is missing"),
        ({"signal": [ONE, ONE | {"mt": 190}]}, "not inside the config's grid.mt"),
        ({"background": [{"files": "w.parquet"}] * 2}, "the data can give one yield"),
        ({"background": [{"files": "w.parquet", "events": 1e4}]}, "leave no signal"),
        ({"background": [{"files": "w.parquet", "cross_section": 1}]}, "needs a luminosity"),
        (
            {
                "background": [
                    {"files": [{"files": "w.parquet", "cross_section": 1}, "data.parquet"]}
                ]
            },
            "to every part",
        ),
        ({"background": [{"files": "w.parquet", "dataset": 1}]}, "has no channelNumber"),
        ({"luminosity": 36300}, "in 1/fb"),
        ({"signal": [ONE, ONE | {"mt": 172.5}]}, "the same events as the signal at 168 GeV"),
        ({"config": "absent.toml"}, "neither a preset"),
        ({"data": []}, "data is missing"),
        ({"training": "absent.parquet"}, "training: "),
        ({"blind": ""}, "blind is empty"),
        ({"format_version": 2}, "from a newer jaxme"),
    ],
)
def test_a_mistake_of_the_whole(refusal, changes, expected):
    assert expected in refusal(**changes)


def test_a_flavour_needs_its_truth(refusal, run, folder):
    columns = {k: v for k, v in toy_columns(6000, 1).items() if "flavour" not in k}
    write(folder / "bare.parquet", columns)
    b_scale = {"name": "b", "jets": {"scale": 0.01, "flavour": "b"}}
    signal = [ONE, {"files": "bare.parquet", "mt": 172.5}]
    assert "has no jet_flavour" in refusal([b_scale], signal=signal)


@pytest.mark.parametrize("page", ["README.md", "docs/analysis.md"])
def test_the_first_file_of_a_page_has_none(tmp_path, page):
    text = re.findall(r"```toml\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)[0]
    (tmp_path / "analysis.toml").write_text(text)
    (tmp_path / "delphes").mkdir()
    for name in re.findall(r'"([^"]+\.root)"', text):
        (tmp_path / name.replace("*", "0")).touch()
    mistakes = Mistakes(tmp_path / "analysis.toml")
    plan = read_plan(tmp_path / "analysis.toml", mistakes)
    mistakes.report()
    assert plan.systematics[0].name == "b-jet scale" and plan.config.selection.jet_pt == 25


@pytest.mark.parametrize(("config", "usual"), [("tevatron", False), ("tevatron-v2", True)])
def test_the_showered_presets_profile_unless_told(folder, config, usual):
    change = {"jets": {"scale": 0.01}}
    listed = [{"name": str(flag), **change, "profile": flag} for flag in (False, True)]
    listed += [{"name": "usual", **change}, {"name": "set", "pdf": "Some set"}]
    path = write_analysis(folder, listed, config=config)
    plan = read_plan(path, Mistakes(path))
    assert [each.profile for each in plan.systematics] == [False, True, usual, False]


@pytest.mark.parametrize("fixed", [{"fsr": 1}, {"b_scale": 1}])
def test_only_shower_parameters_are_fixed_and_only_as_simulated(refusal, fixed):
    assert "it takes fsr = 0 and jet_mass_scale = 1" in refusal(fixed=fixed)
