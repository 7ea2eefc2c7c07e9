"""The examples, with real integrals."""

import tomllib

import pyarrow.parquet as pq
import pytest
from support import ROOT, cli, cli_json

from jaxme.analysis import example


def test_the_showered_example_names_the_samples_that_are_made():
    table = tomllib.loads((ROOT / "jaxme/data/examples/showered.toml").read_text())
    entries = [*table["signal"], *table["background"], *table["systematics"]]
    named = {each["files"]: each.get("mt", 172.5) for each in entries if "files" in each}
    made = {f"example_samples/{k}.parquet": v.request.mt[0] for k, v in example.SHOWERED.items()}
    assert named == made
    assert len({each.request.seed for each in example.SHOWERED.values()}) == len(made)


@pytest.mark.slow
def test_init_writes_an_analysis_that_runs(tmp_path):
    """On the first 150 events of each sample."""
    cli("init", "example", cwd=tmp_path)
    assert "exists already" in cli("init", "example", cwd=tmp_path, status=2).stderr
    for path in tmp_path.glob("example/*/*.parquet"):
        pq.write_table(pq.read_table(path)[:150], path)
    file = tmp_path / "example" / "analysis.toml"
    file.write_text("experiments = 30\n" + file.read_text())
    found = cli_json("analyse", file, "-o", tmp_path / "result", "--jobs", 1)
    error = (found["mt_error"] ** 2 + found["mt_calibration_error"] ** 2) ** 0.5
    assert abs(found["mt"] - example.DATA_MASS) < 3 * error < 15
    b_scale = found["systematics"][0]
    assert b_scale["up"] > 0.2 and b_scale["down"] < -0.2
    assert (tmp_path / "result" / "report.html").stat().st_size > 10**5
