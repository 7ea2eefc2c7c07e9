"""Events with two leptons, through the selection and each kind of source."""

from pathlib import Path

import awkward as ak
import numpy as np
import pandas as pd
import pytest
import uproot

import jaxme
from jaxme.detector.events import lepton_columns

PRESET = "tevatron-dilepton"
REFERENCE = Path(__file__).parents[2] / "data" / "dilepton_events.csv"
#: (PDG code, pT, eta, phi), with the softer lepton first, and (pT, eta, phi, tag)
LEPTONS = [(-11, 35.0, -0.4, 2.0), (13, 62.0, 0.7, -0.9)]
JETS = [(44.0, 1.3, 0.6, 0), (81.0, -0.2, -2.6, 1)]


def table(*events):
    """Each event is (leptons, jets)."""
    rows = []
    for leptons, jets in events:
        row = {"met_pt": 48.0, "met_phi": 0.3}
        for n, lepton in enumerate(leptons, 1):
            row |= dict(
                zip((f"lepton{n}_{p}" for p in ("id", "pt", "eta", "phi")), lepton, strict=True)
            )
        for n, jet in enumerate(jets, 1):
            row |= dict(
                zip((f"jet{n}_{p}" for p in ("pt", "eta", "phi", "btag")), jet, strict=True)
            )
        rows.append(row)
    return pd.DataFrame(rows)


def at_mass(mass, codes):
    """Back to back."""
    return [(codes[0], mass / 2, 0.0, 2.0), (codes[1], mass / 2, 0.0, 2.0 - np.pi)]


def check(source):
    events, flow = jaxme.read_events(source, PRESET)
    assert (len(events), events.channel[0]) == (1, 1)
    for place, part in enumerate(("id", "pt", "eta", "phi")):
        expected = [LEPTONS[1][place], LEPTONS[0][place]]
        np.testing.assert_allclose(lepton_columns(events, part)[0], expected, 1e-5)
    np.testing.assert_allclose(events.jet_pt, [[81, 44]], 1e-5)
    assert events.jet_btag.tolist() == [[True, False]]
    return events, flow


@pytest.mark.parametrize(
    ("leptons", "cut"),
    [
        (LEPTONS[:1], "two leptons"),
        ([*LEPTONS, (11, 25.0, 0.1, 3.0)], "two leptons"),
        ([(-11, 35.0, 1.2, 2.0), LEPTONS[1]], "two leptons"),
        ([(11, 35.0, -0.4, 2.0), LEPTONS[1]], "opposite charges"),
        ([(-11, 25.0, 0.7, -0.5), LEPTONS[1]], "mass of the leptons"),
        (at_mass(100, (11, -11)), "from the Z"),
        (at_mass(82, (-13, 13)), "from the Z"),
        ([(-11, 35.0, 1.0, 0.7), LEPTONS[1]], "Delta R"),
        ([(-11, 90.0, 0.7, -0.5), LEPTONS[1]], "Delta R"),
    ],
)
def test_each_cut(leptons, cut):
    passing = LEPTONS, at_mass(91, (11, -13)), at_mass(102, (11, -11)), at_mass(80, (13, -13))
    events, flow = jaxme.read_events(table(*((each, JETS) for each in (*passing, leptons))), PRESET)
    assert events.channel.tolist() == [1, 1, 0, 2]
    assert cut in next(name for name, count in flow.remaining.items() if count == 4)


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_table_is_written_as_it_is_read(tmp_path, ending):
    truth = {"lepton1_parton_energy": 40.0, "lepton2_parton_energy": 75.0, "jet1_role": "b_top"}
    events, flow = check(
        table((LEPTONS, JETS)).assign(**truth, jet3_pt=0, jet3_eta=0, jet3_phi=0, jet3_btag=0)
    )
    assert lepton_columns(events, "parton_energy").tolist() == [[75, 40]]
    assert not any("impossible" in text for text in flow.warnings)
    jaxme.write_events(events, path := tmp_path / f"events.{ending}")
    again, flow = check(path)
    assert (again.lepton2_parton_energy[0], again.jet_role.tolist(), flow.warnings) == (
        40,
        [[0, 4]],
        [],
    )
    check(again)


def test_nanoaod(tmp_path):
    def collection(rows, names):
        return ak.zip({name: [[row[i] for row in rows]] for i, name in enumerate(names)})

    electron, muon = ([(-np.sign(code), *rest)] for code, *rest in LEPTONS)
    # The jets of such a file include the leptons.
    jets = [(*jet[:3], 0.99 * jet[3]) for jet in JETS] + [(*each[1:], 0.0) for each in LEPTONS]
    with uproot.recreate(tmp_path / "nano.root") as file:
        data = {
            "Electron": collection(electron, ("charge", "pt", "eta", "phi")),
            "Muon": collection(muon, ("charge", "pt", "eta", "phi")),
            "Jet": collection(jets, ("pt", "eta", "phi", "btagDeepFlavB")),
            "MET_pt": np.array([48.0]),
            "MET_phi": np.array([0.3]),
        }
        file.mktree("Events", data)
    assert check(tmp_path / "nano.root")[1].lepton_jets == 2


def test_lhco(tmp_path):
    lines = ["0 1 0"]
    for code, pt, eta, phi in LEPTONS:
        lines.append(f"1 {1 if abs(code) == 11 else 2} {eta} {phi} {pt} 0 {-np.sign(code)} 0 0 0 0")
    lines += [f"1 4 {eta} {phi} {pt} 5 3 {tag} 1 0 0" for pt, eta, phi, tag in JETS]
    (tmp_path / "events.lhco").write_text("\n".join([*lines, "1 6 0 0.3 48 0 0 0 0 0 0\n"]))
    check(tmp_path / "events.lhco")


def test_lhe(tmp_path):
    particles = [
        *LEPTONS,
        (21, *JETS[0][:3]),
        (5, *JETS[1][:3]),
        (12, 30, 1, 0.3),
        (-14, 18, -1, 0.3),
    ]
    lines = [
        f"{code} 1 0 0 0 0 {pt * np.cos(phi)} {pt * np.sin(phi)} {pt * np.sinh(eta)} "
        f"{pt * np.cosh(eta)} 0 0 9"
        for code, pt, eta, phi in particles
    ]
    init = ["<init>", "2212 -2212 980 980 0 0 0 0 3 1", "1 0 1 1", "</init>"]
    event = ["<event>", "6 1 1 91 0.01 0.1", *lines, "</event>"]
    text = "\n".join(['<LesHouchesEvents version="1.0">', *init, *event, "</LesHouchesEvents>\n"])
    (tmp_path / "events.lhe").write_text(text)
    assert check(tmp_path / "events.lhe")[0].met_pt == pytest.approx(48)


def test_the_other_topology_is_named():
    with pytest.raises(jaxme.InputError, match="ends in -dilepton"):
        jaxme.read_events(REFERENCE, "tevatron")
    with pytest.raises(jaxme.InputError, match="the configuration is for two"):
        jaxme.read_events(Path(jaxme.__file__).parent / "data" / "demo.parquet", PRESET)
