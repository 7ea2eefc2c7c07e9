"""The commands and recipes of the guides, run as they stand but on fewer events."""

import json
import os
import re
import shlex
import signal
import sys
import time
from contextlib import suppress

import pytest
from click.testing import CliRunner
from support import ROOT

import jaxme
from jaxme.cli.main import cli

SMALLER = {
    "--events 20000": "--events 6000",
    "--events 3000": "--events 200",
    "jaxme calibrate": "jaxme calibrate --size 500 --experiments 200",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


@pytest.mark.release
def test_your_own_analysis(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start.toml").write_text(blocks("commands.md", "toml")[0])
    text = "".join(blocks("commands.md", "sh")).replace("\\\n", " ")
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


#: Stands in for sbatch and condor_submit: starts the job here, and prints its process as its id.
SUBMIT = """#!{python}
import re, shlex, subprocess, sys
script = open(sys.argv[-1]).read()
if arguments := re.search(r'(?m)^Arguments = "(.*)"', script):
    script = shlex.split(arguments[1].replace('""', '"'))[1]
quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
job = subprocess.Popen(["bash", "-c", script], start_new_session=True, **quiet).pid
print(job, file=open("{jobs}", "a"))
print(f"1 job(s) submitted to cluster {{job}}.0" if arguments else f"Submitted batch job {{job}}")
"""


@pytest.mark.release
@pytest.mark.parametrize("system", ["HTCondor", "SLURM"])
def test_cluster_recipes_start_workers_and_replace_them(system, tmp_path, monkeypatch):
    import dask
    import dask_jobqueue  # noqa: F401  (it sets its defaults, which the scheduler options then join)

    jobs = tmp_path / "jobs"
    jobs.touch()
    submit = SUBMIT.format(python=sys.executable, jobs=jobs)
    commands = dict.fromkeys(("sbatch", "condor_submit"), submit)
    commands |= dict.fromkeys(("scancel", "condor_rm"), "#!/bin/sh\n")
    for name, text in commands.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(tmp_path)
    seen = {}

    def outlive_a_worker(*_, client):
        deadline = time.monotonic() + 180
        while len(seen) < 2 and time.monotonic() < deadline:
            with suppress(OSError):
                threads = client.nthreads()
                found = client.run(os.getenv, "PJRT_NPROC", on_error="ignore")
                seen.update({name: (threads[name], found[name]) for name in threads.keys() & found})
            time.sleep(0.2)

    monkeypatch.setattr(jaxme, "write_weights", outlive_a_worker)
    (recipe,) = (block for block in blocks("clusters.md", "python") if f"{system}Cluster(" in block)
    for large, small in (("_jobs=200", "_jobs=1"), ('"110m"', '"4s"'), ('"5m"', '"1s"')):
        assert large in recipe
        recipe = recipe.replace(large, small)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    try:
        with dask.config.set({f"jobqueue.{system.lower()}.scheduler-options": loopback}):
            exec(recipe, {})
    finally:
        for job in jobs.read_text().split():
            with suppress(ProcessLookupError):
                os.killpg(int(job), signal.SIGKILL)
    assert list(seen.values()) == [(1, "1"), (1, "1")] and len(jobs.read_text().split()) >= 2
