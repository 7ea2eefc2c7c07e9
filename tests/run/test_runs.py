"""The same weights, bit for bit, however a run is cut up or interrupted."""

import errno
import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from support import DEMO, cli, no_background

import jaxme
from jaxme.run import resume
from jaxme.run.lock import claim

# A test run in the background inherits an ignored SIGINT.
INTERRUPTIBLE = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
    "from jaxme.cli.main import main; main()"
)
COUNT = 200
WEIGHTS = [
    "weights",
    str(DEMO),
    "--max-events",
    str(COUNT),
    "--no-background",
    "--precision",
    "0.1",
]
CONFIG = no_background(integration={"precision": 0.1})
RESEEDED = jaxme.load_config(CONFIG, integration={"seed": 1})
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "whole.parquet"
    jaxme.write_weights(DEMO, path, CONFIG, max_events=COUNT)
    return path


def assert_same(path, whole):
    assert pq.read_table(path).equals(pq.read_table(whole))


def test_two_jobs(whole, tmp_path):
    cli(*WEIGHTS, "--jobs", 2, "-o", tmp_path / "w.parquet")
    assert_same(tmp_path / "w.parquet", whole)


def test_shuffled_input():
    events, order = jaxme.read_events(DEMO)[0][:24], np.random.default_rng(0).permutation(24)[:9]
    found = jaxme.compute_weights(events[order])
    expected = jaxme.compute_weights(events)[order]
    for name in ("event", "log_signal", "signal_error", "log_background"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_workers_get_a_process_from_a_notebook():
    class Flat(jaxme.Process):
        name = "flat"

        def integrand(self, model, data, points, mt, kjes):
            return level * kjes

        def sigma_obs(self, model, mt, kjes):
            return 1.0

    level = 3e-16
    weights = jaxme.compute_weights(DEMO, CONFIG, max_events=65, jobs=2, processes=[Flat()])
    expected = np.tile(np.log(level * weights.kjes), (65, 1))
    np.testing.assert_allclose(weights.further["log_flat"], expected, atol=0.03)


def test_shards(whole, tmp_path):
    paths = [tmp_path / f"s{i}.parquet" for i in range(3)]
    for index, path in enumerate(paths):
        jaxme.write_weights(DEMO, path, CONFIG, max_events=COUNT, shard=(index, 3))
    assert pq.read_table([paths[1], paths[2], paths[0]]).equals(pq.read_table(whole))
    assert jaxme.fit(tmp_path / "s*.parquet").mt == pytest.approx(jaxme.fit(whole).mt, abs=1e-6)
    jaxme.write_weights(
        DEMO,
        tmp_path / "seed.parquet",
        RESEEDED,
        max_events=COUNT,
        shard=(3, 3),
    )
    jaxme.write_weights(DEMO, tmp_path / "other.parquet", "tevatron", max_events=2)
    for files, message in (
        (paths[:2], "missing shard.s. 2/3"),
        ([*paths, paths[1]], "shard 1/3.*repeated"),
        ([*paths, whole], "repeat the same events"),
        ([*paths[1:], tmp_path / "seed.parquet"], "integration.seed"),
        ([whole, tmp_path / "other.parquet"], "background.enabled"),
    ):
        with pytest.raises(jaxme.InputError, match=message):
            jaxme.fit(files)


def test_repeated_events_in_weight_files(whole, tmp_path, caplog):
    part, old = tmp_path / "part.parquet", tmp_path / "old.parquet"
    events = jaxme.read_events(DEMO)[0][7:12]
    numbered = replace(events, event=np.arange(5), run=np.full(5, 9), luminosity_block=events.event)
    jaxme.write_weights(numbered, part, RESEEDED)
    assert jaxme.read_weights(part).luminosity_block.tolist() == events.event.tolist()
    assert not any("repeated" in text for text in jaxme.fit(whole).warnings)
    message = "5 of the 205 events are repeated"
    assert any(message in t and "event 0 (run 9," in t for t in jaxme.fit([whole, part]).warnings)
    jaxme.read_weights([whole, part])
    assert message in caplog.text
    # A file without fingerprints is matched by its densities.
    jaxme.write_weights(events, old, CONFIG)
    pq.write_table(pq.read_table(old).drop_columns("fingerprint"), old)
    assert any(message in text for text in jaxme.fit([old, whole]).warnings)


def test_more_shards_than_events(tmp_path):
    for index in range(3):
        jaxme.write_weights(
            DEMO, tmp_path / f"{index}.parquet", CONFIG, max_events=2, shard=(index, 3)
        )
    assert (
        jaxme.fit(tmp_path / "*.parquet").events_used
        == len(jaxme.read_weights(tmp_path / "*.parquet"))
        == 2
    )


def test_a_cluster_that_loses_a_worker(whole, tmp_path):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def progress_fn(done, total):
            if done and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        jaxme.write_weights(
            DEMO,
            tmp_path / "w.parquet",
            CONFIG,
            max_events=COUNT,
            client=client,
            progress_fn=progress_fn,
        )
    assert not victims
    assert_same(tmp_path / "w.parquet", whole)


def test_killed_and_interrupted_runs_resume(whole, tmp_path):
    output = tmp_path / "w.parquet"
    for chunks, (how, status) in enumerate(((signal.SIGKILL, -9), (signal.SIGINT, 130)), 1):
        command = [sys.executable, "-c", INTERRUPTIBLE, *WEIGHTS, "--jobs", "1", "-o", output]
        with subprocess.Popen(
            command,
            stderr=subprocess.DEVNULL,
        ) as process:
            while (
                process.poll() is None and len(list(tmp_path.glob("*.partial/*.parquet"))) < chunks
            ):
                time.sleep(0.02)
            process.send_signal(how)
        assert process.returncode == status and not output.exists()
    with pytest.raises(jaxme.InputError, match="unfinished run with different seed"):
        jaxme.write_weights(DEMO, output, RESEEDED, max_events=COUNT)
    with pytest.raises(jaxme.InputError, match="different input events"):
        jaxme.write_weights(DEMO, output, CONFIG, max_events=COUNT - 1)
    damaged = sorted(tmp_path.glob("*.partial/*.parquet"))[0]
    damaged.write_bytes(damaged.read_bytes()[:100])
    reports = []
    jaxme.write_weights(
        DEMO, output, CONFIG, max_events=COUNT, progress_fn=lambda done, _: reports.append(done)
    )
    assert reports[0] >= 64 and not list(tmp_path.glob("*.partial"))
    assert_same(output, whole)


def test_a_full_disk_loses_nothing(whole, tmp_path, monkeypatch):
    real, calls = pq.write_table, []

    def filling(table, path, **options):
        calls.append(path)
        real(table, path, **options)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr(resume.pq, "write_table", filling)
    with pytest.raises(jaxme.InputError, match="No space left"):
        jaxme.write_weights(DEMO, tmp_path / "w.parquet", CONFIG, max_events=COUNT)
    jaxme.write_weights(DEMO, tmp_path / "w.parquet", CONFIG, max_events=COUNT)
    assert len(calls) == 5
    assert_same(tmp_path / "w.parquet", whole)


def test_outputs_are_protected(whole, tmp_path):
    output = shutil.copy(whole, tmp_path / "w.parquet")
    with pytest.raises(jaxme.InputError, match="--overwrite"):
        jaxme.write_weights(DEMO, output, CONFIG, max_events=2)
    with claim(output, True):
        assert "another run" in cli(*WEIGHTS, "-o", output, "--overwrite", status=2).stderr
    assert_same(output, whole)
    jaxme.write_weights(DEMO, output, CONFIG, max_events=2, overwrite=True)
    assert len(jaxme.read_weights(output)) == 2
