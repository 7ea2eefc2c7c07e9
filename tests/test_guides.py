"""The commands and recipes of the guides, run as they stand but on fewer events."""

import json
import re
import shlex

import pytest
from click.testing import CliRunner
from support import ROOT

from jaxme.cli.main import cli

SMALLER = {
    "--events 20000": "--events 6000",
    "--events 3000": "--events 200",
    "jaxme calibrate": "jaxme calibrate --size 500 --experiments 200",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_your_own_analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start.toml").write_text(blocks("your-own-analysis.md", "toml")[0])
    text = "".join(blocks("your-own-analysis.md", "sh")).replace("\\\n", " ")
    for large, small in SMALLER.items():
        text = text.replace(large, small)
    for line in text.splitlines():
        words = shlex.split(line)[1:]
        words += ["--jobs", "1"] * (words[0] in ("weights", "measure"))
        done = CliRunner().invoke(cli, [*words, "--json"], catch_exceptions=False)
        assert done.exit_code == 0, done.output
    result = json.loads(done.stdout)
    error = (result["mt_error"] ** 2 + result["mt_calibration_error"] ** 2) ** 0.5
    assert result["calibrated"] and abs(result["mt"] - 174) < 3 * error < 12
    assert {"detector.png", "calibration.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize("system", ["HTCondor", "SLURM"])
def test_cluster_recipes_make_single_threaded_workers(system):
    import dask_jobqueue.htcondor
    import dask_jobqueue.slurm

    job = getattr(getattr(dask_jobqueue, system.lower()), f"{system}Job")
    (recipe,) = (block for block in blocks("clusters.md", "python") if f"{system}Cluster(" in block)
    call = re.search(rf"{system}Cluster\((.*?\n)\)", recipe, re.S)[1]
    script = job("tcp://127.0.0.1:8786", name="test", **eval(f"dict({call})")).job_script()
    assert "PJRT_NPROC=1" in script and "--nthreads 1" in script
