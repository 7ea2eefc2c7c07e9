import pytest
from toy_analysis import CHUNK, toy_weigh, write_analysis, write_samples

from jaxme.analysis import calibrating
from jaxme.api.analysing import run_analysis
from jaxme.engine.queue import CPU
from jaxme.report import outputs
from jaxme.run import weights, workers
from jaxme.run.weights import Workers


def use_toy(patch, weigh_fn):
    """With large chunks and small experiments, which are quicker."""
    patch.setattr(workers, "weigh", weigh_fn)
    patch.setattr(weights, "batching_for", lambda _: CPU._replace(events=CHUNK))
    patch.setattr(calibrating, "_SIZES", (50, 500))


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    """With a name that a glob would misread."""
    path = tmp_path_factory.mktemp("toy") / "an [odd] name"
    path.mkdir()
    write_samples(path)
    return path


@pytest.fixture(scope="session")
def run(folder):
    """Analyse the toy samples. All runs share one cache unless they name another output."""

    def run_fn(
        systematics=(), output="out", report=False, unblind=False, weigh_fn=toy_weigh, **changes
    ):
        with pytest.MonkeyPatch.context() as patch:
            use_toy(patch, weigh_fn)
            if not report:
                patch.setattr(outputs, "write", lambda *_: None)
            path = write_analysis(folder, systematics, **changes)
            return run_analysis(path, folder / output, unblind, None, Workers())

    return run_fn


@pytest.fixture
def toy_densities(monkeypatch):
    use_toy(monkeypatch, toy_weigh)
