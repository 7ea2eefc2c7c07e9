import numpy as np
import pytest
from support import ROOT

import jaxme
from jaxme.api.models import make_model
from jaxme.run import normalise


@pytest.mark.parametrize("preset", ["tevatron", "lhc"])
@pytest.mark.parametrize("process", ["signal", "background"])
def test_presets_ship_their_normalisations(preset, process):
    name = normalise.cache_name(make_model(preset), process)
    assert (ROOT / "jaxme/data/normalisations" / name).is_file(), "run experiments/make_presets.py"


def test_the_shipped_signal_normalisation_is_current():
    model = make_model("tevatron")
    np.testing.assert_allclose(
        normalise.compute_sigma(model, "signal"),
        normalise.normalisation_of(model).signal,
        rtol=2e-4,
    )


def test_the_cache_follows_the_model_and_survives_damage(monkeypatch, tmp_path):
    calls = []
    monkeypatch.setenv("JAXME_CACHE", str(tmp_path))
    monkeypatch.setitem(
        normalise._COMPUTE, "signal", lambda model: (calls.append(1) or np.ones((2, 25, 21)), 0.0)
    )

    def count(met, **sections):
        config = jaxme.load_config(
            selection={"met": met}, background={"enabled": False}, **sections
        )
        normalise.normalisation_of(make_model(config))
        return len(calls)

    assert [count(21), count(21, integration={"seed": 5}), count(22)] == [1, 1, 2]
    for path in tmp_path.glob("normalisations/*"):
        path.write_text("[1, 2")
    assert count(21) == 3
