"""Columns of ln P at one hypothesis, beside a user's own."""

import re
from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot
from support import DEMO

import jaxme

GUIDE = Path(__file__).parents[1] / "docs" / "reconstruction.md"


@pytest.fixture(scope="module")
def frame():
    """Twelve events, of which the third and the last fail the selection."""
    table = pd.read_parquet(DEMO)[:12].set_axis(list("abcdefghijkl"))
    table.loc[["c", "l"], "met_pt"] = 3.0
    return table


@pytest.mark.slow
def test_the_rows_are_the_inputs_and_the_values_those_of_the_grid(frame, demo_weights):
    found = jaxme.discriminants(frame, mt=175, kjes=1.02)
    assert found.index.equals(frame.index)
    assert found.index[~found.selected].tolist() == ["c", "l"]
    assert found[~found.selected].drop(columns="selected").isna().all(axis=None)
    rows = [demo_weights.event.tolist().index(event) for event in frame.event[found.selected]]
    signal, background = demo_weights[rows].log_probabilities()
    chosen = found[found.selected]
    for name, expected in (("signal", signal[:, 15, 12]), ("background", background[:, 12])):
        error = np.hypot(chosen[f"{name}_error"], 0.05)
        assert (np.abs(chosen[f"log_{name}"] - expected) < 4 * error).all()
    np.testing.assert_array_equal(found.log_ratio, found.log_signal - found.log_background)

    backwards = jaxme.discriminants(ak.Array(frame[::-1].to_dict("list")), mt=175, kjes=1.02)
    np.testing.assert_array_equal(backwards.log_ratio.to_numpy()[::-1], found.log_ratio)


def test_no_event_need_pass(frame, caplog):
    found = jaxme.discriminants(frame.loc[["c", "l"]].to_dict("list"))
    assert found["selected"].tolist() == [False, False] and np.isnan(found["log_ratio"]).all()
    assert "none is left after 'missing pT" in caplog.text
    assert len(jaxme.discriminants(frame[:0])) == 0
    with pytest.raises(jaxme.InputError, match="has no column met_pt"):
        jaxme.discriminants(frame.drop(columns="met_pt"))
    with pytest.raises(jaxme.InputError, match="for this grid.mt"):
        jaxme.discriminants(frame, mt=200)


@pytest.mark.release
def test_the_guides_coffea_processor(tmp_path, monkeypatch):
    pytest.importorskip("coffea")
    with uproot.open(Path(__file__).parent / "data" / "cases" / "nano_pnet_only.root") as file:
        branches = file["Events"].arrays(how=dict)
    ids = np.arange(len(branches["MET_pt"]))
    data = {"run": ids, "luminosityBlock": ids, "event": ids}
    data |= {name: branches[name] for name in ("MET_pt", "MET_phi")}
    for group in ("Jet", "Electron", "Muon"):
        parts = {k.partition("_")[2]: v for k, v in branches.items() if k.startswith(group)}
        data[group] = ak.zip({"mass": 0 * parts["pt"]} | parts)
    with uproot.recreate(nano := tmp_path / "nano.root") as file:
        file.mktree("Events", data)
    monkeypatch.chdir(tmp_path)
    code = re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.DOTALL)[-1]
    exec(code, scope := {"__name__": "guide"})
    selected = jaxme.read_events(nano, "lhc")[1].selected
    assert scope["output"]["log_ratio"].sum(flow=True) == selected > 0
