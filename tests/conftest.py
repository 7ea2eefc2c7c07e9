import gc
import logging
import os
import tempfile
from pathlib import Path

import pytest

from jaxme.run.environment import configure_process

# One cache for the whole run, shared with subprocesses, and never the user's own.
if "JAXME_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxme-tests-")
    os.environ["JAXME_CACHE"] = _cache.name
configure_process()
# Tracing makes millions of small objects, and each full collection walks every imported library.
gc.set_threshold(50_000, 20, 100)

#: Tests that share costly kernels. Each group goes to one worker, which compiles them once. They
#: start in this order, so that the first has stored the presets' kernels when the last needs them.
#: Any other file follows as a group of its own, so that its fixtures are made once.
SHARED_KERNELS = {
    "presets": (
        "test_machine_check.py",
        "cli/test_commands.py::test_demo",
        "processes/test_showers.py",
        "processes/test_correction.py",
        "processes/test_reconstruction.py",
        "processes/test_jet_response.py",
        "processes/test_dilepton.py",
        "processes/test_released_values.py",
    ),
    "toy analysis": (
        "analysis/test_measurement.py",
        "analysis/test_outputs.py",
        "analysis/test_verdicts.py",
        "analysis/test_dilepton.py",
        "analysis/test_further_parameters.py",
    ),
    "tevatron": (
        "test_api.py",
        "processes/test_signal.py",
        "processes/test_influence.py",
        "processes/test_proposals.py",
        "processes/test_variations.py",
        "processes/test_compilation.py",
        "run/",
        "cli/",
    ),
}


def pytest_configure(config):
    config.option.loadscopereorder = False  # or xdist would start the largest group first


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    members = [(group, start) for group, starts in SHARED_KERNELS.items() for start in starts]
    places = {}
    for item in items:
        name = item.nodeid.removeprefix("tests/")
        found = [i for i, (_, start) in enumerate(members) if name.startswith(start)]
        places[item] = min(found, default=len(members))
        group = members[found[0]][0] if found else name.partition("::")[0]
        item.add_marker(pytest.mark.xdist_group(group))
        if item.get_closest_marker("release"):
            item.add_marker(pytest.mark.slow)
    items.sort(key=places.get)


def pytest_runtest_setup(item):
    """Each compiled loop takes memory maps. Linux allows 65,530, and XLA crashes without them."""
    maps = Path("/proc/self/maps")
    if not (item.get_closest_marker("slow") and maps.exists()):
        return
    if maps.read_bytes().count(b"\n") < 40_000:
        return
    from jaxme.engine.compiled import Kernel
    from jaxme.engine.store import drop_traces

    for each in gc.get_objects():
        if type(each) is Kernel:
            each._programs.clear()
    drop_traces()


@pytest.fixture(autouse=True)
def _logger_restored():
    """A command or a script that runs inside the tests' process may silence it."""
    yield
    logger = logging.getLogger("jaxme")
    logger.setLevel(logging.NOTSET)
    logger.filters.clear()


@pytest.fixture(scope="session")
def shared():
    """The folder of large outside files beside the checkout; tests that need it skip without."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("no shared folder beside the checkout")
    return folder


@pytest.fixture(scope="session")
def demo_weights():
    """The shipped events' weights, as released in format version 1."""
    import jaxme

    return jaxme.read_weights(Path(__file__).parent / "data" / "cases" / "demo_weights.parquet")


@pytest.fixture
def rough_sigma(monkeypatch):
    """sigma_obs of the signal from a sixteenth of the points, and never cached."""
    from jaxme.processes.forward import sums
    from jaxme.run import normalise

    monkeypatch.setattr(sums, "_POINTS", 2**17)
    monkeypatch.setattr(normalise, "_store", lambda *_: None)


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield
