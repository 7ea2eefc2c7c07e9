"""Accelerators, played by mocks and by several CPU devices."""

import os
import re
import subprocess
import sys
import threading
import tomllib
from importlib import metadata

import jax
import numpy as np
import pytest
from support import DATA, DEMO, ROOT, no_background

import jaxme
from jaxme.api import fitting, learning
from jaxme.run import devices, workers
from jaxme.tuning import compiler_options

WEIGHTS = DATA / "formats" / "weights_v1.parquet"


def python(code, *arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_PLATFORMS"} | variables
    command = [sys.executable, *code, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


SPY = """
import jax
from jaxme.api import fitting
from jaxme.cli.main import main
def spy(*arguments, real=fitting.judged_fit, **options):
    print(jax.numpy.zeros(1).device.id, jax.config.jax_platforms)
    return real(*arguments, **options)
fitting.judged_fit = spy
main()
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", [("fit", WEIGHTS), ("measure", DEMO, "--max-events", 1, "--no-background")]
)
def test_the_fit_runs_on_the_device_and_opens_no_other_platform(command):
    two = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert python(["-c", SPY], *command, "--device", "cpu:1", "--no-plot", **two)[0] == "1 cpu"


@pytest.mark.parametrize(("platform", "expected"), [("tpu", "cpu"), ("gpu", None)])
def test_float64_stays_off_a_tpu(monkeypatch, platform, expected):
    asked = []
    monkeypatch.setattr(devices, "current_platform", lambda: platform)
    for module in (learning, fitting):
        monkeypatch.setattr(
            module, "on_device", lambda n: (asked.append(n), devices.on_device(n))[1]
        )
    jaxme.fit(WEIGHTS)
    with pytest.raises(jaxme.InputError, match="truth columns"):
        jaxme.fit_detector(DATA / "cases" / "clean15.csv")
    assert asked == [expected, expected]


def test_jobs_share_an_accelerator_as_threads(monkeypatch):
    alone = jaxme.compute_weights(DEMO, no_background(), max_events=65)
    both_at_work, real = threading.Barrier(2, timeout=120), workers.weigh
    monkeypatch.setattr(workers, "weigh", lambda *given: (both_at_work.wait(), real(*given))[1])
    monkeypatch.setattr(workers, "platform_of", lambda name: "gpu")
    monkeypatch.delattr(workers, "ProcessPoolExecutor")
    shared = jaxme.compute_weights(DEMO, no_background(), max_events=65, jobs=2)
    np.testing.assert_array_equal(shared.log_signal, alone.log_signal)


def test_jaxmes_processes_leave_a_gpus_memory_to_each_other():
    code = (
        "import os; os.environ.pop('XLA_PYTHON_CLIENT_PREALLOCATE', 0); import jaxme.cli.main as m;"
        "m.cli = lambda **_: print(os.environ['XLA_PYTHON_CLIENT_PREALLOCATE']); m.main()"
    )
    assert python(["-c", code]) == ["false"]


def test_this_xla_knows_the_options_for_a_gpu():
    """It refuses an unknown name on any platform."""
    lowered = jax.jit(lambda x: 2 * x).lower(1.0)
    assert lowered.compile(compiler_options("gpu"))(3.0) == 6
    with pytest.raises(jax.errors.JaxRuntimeError, match="No such compile option"):
        lowered.compile({"xla_gpu_misspelt": True})


def test_an_accelerator_gets_large_chunks(monkeypatch):
    monkeypatch.setattr(devices, "current_platform", lambda: "gpu")
    steps = []
    options = {"max_events": 70, "progress_fn": lambda done, total: steps.append(done)}
    jaxme.compute_weights(DEMO, no_background(), **options)
    assert steps == [0, 70]


SEVERAL = """
import sys
import jax, numpy as np
import jaxme
from jaxme.engine import compiled
from jaxme.run import workers
config = jaxme.load_config(background={"enabled": False})
alone = jaxme.compute_weights(sys.argv[1], config, max_events=130)
used, real = set(), workers.weigh
workers.platform_of = lambda name: "gpu"
del compiled.find_or_trace  # The first device's traces serve the second.
workers.weigh = lambda *arguments: (used.add(jax.numpy.zeros(1).device.id), real(*arguments))[1]
shared = jaxme.compute_weights(sys.argv[1], config, max_events=130, jobs=2)
print(sorted(used), np.array_equal(alone.log_signal, shared.log_signal))
"""


@pytest.mark.slow
def test_several_devices_share_a_run():
    two = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    assert python(["-c", SEVERAL], DEMO, **two) == ["[0, 1] True"]


#: Each line is one write, since the workers print at the same time.
SCRIPT = """
import os
import jaxme
os.write(1, f"{__name__} {os.environ.get('JAX_PLATFORMS')}\\n".encode())
if __name__ == "__main__":
    config = jaxme.load_config(background={"enabled": False})
    jaxme.compute_weights(os.sys.argv[1], config, max_events=65, jobs=2, device="cpu")
    os.write(1, f"{__name__} {os.environ.get('JAX_PLATFORMS')}\\n".encode())
"""


def test_worker_processes_open_only_the_cpu(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    lines = python([tmp_path / "script.py"], DEMO)
    assert lines == ["__main__ None", "__mp_main__ cpu", "__mp_main__ cpu", "__main__ None"]


def test_only_a_clusters_workers_need_its_device(monkeypatch, tmp_path):
    from distributed import Client

    asked = []

    def workers_device(name):
        asked.append(name)
        return jax.default_device(jax.devices("cpu")[0])

    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=1, threads_per_worker=1, processes=False, **loopback) as client:
        options = {"max_events": 2, "client": client, "device": "gpu:7"}
        with pytest.raises(jaxme.InputError, match="'gpu:7' is not available"):
            jaxme.measure(DEMO, no_background(), **options)
        monkeypatch.setattr(workers, "on_device", workers_device)
        assert jaxme.measure(DEMO, no_background(), **options).events_used == 2
        jaxme.write_weights(DEMO, tmp_path / "w.parquet", no_background(), **options)
        with pytest.raises(jaxme.InputError, match="not understood"):
            jaxme.measure(DEMO, no_background(), **options | {"device": "gpus"})
    assert asked == ["gpu:7", "gpu:7"]


def test_no_requirement_holds_jax_back():
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert "jax>=0.10" in required
    assert [each for each in required if not re.fullmatch(r"[\w-]+>=[\d.]+", each)] == []


def test_the_extras_name_those_of_jax():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for name in ("cuda", "tpu"):
        assert extras[name] == [f"jax[{name}]"]
        assert name in metadata.metadata("jax").get_all("Provides-Extra")
