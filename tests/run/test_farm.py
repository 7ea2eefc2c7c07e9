"""Kills, file systems and clusters, as a batch farm has them."""

import errno
import fcntl
import json
import os
import stat
import subprocess
import sys
import threading

import jax
import pyarrow.parquet as pq
import pytest
from support import DEMO, no_background

import jaxme
from jaxme.run import cluster, lock, resume, workers

COMPILE = (
    "from jaxme.run.environment import configure_process; configure_process(); import jax;"
    "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0);"
    "jax.jit(lambda x: x * 2)(1.0); jax.jit(lambda x: x + 3)(1.0)"
)


@pytest.mark.parametrize("variable", ["JAXME_CACHE", "JAX_COMPILATION_CACHE_DIR"])
@pytest.mark.parametrize("kept", [0, 100])
def test_a_cache_entry_cut_short_is_made_again(tmp_path, variable, kept):
    variables = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}

    def run():
        options = {"env": variables | {variable: str(tmp_path)}, "capture_output": True}
        return subprocess.run([sys.executable, "-c", COMPILE], check=True, **options).stderr

    run()
    damaged, sound = sorted(tmp_path.rglob("*-cache"))
    written = sound.stat().st_mtime_ns
    damaged.write_bytes(damaged.read_bytes()[:kept])
    assert b"Error reading" not in run()
    assert damaged.stat().st_size > 100 and sound.stat().st_mtime_ns == written


HOLD = """
import errno, fcntl, pathlib, socket, sys, time
def no_flock(*_):
    raise OSError(errno.ENOSYS, "no flock")
fcntl.flock = no_flock
socket.gethostname = lambda: "another-node"
from jaxme.run import lock
lock.LEASE_SECONDS = 2.0
with lock.claim(pathlib.Path(sys.argv[1]), False):
    print("held", flush=True)
    time.sleep(120)
"""


@pytest.mark.slow
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_flock_a_killed_runs_claim_lapses(tmp_path, monkeypatch, code):
    def no_flock(*_):
        raise OSError(code, "no flock")

    monkeypatch.setattr(fcntl, "flock", no_flock)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 2.0)
    output = tmp_path / "w.parquet"
    with subprocess.Popen([sys.executable, "-c", HOLD, output], stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            assert "another-node" in (tmp_path / ".w.parquet.lease").read_text()
            remedy = "another run.*delete the lock file .*w.parquet.lease"
            with pytest.raises(jaxme.InputError, match=remedy), lock.claim(output, False):
                pass
        finally:
            holder.kill()
    with lock.claim(output, False):
        assert "another-node" not in (tmp_path / ".w.parquet.lease").read_text()


def test_the_output_is_on_disk_before_its_chunks_go(tmp_path, monkeypatch):
    output, steps = tmp_path / "w.parquet", []
    real_sync, real_remove = os.fsync, resume.shutil.rmtree

    def sync(descriptor):
        status = os.fstat(descriptor)
        if stat.S_ISDIR(status.st_mode) and os.path.samestat(status, tmp_path.stat()):
            steps.append(("folder synced", output.exists()))
        real_sync(descriptor)

    monkeypatch.setattr(os, "fsync", sync)
    monkeypatch.setattr(resume.shutil, "rmtree", lambda p: (steps.append("gone"), real_remove(p)))
    jaxme.write_weights(DEMO, output, no_background(), max_events=1)
    assert steps[-2:] == [("folder synced", True), "gone"]


def test_the_versions_of_jax_are_recorded(tmp_path, monkeypatch):
    def stop(done, _):
        if done:
            raise KeyboardInterrupt

    def write(**options):
        return jaxme.write_weights(DEMO, output, no_background(), max_events=65, **options)

    output, real = tmp_path / "w.parquet", jax.__version__
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers.jax, "__version__", "0.0.1")
        write(progress_fn=stop)
    assert any(f"JAX 0.0.1 and {real}" in text for text in write().warnings)
    stored = json.loads(pq.read_schema(output).metadata[b"jaxme"])
    assert (stored["jax_version"], stored["provenance"]["jax_versions"]) == (real, ["0.0.1", real])


@pytest.fixture
def empty_cluster(monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(cluster, "_POLL_SECONDS", 0.1)
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, processes=False, **loopback) as found, Client(found) as client:
        yield client


def test_a_cluster_without_workers_is_reported_and_given_up(empty_cluster, monkeypatch, caplog):
    monkeypatch.setenv("JAXME_WORKER_WAIT", "0.5")
    with pytest.raises(jaxme.InputError, match="no workers.*JAXME_WORKER_WAIT"):
        jaxme.compute_weights(DEMO, max_events=1, client=empty_cluster)
    assert caplog.text.count("has no workers") == 1
    monkeypatch.setenv("JAXME_WORKER_WAIT", "long")
    with pytest.raises(jaxme.InputError, match="number of seconds"):
        jaxme.compute_weights(DEMO, max_events=1, client=empty_cluster)


def test_workers_may_arrive_late_and_all_leave(empty_cluster, monkeypatch, caplog):
    threading.Timer(0.5, empty_cluster.cluster.scale, [1]).start()
    results = cluster.on_cluster(empty_cluster, pow, 2, [(n,) for n in range(100)])
    assert next(results) in {2**n for n in range(100)} and "has no workers" in caplog.text
    results.close()
    monkeypatch.setenv("JAXME_WORKER_WAIT", "1")
    monkeypatch.setattr(cluster, "_FETCH_SECONDS", 0.5)
    with pytest.raises(jaxme.InputError, match="no workers"):
        for _ in cluster.on_cluster(empty_cluster, pow, 2, [(n,) for n in range(10_000)]):
            empty_cluster.cluster.scale(0)
