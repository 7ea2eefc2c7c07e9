"""The examples, with real integrals."""

import math
import tomllib

import pytest
from click.testing import CliRunner
from support import DATA, ROOT, cli, cli_json

import jaxme
from jaxme.analysis import example
from jaxme.analysis.file import read_plan
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.samples import read_samples
from jaxme.cli import main


def test_the_showered_example_names_the_samples_that_are_made():
    table = tomllib.loads((ROOT / "jaxme/data/examples/showered.toml").read_text())
    entries = [*table["signal"], *table["background"], *table["systematics"]]
    named = {each["files"]: each.get("mt", 172.5) for each in entries if "files" in each}
    made = {f"example_samples/{k}.parquet": v.request.mt[0] for k, v in example.SHOWERED.items()}
    assert named == made
    assert len({each.request.seed for each in example.SHOWERED.values()}) == len(made)


def test_init_starts_from_ones_own_files(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(folder)

    def init(name, *words):
        done = CliRunner().invoke(main.cli, ["init", str(tmp_path / name), *map(str, words)])
        return done, tmp_path / name / "analysis.toml"

    own = [
        "--data",
        "data.parquet",
        "--signal",
        "mc_168.parquet",
        168,
        "--signal",
        "mc_172*.parquet",
        172.5,
    ]
    name = 'W "+" jets\\'
    done, path = init("toy", *own, "--background", name, "w.parquet", "--config", "tevatron")
    samples = read_samples(plan := read_plan(path, mistakes := Mistakes(path)), mistakes)
    assert done.exit_code == 0 and list(samples.nominal) == ["signal", name]
    assert [each.kind for each in plan.systematics] == ["objects", "objects", "tag_efficiency"]

    nano = DATA / "analysis" / "mc_172p5.root"
    _, path = init("cms", "--data", nano, "--signal", nano, 172.5, "--signal", nano, 170)
    table = tomllib.loads(path.read_text("utf-8"))
    assert table["config"] == "delphes-cms" and "Jet masses" in path.read_text("utf-8")
    own_card = DATA / "cases" / "delphes_pruned.parquet"
    done, _ = init("card", "--data", own_card, "--signal", own_card, 1, "--signal", own_card, 2)
    assert "delphes-cms is Delphes's CMS card" in done.output

    for words, message in (
        (own, "give --config"),
        (own[:5], "two or more masses"),
        ([*own, "--config", "lhc", "--training", "absent.root"], "absent.root: no such file"),
    ):
        done, path = init("refused", *words)
        assert message in str(done.exception) and not path.parent.exists()


@pytest.mark.release
def test_init_writes_an_analysis_that_runs(tmp_path):
    """Its events are the model's own, so a plain fit is right too, and shares the data's luck."""
    cli("init", "example", cwd=tmp_path)
    assert "exists already" in cli("init", "example", cwd=tmp_path, status=2).stderr
    folder = tmp_path / "example"
    found = cli_json("analyse", folder / "analysis.toml", "-o", tmp_path / "result", "--jobs", 1)
    error = (found["mt_error"] ** 2 + found["mt_calibration_error"] ** 2) ** 0.5
    assert abs(found["mt"] - example.DATA_MASS) < 3 * error < 4
    plain = jaxme.measure(folder / "example_samples" / "data.parquet")
    assert abs(found["mt"] - plain.mt) < 2.5 * found["mt_calibration_error"] < 1.5
    assert found["mt_error"] == pytest.approx(plain.mt_error, rel=0.1)
    # b jets carry about half of the tops' energy, but the W's jets fix k. So 1% gives a third.
    b_scale = found["systematics"][0]
    for side, expected in (("up", 0.58), ("down", -0.58)):
        # The calibration's slope is known to 6%.
        error = math.hypot(b_scale[f"{side}_error"], 0.06 * expected)
        assert abs(b_scale[side] - expected) < 3 * error < 0.2
    assert (tmp_path / "result" / "report.html").stat().st_size > 10**5
