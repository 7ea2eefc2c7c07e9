"""Small files made after real ones, each with its right result."""

import csv

import numpy as np
import pytest
from event_examples import CASES, assert_same, warned

import jaxme

CLEAN = jaxme.read_events(CASES / "clean15.csv")[0]
CARTESIAN = {
    f"{group}_{part}": f"{group.title()}_{part.title()}"
    for group in ("jet", "electron", "muon")
    for part in ("px", "py", "pz")
} | {"met_px": "MET_px", "met_py": "MET_py", "jet_energy": "Jet_E", "jet_btag": "Jet_btag"}


def read(name, preset="lhc", **keys):
    return jaxme.read_events(CASES / name, jaxme.load_config(preset, input=keys))


def assert_the_fifteen(events):
    assert (len(events), events.jet_btag.sum(), (events.lepton_id < 0).sum()) == (15, 21, 8)
    assert_same(events, CLEAN, 1e-4, skip=["event", "weight", "jet_mass"])


@pytest.mark.parametrize(
    "name",
    [
        "nano2015_dummy_taggers.root",
        "unsigned_id_with_charge.parquet",
        "atlas2025.root",
        "analysistop.root",
        "nano_pnet_only.root",
        "massless_jets_4_decimals.csv",
        "nano_nan_tag_soft_forward_jet.root",
    ],
)
def test_the_fifteen_events_come_through(name):
    events, flow = read(name)
    assert_the_fifteen(events)
    assert not flow.invalid and not warned(flow, "no jet") and not warned(flow, "one sign")


def test_placeholders_and_the_year_are_named():
    flow = read("nano2015_dummy_taggers.root")[1]
    assert warned(flow, "placeholders", "Jet_btagDeepFlavB", "Jet_btagDeepB")
    assert warned(flow, "Jet_btagCSVV2 > 0.8484", "of 2016")


@pytest.mark.parametrize(("name", "unit"), [("atlas2025.root", 730), ("analysistop.root", 1)])
def test_atlas_weights_and_masses(name, unit):
    events = read(name)[0]
    assert events.weight.tolist() == [unit, unit, unit, unit, -unit] * 3
    np.testing.assert_allclose(events.jet_mass, CLEAN.jet_mass, atol=0.02)


def test_atlas_2025_mapped_by_hand_keeps_its_charges_and_weights():
    columns = {f"lepton_{part}": f"lep_{part}" for part in ("pt", "eta", "phi")}
    columns |= {"lepton_id": "lep_type", "met_pt": "met", "jet_btag": "jet_btag_quantile"}
    events, flow = read("atlas2025.root", columns=columns, tag_threshold=3.0)
    assert_the_fifteen(events)
    assert events.weight[4] == -730
    assert warned(flow, "lepton_charge = lep_charge", "weight = mcWeight")


def test_a_threshold_applies_to_the_discriminant_and_not_to_its_flag():
    assert_the_fifteen(read("analysistop.root", tag_threshold=2.195)[0])


@pytest.mark.parametrize("keys", [CARTESIAN, ("jet_px", "electron_px", "muon_px", "met_px")])
def test_cartesian_momenta_through_a_mapping(keys):
    events = read("cartesian.root", columns={k: CARTESIAN[k] for k in keys}, tag_threshold=1.0)[0]
    assert_the_fifteen(events)
    np.testing.assert_allclose(events.jet_mass, CLEAN.jet_mass, atol=0.02)


def test_a_part_beside_its_merged_file():
    events, flow = jaxme.read_events([CASES / "clean15.csv", CASES / "part0.csv"])
    assert len(events) == 20 and warned(flow, "5 of the 20 events are repeated")


def test_mislabelled_objects():
    flow = read("mislabelled.lhco", "tevatron")[1]
    assert warned(flow, "line 5", "mass of a jet") and warned(flow, "line 7", "mass or an eta")


@pytest.mark.parametrize(
    ("keys", "tags"),
    [
        ({}, [1, 1, 0, 1]),
        ({"tag_bit": 0}, [0, 1, 0, 0]),
        ({"tag_bit": 1}, [1, 0, 0, 1]),
        ({"tag_bit": 2}, [0, 0, 0, 1]),
        ({"tag_threshold": 1.5}, [1, 0, 0, 1]),
    ],
)
def test_lhco_tags(keys, tags):
    events, flow = read("tags.lhco", **keys)
    assert events.jet_btag.tolist() == [tags]
    assert warned(flow, "input.tag_bit") == (not keys)


@pytest.mark.parametrize(("name", "count"), [("lhe_sameline.lhe", 5), ("commented.lhe", 6)])
def test_lhe_files(name, count):
    assert read(name, "tevatron")[1].read == count


def test_formulas_stay_text(tmp_path):
    events = read("formula.csv")[0]
    jaxme.write_events(events, tmp_path / "out.csv")
    cells = [row[0] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert cells[1:] == ["'=1+1", "'@SUM(A1)", "'-2+3", "1:5:77"]
    back = jaxme.read_events(tmp_path / "out.csv")[0]
    assert back.event.tolist() == ["=1+1", "@SUM(A1)", "-2+3", "1:5:77"]


def test_four_vector_branches(shared):
    path = shared / "public/root/cms_ntuple_wjet.root"
    with pytest.raises(jaxme.InputError, match="ambiguous.*met_p4/fCoordinates/fCoordinates.fPt"):
        jaxme.read_events(path, CASES / "p4_lastpart.toml")
    events = jaxme.read_events(path, CASES / "p4_fullpath.toml")[0]
    np.testing.assert_allclose(events.met_pt[:3], [69.97, 131.67, 150.57], atol=0.005)


def test_the_2015_rntuple_has_five_tags(shared):
    events = jaxme.read_events(
        shared / "public/root/cmsopendata2015_*.root",
        jaxme.load_config(
            "lhc",
            selection=vars(jaxme.load_config(CASES / "p4_fullpath.toml").selection),
            input={"require": {"defaults": False}},
        ),
    )[0]
    assert events.jet_btag.sum() == 5
