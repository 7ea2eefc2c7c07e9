"""Identification, triggers, flags and certified blocks."""

import json

import awkward as ak
import numpy as np
import pytest
from event_examples import assert_same, columns, jagged, warned
from support import DATA

import jaxme

TABLE = columns(8)


def nano(**changes):
    """Eight events of one muon and four jets, which meet every default requirement."""
    found = {"event": TABLE["event"], "run": np.full(8, 7), "luminosityBlock": np.arange(8) + 1}
    found |= {"MET_pt": TABLE["met_pt"], "MET_phi": TABLE["met_phi"]}
    found |= {f"Jet_{part}": jagged(TABLE, part) for part in ("pt", "eta", "phi", "mass")}
    found |= {"Jet_btagDeepFlavB": jagged(TABLE, "btag") * 0.9, "Jet_jetId": np.full((8, 4), 6)}
    for part in ("pt", "eta", "phi"):
        found[f"Muon_{part}"] = TABLE[f"lepton_{part}"][:, None]
    found["Muon_charge"] = found["Muon_tightId"] = np.ones((8, 1), int)
    found["Muon_pfRelIso04_all"] = np.full((8, 1), 0.05)
    for part in ("pt", "eta", "phi", "charge"):
        found[f"Electron_{part}"] = ak.from_regular(np.ones((8, 0)))
    found |= {"HLT_IsoMu24": np.ones(8, bool), "HLT_Ele32_WPTight_Gsf": np.zeros(8, bool)}
    found |= {"Flag_goodVertices": np.ones(8, bool)}
    for name, (row, value) in changes.items():
        found[name] = found[name].copy()
        found[name][row] = value
    return found


FAULTY = nano(
    Muon_tightId=(0, 0),
    Muon_pfRelIso04_all=(1, 0.2),
    Jet_jetId=((2, 3), 0),
    HLT_IsoMu24=(3, False),
    Flag_goodVertices=([3, 4], False),
)


def read(source, year="auto", **require):
    config = jaxme.load_config("lhc", input={"year": year, "require": require})
    events, flow = jaxme.read_events(source, config)
    return (events.event - 100).tolist(), flow


def test_the_defaults_and_the_cut_flow():
    rows, flow = read(FAULTY)
    assert rows == [5, 6, 7] and flow.invalid_count == 0 and not flow.invalid
    steps = [(each["cut"], each["remaining"]) for each in flow.as_dict()["cuts"]]
    assert steps[:3] == [("trigger", 7), ("event flags", 6), ("valid values", 6)]
    assert warned(flow, "required by default", "Muon_tightId", "HLT_IsoMu24", "Flag_goodVertices")
    assert warned(flow, "nothing is required for: electron") and "event flags" in str(flow)
    assert read(FAULTY, defaults=False)[0] == list(range(8))
    assert read(FAULTY, muon="none", event=[])[0] == [0, 1, 4, 5, 6, 7]
    assert warned(read(FAULTY, year=2017)[1], "nothing is required for: electron, trigger")
    with pytest.raises(jaxme.InputError, match="none is left after 'trigger'"):
        read(FAULTY, trigger="HLT_Ele32_WPTight_Gsf")


def test_conditions_of_ones_own(tmp_path):
    assert read(FAULTY, muon="Muon_pfRelIso04_all * 2 < 0.5")[0] == [0, 1, 5, 6, 7]
    assert read(FAULTY, muon=["auto", "not 105 < event <= 106"])[0] == [5, 7]
    assert read(FAULTY, jet="Jet_jetId & 4 or abs(-Jet_pt) > 1")[0] == [2, 5, 6, 7]
    rows, flow = read(FAULTY, trigger=["HLT_Gone", "HLT_Ele32_WPTight_Gsf", "event == 107"])
    assert rows == [7] and warned(flow, "lacks the trigger HLT_Gone")
    rows, flow = read(nano(Muon_pfRelIso04_all=(6, np.nan)), muon="not Muon_pfRelIso04_all > 1")
    assert 6 not in rows and warned(flow, "Muon_pfRelIso04_all has empty values")

    config = jaxme.load_config("lhc", input={"require": {"muon": "Muon_tightId"}})
    events = jaxme.read_events(FAULTY, config)[0]
    jaxme.write_events(events, tmp_path / "selected.parquet")
    assert_same(jaxme.read_events(tmp_path / "selected.parquet", config)[0], events)


@pytest.mark.parametrize(
    "require, message",
    [
        ({"muon": "Muon_tihgtId"}, "no column Muon_tihgtId, for input.require.muon.*Muon_tightId"),
        ({"muon": "Jet_jetId"}, "one value for each muon, which Jet_jetId does not have"),
        ({"event": "Jet_jetId > 0"}, "one value for the event"),
        ({"lepton": "Muon_tightId"}, "has lists of: electron, muon, jet"),
        ({"trigger": ["HLT_Gone"]}, "no column HLT_Gone"),
        ({"muon": "Muon_pt > 30 & Muon_tightId"}, "not a condition"),
        ({"muon": "Muon_tightId && Muon_pt > 30"}, "not a condition"),
        ({"muon": "__import__('os').getcwd()"}, "not a condition"),
        ({"muon": "Muon_pt ** 9 ** 9"}, "not a condition"),
        ({"muon": ""}, "not a condition"),
        ({"muon": "-" * 600 + "Muon_pt"}, "over 500 characters"),
        ({"certified": "absent.json"}, "cannot read absent.json"),
    ],
)
def test_mistakes_are_named(require, message):
    with pytest.raises(jaxme.InputError, match=message):
        read(FAULTY, **require)


def test_only_data_are_held_to_the_certified_blocks(tmp_path):
    path = tmp_path / "good.json"
    path.write_text(json.dumps({"6": [[1, 99]], "7": [[6, 6], [2, 4], [3, 3]]}), "utf-16")
    (tmp_path / "own.toml").write_text('base = "lhc"\n[input.require]\ncertified = "good.json"')
    events, flow = jaxme.read_events(nano(), tmp_path / "own.toml")
    assert events.luminosity_block.tolist() == [2, 3, 4, 6]
    assert flow.rejected == {"certified block": 4}
    for simulated in ({"run": np.ones(8, int)}, {"genWeight": np.full(8, 2.0)}):
        assert len(read(nano() | simulated, certified=str(path))[0]) == 8
    with pytest.raises(jaxme.InputError, match="no whole numbers for the run"):
        read({k: v for k, v in nano().items() if k != "run"}, certified=str(path))
    for text in ("[1]", "{}", '{"7": [[4, 2]]}', '{"7": [[1.5, 2]]}', '{"7": [1, 2]}', "{"):
        path.write_text(text)
        with pytest.raises(jaxme.InputError, match="good.json is not a list of certified blocks"):
            read(nano(), certified=str(path))


def test_no_format_passes_over_a_faulty_or_impossible_requirement(tmp_path):
    jaxme.write_events(jaxme.read_events(TABLE)[0], table := tmp_path / "table.parquet")
    assert warned(read(table, muon="Muon_tightId")[1], "were not applied")
    for require in ({"muon": "Muon_tightId &&"}, {"certified": "absent.json"}):
        with pytest.raises(jaxme.InputError, match="not a condition|cannot read absent"):
            read(table, **require)
    with pytest.raises(jaxme.InputError, match="LHCO file, which has no columns for .*jet"):
        read(DATA / "cases" / "tags.lhco", jet="Jet_jetId")
