"""The presets keep the densities and the events that release 0.2.0 gave."""

import json

import numpy as np
import pytest
from support import DATA, ROOT

import jaxme

TABLE = json.loads((DATA / "released_values.json").read_text())


@pytest.mark.release
@pytest.mark.parametrize("preset", TABLE)
def test_a_preset_has_its_released_values(preset):
    """Both sides have a precision of 2%, and other points."""
    stored = TABLE[preset]
    events = jaxme.read_events(ROOT / "jaxme" / "data" / stored["file"], preset, max_events=16)[0]
    weights = jaxme.compute_weights(
        events, jaxme.load_config(preset, integration={"precision": 0.02})
    )
    signal, background = weights.log_probabilities()
    for name, found in (("signal", signal[:, ::12, 10]), ("background", background[:, ::10])):
        error = np.hypot(getattr(weights, f"{name}_error"), stored[f"{name}_error"])
        change = found - stored[name]
        assert np.median(np.abs(change) / error[:, None]) < 1.3
        assert abs(np.median(change[:, 1])) < np.median(error)
    if "lepton_pt" in stored:
        drawn = jaxme.generate(60, preset, seed=3, mt=175, kjes=1.02)
        assert np.isclose(drawn.lepton_pt, stored["lepton_pt"], rtol=1e-3).mean() > 0.9
