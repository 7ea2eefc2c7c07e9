"""Roles from a generator's record."""

import awkward as ak
import numpy as np
import pyarrow.parquet as pq
import pytest
from event_examples import CASES, assert_same, warned, write_root

import jaxme
from jaxme.detector import events as names
from jaxme.detector.matching import match_jets
from jaxme.detector.raw import Objects
from jaxme.detector.showers.training import mass_of
from jaxme.detector.training import of_topology

LOOSE = {"min_tags": 0, "met": 0, "electron_eta": 2.4, "muon_eta": 2.4, "delta_r": 0.4}
CONFIG = jaxme.load_config("lhc-v2", selection=LOOSE)
DILEPTON = jaxme.load_config("lhc-dilepton", selection=LOOSE)


def delphes(kind):
    table = pq.read_table(CASES / f"delphes_{kind}.parquet")
    return {name: ak.Array(table[name].to_pylist()) for name in table.column_names}


def decays_by_mothers(columns, row):
    """A plain walk through a full record: by sign of the top, its b and its W's two fermions."""
    code, mother = (columns[f"Particle.{name}"][row].tolist() for name in ("PID", "M1"))
    found = {}
    for sign in (1, -1):
        b = [i for i, m in enumerate(mother) if code[m] == 6 * sign and code[i] == 5 * sign]
        pair = [i for i, m in enumerate(mother) if code[m] == 24 * sign and abs(code[i]) < 17]
        found[sign] = b + pair
    return code, found


def test_roles_are_those_that_the_mothers_give():
    columns = delphes("full")
    numbers, seen = columns["Event.Number"][:, 0].tolist(), set()
    for config in (CONFIG, DILEPTON):
        events = jaxme.read_events(columns, config)[0]
        for i, number in enumerate(events.event):
            row = numbers.index(number)
            code, decays = decays_by_mothers(columns, row)
            pt, eta, mass = (
                columns[f"Particle.{x}"][row].to_numpy() for x in ("PT", "Eta", "Mass")
            )
            energy = np.hypot(pt * np.cosh(eta.clip(-20, 20)), mass)
            is_leptonic = {s: abs(code[each[1]]) > 10 for s, each in decays.items()}
            has_tau = any(abs(code[p]) == 15 for each in decays.values() for p in each)
            decay = names.WITH_TAU if has_tau else sum(is_leptonic.values()) or names.ONLY_JETS
            assert events.true_decay[i] == decay
            seen.add(decay)
            for jet in np.flatnonzero(events.jet_source[i]):
                ((sign, place),) = [
                    (s, each.index(p))
                    for s, each in decays.items()
                    for p in each
                    if np.isclose(energy[p], events.jet_parton_energy[i, jet], rtol=1e-9)
                ]
                role = "light" if place else "b_lep" if is_leptonic[sign] else "b_had"
                if decay == names.TWO_LEPTONS:
                    role = "b_top" if sign > 0 else "b_antitop"
                assert names.ROLE_NAMES[events.jet_source[i, jet]] == role
            assert events.jet_source[i].any() == (not has_tau)
            if not has_tau:
                ratio = events.lepton_pt[i] * np.cosh(events.lepton_eta[i])
                assert 0.5 < ratio / events.lepton_parton_energy[i] < 1.2
            last = [max(p for p, c in enumerate(code) if c == 6 * s) for s in (1, -1)]
            phi = columns["Particle.Phi"][row].to_numpy()
            assert events.pair_pt[i] == pytest.approx(
                abs((pt * np.exp(1j * phi))[last].sum()), abs=0.01
            )
    assert seen == {names.ONE_LEPTON, names.TWO_LEPTONS, names.WITH_TAU}


def test_a_pruned_record_gives_what_the_full_one_does(tmp_path):
    """The full one has far more particles than an event may have jets."""
    many = {name: ak.concatenate([values] * 5) for name, values in delphes("full").items()}
    path = write_root(tmp_path / "full.root", {"Delphes": many})
    pruned = jaxme.read_events(CASES / "delphes_pruned.parquet", CONFIG)[0]
    assert_same(jaxme.read_events(path, CONFIG, max_events=len(pruned))[0], pruned)
    assert_same(jaxme.read_events(CASES / "delphes_full.parquet", CONFIG)[0], pruned)
    jaxme.write_events(pruned, tmp_path / "table.csv")
    assert_same(jaxme.read_events(tmp_path / "table.csv", CONFIG)[0], pruned)


def test_other_decays_are_counted_and_not_learned_from():
    events = jaxme.read_events(CASES / "delphes_pruned.parquet", CONFIG)[0]
    kept, (warning,) = of_topology(events, CONFIG)
    assert len(kept) == 20 and "5 of the 25" in warning
    assert "1 with two leptons, 4 with a tau" in warning
    with pytest.raises(jaxme.InputError, match="no selected event is a top pair with one lepton"):
        jaxme.fit_detector(events[events.true_decay == names.WITH_TAU], CONFIG)


def test_a_record_that_is_of_no_use_costs_no_event():
    columns = delphes("pruned")
    whole = jaxme.read_events(columns, CONFIG)[0]
    events, flow = jaxme.read_events(columns | {"Particle.PT": columns["Jet.PT"]}, CONFIG)
    assert len(events) == len(whole) and events.jet_role is None
    assert warned(flow, "Particle.PT", "no jet was matched")
    empty = {name: v[:, :0] if "Particle" in name else v for name, v in columns.items()}
    events = jaxme.read_events(empty, CONFIG)[0]
    assert not events.true_decay.any() and not events.jet_source.any()
    unmatched = jaxme.load_config(CONFIG, input={"match_truth": False})
    assert jaxme.read_events(columns, unmatched)[0].jet_role is None


def test_the_nearest_pairs_are_matched_first_and_a_role_needs_one_quark():
    def along_eta(pt, eta):
        return Objects(
            np.ones((1, len(pt)), bool), np.array([pt]), np.array([eta]), 0 * np.array([eta])
        )

    quarks = along_eta([50, 90, 40, 30], [0.0, 0.2, 2.0, 5.0])
    jets = along_eta([100, 60, 30, 25, 20], [0.05, -0.7, 2.6, 2.1, 6.5])
    match = match_jets(jets, quarks)
    assert match.quark.tolist() == [[1, 0, -1, 2, -1]]
    assert match.has_role.tolist() == [[False, False, False, True, False]]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nano_tt_v12.root", "NanoAODv5_sample.root"])
def test_nanoaod_has_its_peaks_in_the_right_places(shared, name):
    events = jaxme.read_events(shared / "public/root" / name, CONFIG)[0]
    for roles, count, mass in (([names.LIGHT], 2, 80.4), ([names.LIGHT, names.B_HAD], 3, 172.5)):
        chosen = np.isin(events.jet_role, roles)
        masses = mass_of(events, events.jet_parton_energy / np.cosh(events.jet_eta), chosen)
        masses = masses[chosen.sum(axis=1) == count]
        assert len(masses) > 25 and np.median(masses) == pytest.approx(mass, rel=0.04)
