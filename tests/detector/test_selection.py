import json
import math
from itertools import combinations

import numpy as np
import pytest
from event_examples import assert_same, columns, configured
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxme.errors import InputError
from jaxme.io.events import read_events
from jaxme.settings import Config


def passes(table, row, cuts, scale):
    """The selection for one event, written out in plain Python."""
    value = {name: float(column[row]) for name, column in table.items()}
    jets = [[value[f"jet{n}_{p}"] for p in ("pt", "eta", "phi", "btag")] for n in range(1, 7)]
    missing = value["met_pt"] * np.exp(1j * value["met_phi"])
    missing -= (scale - 1) * sum(pt * np.exp(1j * phi) for pt, _, phi, _ in jets)
    jets = sorted(([pt * scale, *rest] for pt, *rest in jets), reverse=True)
    jets = [jet for jet in jets if jet[0] > cuts.jet_pt and abs(jet[1]) < cuts.jet_eta]
    flavour = "electron" if abs(value["lepton_id"]) == 11 else "muon"
    directions = [jet[1:3] for jet in jets] + [[value["lepton_eta"], value["lepton_phi"]]]
    tagged = [jet[0] for jet in (jets[:4] if cuts.extra_jets == "leading" else jets) if jet[3]]
    return (
        flavour in cuts.leptons
        and value["lepton_pt"] > cuts.lepton_pt
        and abs(value["lepton_eta"]) < getattr(cuts, f"{flavour}_eta")
        and 4 <= len(jets) <= cuts.max_jets
        and jets[0][0] > cuts.leading_jet_pt
        and all(
            math.hypot(a[0] - b[0], math.remainder(a[1] - b[1], math.tau)) > cuts.delta_r
            for a, b in combinations(directions, 2)
        )
        and abs(missing) > cuts.met
        and len(tagged) >= cuts.min_tags
        and (not cuts.tagged_jet_pt or max(tagged, default=0) > cuts.tagged_jet_pt)
    )


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 1000),
    scale=st.sampled_from([1.0, 0.9, 1.1]),
    cuts=st.fixed_dictionaries(
        {
            "leptons": st.sampled_from([("electron", "muon"), ("muon",)]),
            "max_jets": st.integers(4, 6),
            "extra_jets": st.sampled_from(["leading", "sum"]),
            "min_tags": st.integers(0, 2),
            "tagged_jet_pt": st.sampled_from([0.0, 60.0]),
            "leading_jet_pt": st.sampled_from([0.0, 70.0]),
        }
    ),
)
def test_selection_agrees_with_a_plain_loop(seed, scale, cuts):
    size, generator = 400, np.random.default_rng(seed)
    table = columns(size, jets=6)
    ranges = {"pt": (5, 90), "eta": (-2.7, 2.7), "phi": (0, math.tau)}
    for name in table:
        if (part := name.partition("_")[2]) in ranges:
            table[name] = generator.uniform(*ranges[part], size)
        elif part == "btag":
            table[name] = generator.random(size) < 0.5
    config = configured(selection=cuts, collider={"energy": 13000.0})
    events, flow = read_events(table, config, scale_jets=scale)
    expected = [100 + row for row in range(size) if passes(table, row, config.selection, scale)]
    assert events.event.tolist() == expected
    assert (flow.read, flow.selected) == (size, len(expected))
    assert not (np.diff(events.jet_pt) > 0).any() and np.nanmax(abs(events.jet_phi)) <= np.pi
    assert_same(read_events(events, config)[0], events)


def test_rescaling_keeps_the_total_transverse_momentum():
    def total(events):
        jets = (events.jet_pt * np.exp(1j * events.jet_phi)).sum(axis=1)
        return jets + events.met_pt * np.exp(1j * events.met_phi)

    plain, scaled = (read_events(columns(), Config(), scale_jets=k)[0] for k in (1, 1.05))
    np.testing.assert_allclose(scaled.jet_pt, 1.05 * plain.jet_pt)
    np.testing.assert_allclose(scaled.jet_mass, 1.05 * plain.jet_mass)
    np.testing.assert_allclose(total(scaled), total(plain))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"jet2_pt": np.nan}, "jet's pT is not a finite"),
        ({"lepton_eta": np.inf}, "lepton's eta is not a finite"),
        ({"lepton_pt": np.nan, "lepton_eta": np.nan, "lepton_phi": np.nan}, "lepton's pT is not"),
        ({"met_phi": np.nan}, "missing momentum"),
        ({"jet3_pt": 0}, "zero or negative"),
        ({"jet4_pt": 0, "jet4_eta": 0, "jet4_phi": 0}, "zero or negative"),
        ({"jet1_btag": np.nan}, "tag"),
        ({"jet1_phi": -999}, "phi"),
        ({"lepton_id": 15}, "lepton id"),
        ({"jet1_pt": 1e300}, "more energy than the collider"),
        ({"jet1_eta": 1, "jet2_eta": 1, "jet1_phi": 0, "jet2_phi": math.tau}, "one direction"),
        ({"jet1_eta": 0, "lepton_eta": 0, "jet1_phi": 3, "lepton_phi": 3}, "one direction"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_event_is_reported_and_changes_no_other(changes, reason):
    config = configured(selection={"delta_r": 0.0})
    table = {name: values.astype(float) for name, values in columns().items()}
    clean, _ = read_events(table, config, scale_jets=1.02)
    for name, value in changes.items():
        table[name][2] = value
    events, flow = read_events(table, config, scale_jets=1.02)
    assert_same(events, clean[[0, 1, 3, 4, 5]])
    (warning,) = flow.warnings
    assert "event 102" in warning and reason in warning
    assert json.loads(json.dumps(flow.as_dict()))["invalid"][0]["event"] == 102


def test_a_copy_of_the_lepton_is_removed_before_rescaling():
    table = columns(jets=5)
    table |= {f"jet5_{part}": table[f"lepton_{part}"] for part in ("pt", "eta", "phi")}
    events, flow = read_events(table, Config(), scale_jets=1.1)
    assert_same(events, read_events(columns(), Config(), scale_jets=1.1)[0])
    assert flow.lepton_jets == 6


def test_jets_on_top_of_the_lepton_name_the_setting():
    table = columns(jets=5)
    table |= {"jet5_eta": table["lepton_eta"] + 0.03, "jet5_phi": table["lepton_phi"]}
    with pytest.raises(InputError, match="(?s)at most 4 jets +0 +6.*input.lepton_jet_radius"):
        read_events(table, Config())
    assert len(read_events(table, configured(input={"lepton_jet_radius": 0.4}))[0]) == 6


def test_min_jets_moves_the_cut_and_the_jets_whose_tags_count():
    import jaxme

    one = {"lepton_pt": 40.0, "lepton_eta": 0.0, "lepton_phi": 3.0, "lepton_id": 11}
    table = {
        name: np.full(7, value) for name, value in (one | {"met_pt": 50.0, "met_phi": 0.0}).items()
    }
    for jet in range(6):
        parts = {
            "pt": 90.0 - jet,
            "eta": 0.7 * jet - 1.5,
            "phi": 0.0,
            "btag": np.arange(7) == jet + 1,
        }
        table |= {
            f"jet{jet + 1}_{k}": np.where(np.arange(7) > jet, v, np.nan) for k, v in parts.items()
        }

    def jets_of_the_selected(**cuts):
        events, _ = jaxme.read_events(table, jaxme.load_config(selection={"max_jets": 6} | cuts))
        return np.isfinite(events.jet_pt).sum(axis=1).tolist()

    # Only the last jet of each event is tagged.
    assert jets_of_the_selected(min_jets=2) == [2] and jets_of_the_selected(min_jets=6) == [6]
    assert jets_of_the_selected(min_jets=5, extra_jets="sum") == [5, 6]
    assert jets_of_the_selected(min_jets=0, min_tags=0, leading_jet_pt=0) == list(range(7))


def test_min_jets_is_part_of_the_model_unless_it_is_the_usual_one():
    import jaxme
    from jaxme.settings import model_differences

    usual, four, two = (jaxme.load_config(selection={"min_jets": n}) for n in ("auto", 4, 2))
    assert not model_differences(usual, four) and model_differences(usual, two) == [
        "selection.min_jets"
    ]
