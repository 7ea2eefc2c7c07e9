import pytest
from toy_analysis import toy_weigh, use_toy, write_analysis, write_samples

from jaxme.api.analysing import run_analysis
from jaxme.report import outputs
from jaxme.run.weights import Workers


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
        systematics=(),
        output="out",
        report=False,
        unblind=False,
        weigh_fn=toy_weigh,
        workers=None,
        **changes,
    ):
        with pytest.MonkeyPatch.context() as patch:
            use_toy(patch, weigh_fn)
            if not report:
                patch.setattr(outputs, "write", lambda *_: None)
            path = write_analysis(folder, systematics, **changes)
            return run_analysis(path, folder / output, unblind, None, workers or Workers())[1][0]

    return run_fn


@pytest.fixture
def toy_densities(monkeypatch):
    use_toy(monkeypatch, toy_weigh)
