"""Warnings about a whole sample, and values that must cost no event."""

import numpy as np
import pytest
from event_examples import CASES, assert_same, columns, configured, warned
from support import DEMO, cli

import jaxme
from jaxme.detector.repeats import fingerprints
from jaxme.io.events.write import event_table

TABLE = columns(40)
CLEAN = jaxme.read_events(TABLE)[0]
ANY_TAGS = configured(selection={"min_tags": 0})
JETS = range(1, 5)


def with_jet(**values):
    jet = {"pt": 12.0, "eta": 0.5, "phi": 2.0, "mass": 3.0, "btag": 0.0} | values
    return TABLE | {f"jet5_{part}": np.full(40, value) for part, value in jet.items()}


def test_sound_samples_draw_no_warning():
    assert not jaxme.read_events(DEMO)[1].warnings and not jaxme.read_events(TABLE)[1].warnings


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"jet1_btag": np.zeros(40)}, "no jet is tagged"),
        ({f"jet{n}_btag": np.ones(40) for n in JETS}, "every jet is tagged"),
        ({"lepton_id": abs(TABLE["lepton_id"])}, "all 40 leptons have one sign"),
        ({"lepton_id": np.resize([11, -13, -11, -13], 40)}, "all 20 muons have one sign"),
        ({"met_pt": TABLE["jet3_pt"]}, "missing momentum's pT is a jet's"),
        ({"met_phi": TABLE["lepton_phi"]}, "missing momentum's phi is the lepton's"),
        ({f"jet{n}_mass": 1.1 * TABLE[f"jet{n}_pt"] for n in JETS}, "mass above their pT"),
        ({"run": np.ones(40), "event": np.arange(40) % 37}, "3 event(s) repeat the run"),
    ],
)
def test_doubtful_samples(changes, words):
    events, flow = jaxme.read_events(TABLE | changes, ANY_TAGS)
    assert len(events) == 40 and len(flow.warnings) == 1 and warned(flow, words)


def test_no_tags_explain_why_nothing_passes():
    with pytest.raises(jaxme.InputError, match="no jet is tagged"):
        jaxme.read_events(TABLE | {"jet1_btag": np.zeros(40)})


def test_swapped_angles():
    table = event_table(jaxme.read_events(DEMO)[0])
    swap = {"eta": "phi", "phi": "eta"}
    names = [n[:5] + swap.get(n[5:], n[5:]) if n[:3] == "jet" else n for n in table.column_names]
    assert warned(jaxme.read_events(table.rename_columns(names))[1], "swapped")


def test_repeats_are_found_by_content_and_not_by_number():
    rounded = {name: values[5:12].astype(np.float32) for name, values in TABLE.items()}
    flow = jaxme.read_events([TABLE, rounded | {"event": np.arange(7)}])[1]
    assert warned(flow, "7 of the 47 events are repeated", "event 0")
    assert not jaxme.read_events([TABLE, columns(40, seed=1)])[1].warnings
    two_runs = {"run": np.arange(40) // 20, "event": np.arange(40) % 20}
    assert not jaxme.read_events(TABLE | two_runs)[1].warnings


def test_stored_fingerprints_never_change():
    assert fingerprints(jaxme.read_events(CASES / "clean15.csv")[0])[0] == -4845660877047279289


@pytest.mark.parametrize(
    "values",
    [
        {"btag": np.nan},
        {"btag": -1.0},
        {"btag": 0.3, "pt": 50.0, "eta": 3.1},
        {"mass": np.nan},
        {"phi": np.nan},
        {"eta": np.inf},
        {"pt": 0.0},
        {"pt": -999.0},
        {"pt": np.nan, "eta": -4.0},
        {part: TABLE[f"lepton_{part}"] for part in ("pt", "eta", "phi")} | {"btag": -1.0},
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_jet_outside_the_cuts_costs_no_event(values):
    events, flow = jaxme.read_events(with_jet(**values))
    assert_same(events, CLEAN)
    assert warned(flow, "outside the cuts") == ("btag" not in values and "mass" not in values)


@pytest.mark.parametrize("values", [{"pt": np.nan}, {"pt": 30.0, "eta": -999.0}])
def test_a_jet_that_might_be_inside_the_cuts_does(values):
    with pytest.raises(jaxme.InputError, match="none is left after 'valid values'"):
        jaxme.read_events(with_jet(**values))


def test_the_cut_that_excuses_a_jet_follows_its_rescaling():
    table = with_jet(pt=19.0, phi=np.nan)
    assert len(jaxme.read_events(table)[0]) == 40
    with pytest.raises(jaxme.InputError, match="phi is not a finite number"):
        jaxme.read_events(table, scale_jets=1.1)


def test_a_fifth_jets_tag_matters_only_if_it_is_used():
    table = with_jet(pt=25.0, btag=np.nan)
    events = jaxme.read_events(table, configured(selection={"max_jets": 5}))[0]
    assert len(events) == 40 and not events.jet_btag[:, 4].any()
    with pytest.raises(jaxme.InputError, match="tag is not 0 or 1"):
        jaxme.read_events(table, configured(selection={"max_jets": 5, "extra_jets": "sum"}))


def test_a_soft_lepton_of_no_known_kind_costs_no_event():
    soft = {"pt": 6.0, "eta": 0.0, "phi": 1.0, "id": 15}
    leptons = {
        f"lepton_{part}": np.column_stack([TABLE[f"lepton_{part}"], np.full(40, value)])
        for part, value in soft.items()
    }
    assert_same(jaxme.read_events(TABLE | leptons)[0], CLEAN)


@pytest.mark.parametrize(
    ("mass", "stored", "odd"),
    [(-0.5, 0, False), (-30.0, 0, True), (np.nan, np.nan, True), (1e9, 1e9, False)],
)
def test_a_jets_mass_costs_no_event(mass, stored, odd):
    events, flow = jaxme.read_events(TABLE | {"jet2_mass": np.full(40, mass)})
    assert_same(events, CLEAN, skip=["jet_mass"])
    np.testing.assert_array_equal(events.jet_mass[:, 1], stored)
    assert warned(flow, "some jets have no mass") == odd


@pytest.mark.parametrize("name", ["atlas2025.root", "analysistop.root", "nano_pnet_only.root"])
def test_lhc_files_are_not_integrated_as_ppbar(name, tmp_path):
    assert warned(jaxme.read_events(CASES / name)[1], "ppbar", "--config lhc")
    assert not warned(jaxme.read_events(CASES / name, "lhc")[1], "ppbar")
    for integrate_fn in (jaxme.measure, jaxme.compute_weights):
        with pytest.raises(jaxme.InputError, match=f"{name} has a layout of.*ppbar"):
            integrate_fn(CASES / name)
    with pytest.raises(jaxme.InputError, match="ppbar"):
        jaxme.write_weights(CASES / name, tmp_path / "w.parquet")


def test_the_command_line_refuses_them_too():
    arguments = "measure", CASES / "atlas2025.root", "--calibration", "tevatron", "--no-plot"
    assert "--config lhc" in cli(*arguments, status=2).stderr
