import gzip
import re
import sys
import tomllib
from pathlib import Path

import awkward as ak
import numpy as np
import pytest
from event_examples import assert_same, columns, configured, jagged, warned, write_root

from jaxme.errors import InputError
from jaxme.io.events import read_events
from jaxme.settings import Config
from jaxme.settings.input import Columns, Require

TABLE = columns()
CLEAN = read_events(TABLE, Config())[0]
CHARGE, IS_MUON = -np.sign(TABLE["lepton_id"]), abs(TABLE["lepton_id"]) == 13


def lhe_text(beams="2212 -2212", turn=1):
    def particle(code, pt, eta, phi, mass, status=1):
        momentum = [pt * np.cos(phi), turn * pt * np.sin(phi), turn * pt * np.sinh(eta)]
        numbers = [*momentum, np.hypot(pt * np.cosh(eta), mass), mass]
        return f" {code} {status} 1 2 0 0 " + " ".join(f"{x:.12E}" for x in numbers) + " 0. 9."

    lines = ['<LesHouchesEvents version="1.0">', "<header>", "pt < 3 & not XML", "</header>"]
    lines += ["<init>", f"{beams} 9.8E+02 9.8E+02 0 0 7 7 3 1", "1 1 1 1", "</init>"]
    for row in range(6):
        value = {name: column[row] for name, column in TABLE.items()}
        lines += ["<event>", "7 1 1.0E+00 172.5 0.007 0.1", particle(6, 50, 1, 1, 172, status=2)]
        lines.append(particle(*(value[f"lepton_{p}"] for p in ("id", "pt", "eta", "phi")), 0))
        lines.append(particle(-12, value["met_pt"], 0.3, value["met_phi"], 0))
        for n, code in enumerate((-5, 2, 21, 4), 1):
            lines.append(
                particle(code, *(value[f"jet{n}_{p}"] for p in ("pt", "eta", "phi", "mass")))
            )
        lines += ["#pdf 1 2", "<rwgt>", "<wgt id='1'> 2.0 </wgt>", "</rwgt>", "</event>"]
    return "\n".join([*lines, "</LesHouchesEvents>\n"])


def lhco_text():
    lines = ["# 1 = lpp1", "# -1 = lpp2", "# 980 = ebeam1", "# 980 = ebeam2", "  # typ eta phi"]
    for row in range(6):
        v = {name: column[row] for name, column in TABLE.items()}
        lepton = (v["lepton_eta"], v["lepton_phi"], v["lepton_pt"], 0)
        objects = [(1 + IS_MUON[row], *lepton, CHARGE[row], 3), (4, *lepton, 1, 0)]
        for n in range(1, 5):
            jet = (v[f"jet{n}_{part}"] for part in ("eta", "phi", "pt", "mass"))
            objects.append((4, *jet, 5, 2 * v[f"jet{n}_btag"]))
        objects += [(3, 0, 3, 50, 1, 1, 0), (6, 0, v["met_phi"], v["met_pt"], 0, 0, 0)]
        lines.append(f"0 {v['event']} 3587")
        for index, (kind, *values) in enumerate(objects, 1):
            lines.append(f"{index} {kind} " + " ".join(f"{x:.8E}" for x in values) + " 0 0 0")
    return "\n".join(lines) + "\n"


LHE, LHCO = lhe_text(), lhco_text()


def read(folder, text, config=None, packed=False):
    path = folder / "events.dat"
    path.write_bytes(gzip.compress(text.encode()) if packed else text.encode())
    return read_events(path, config or Config())[0]


@pytest.mark.parametrize("awkward_form", [False, True])
@pytest.mark.parametrize("text", [LHE, LHCO], ids=["lhe", "lhco"])
def test_text_formats(tmp_path, text, awkward_form):
    if awkward_form:
        text = "\ufeff" + re.sub(r"E(?=[-+])", "D", text).replace("\n", "\r\n")
    assert_same(read(tmp_path, text, packed=awkward_form), CLEAN, 1e-10, skip=["event"])


def in_one_line(text):
    return re.sub(r"#pdf.*", "", text).replace("\n", " ")


FIRST_EVENT = LHE[LHE.index("<event>") : LHE.index("</event>") + 8]
AS_XML = {
    "one line": in_one_line(LHE),
    "a word a line": in_one_line(LHE).replace(" ", "\n"),
    "data beside tags": LHE.replace("<event>\n", "<event>").replace("\n</", "</"),
    "attributes over lines": LHE.replace("<event>", "<event\n a='x > 1'\n b=\"</\"\n>").replace(
        '"</"', '"/"'
    ),
    "commented event": LHE.replace("<event>", f"<!-- old\n{FIRST_EVENT} -->\n<event>", 1),
    "comment among the numbers": LHE.replace(" 1 2 0 0 ", " 1 2 <!-- </event> --> 0 0 "),
    "long comment first": "<?xml version='1.0'?>\n<!--" + "licence\n" * 200 + "-->" + LHE,
    "event in the header": LHE.replace("pt < 3", f"it's a<b\n{FIRST_EVENT}\n"),
    "markup in CDATA": LHE.replace("pt < 3", "<![CDATA[ </header>\n<event> <!-- ]]>"),
    "data in CDATA": LHE.replace("<event>", "<event><![CDATA[").replace("#pdf", "]]>#pdf"),
    "empty element": LHE.replace("<event>", "<event><scales a='1'/>"),
    "closed after a remark": re.sub(r"(?s)#pdf 1 2.*?</event>", "#pdf 1 2 </event>", LHE),
}


@pytest.mark.parametrize("form", AS_XML)
def test_lhe_is_read_as_xml(tmp_path, form):
    assert_same(read(tmp_path, AS_XML[form]), CLEAN, 1e-10, skip=["event"])


def test_event_groups_and_heavy_leptons_draw_a_warning(tmp_path):
    grouped = LHE.replace("<event>", "<eventgroup nreal='1' ncounter='5'><event>", 1)
    texts = {
        "<eventgroup>": grouped.replace("</LesH", "</eventgroup></LesH"),
        "mass of a jet": LHE.replace(" 0.000000000000E+00 0. 9.", " 9.2 0. 9."),
        "": LHE,
    }
    for words, text in texts.items():
        (tmp_path / "e.lhe").write_text(text)
        events, flow = read_events(tmp_path / "e.lhe", Config())
        assert len(events) == 6
        assert warned(flow, words) if words else not flow.warnings


def test_an_antiproton_along_z_is_turned_around(tmp_path):
    assert_same(read(tmp_path, lhe_text("-2212 2212", turn=-1)), CLEAN, 1e-10, skip=["event"])


REFUSED = {
    "truncated: it ends": LHE[: len(LHE) // 2],
    "without </LesHouchesEvents>": LHE.replace("</LesHouchesEvents>", ""),
    "line 9 opens what no --> closes": LHE.replace("<event>", "<!--<event>", 1),
    "without </header>": LHE.replace("</header>", ""),
    "unexpected <event>": LHE.replace("</event>", "", 1),
    "line 11, column SPINUP": LHE.replace(" 9.\n", " x\n", 1),
    "line 10, column NUP: 8": LHE.replace("\n7 1", "\n8 1"),
    "line 10, column NUP: 6": LHE.replace("\n7 1", "\n6 1"),
    "limit of 10000": LHE.replace("\n7 1", "\n99999999 1"),
    'collider.beams = "pp"': lhe_text("2212 2212"),
    r"e\+e- beams": lhe_text("-11 11"),
    "undecayed top": LHE.replace(" 6 2 ", " 6 1 ").replace(" 21 1 ", " 21 2 "),
    "collider.energy = 14000": LHCO.replace("# 980", "# 7000"),
    "without its missing momentum": "\n".join(LHCO.splitlines()[:-1]),
    "line 7, column typ": LHCO.replace("\n1 1 ", "\n1 5 "),
    "column btag is missing": LHCO[:-22],
}


@pytest.mark.parametrize("message", REFUSED)
def test_faults_are_named(tmp_path, message):
    with pytest.raises(InputError, match=f"events.dat.*{message}"):
        read(tmp_path, REFUSED[message])


def test_other_beams_can_be_allowed(tmp_path):
    assert len(read(tmp_path, lhe_text("2212 2212"), configured(input={"check_beams": False}))) == 6


def lists(values, kept=None):
    values = np.asarray(values, float).reshape(6, -1)
    counts = np.full(6, values.shape[1]) if kept is None else kept.astype(int)
    return ak.unflatten((values if kept is None else values[kept]).ravel(), counts)


def jets(part):
    """The jets, after a first one that is really the lepton."""
    first = TABLE.get(f"lepton_{part}", np.zeros(6)) + 0.05 * (part == "eta")
    return np.column_stack([first, jagged(TABLE, part)])


def two_collections(separator, names, tag):
    tree = {f"Jet{separator}{name}": lists(jets(part)) for part, name in names.items()} | tag
    values = {part: TABLE[f"lepton_{part}"] for part in ("pt", "eta", "phi")}
    charge = "Charge" if separator == "." else "charge"
    for group, kept in (("Electron", ~IS_MUON), ("Muon", IS_MUON)):
        tree |= {f"{group}{separator}{names[p]}": lists(v, kept) for p, v in values.items()}
        tree[f"{group}{separator}{charge}"] = lists(CHARGE, kept)
    return tree


def tree_of(layout):
    met, phi, ids, tags = TABLE["met_pt"], TABLE["met_phi"], TABLE["event"], jets("btag")
    if layout == "nanoaod":
        names = {part: part for part in ("pt", "eta", "phi", "mass")}
        tree = two_collections("_", names, {"Jet_btagDeepB": lists(0.3 + 0.2 * tags)})
        return tree | {"MET_pt": met, "MET_phi": phi, "event": ids.astype(np.uint64)}
    if layout == "delphes":
        names = {"pt": "PT", "eta": "Eta", "phi": "Phi", "mass": "Mass"}
        tree = two_collections(".", names, {"Jet.BTag": lists(2 + tags)})
        tree |= {"MissingET.MET": lists(met), "MissingET.Phi": lists(phi)}
        return tree | {"Event.Number": ak.unflatten(ids, np.ones(6, int))}
    tree = {"met_et": 1000 * met, "met_phi": phi, "eventNumber": ids, "mcWeight": np.zeros(6)}
    for part, unit in (("pt", 1000), ("eta", 1), ("phi", 1)):
        tree[f"jet_{part}"] = lists(unit * jets(part))
        tree[f"lep_{part}"] = lists(unit * TABLE[f"lepton_{part}"])
    tree["jet_E"] = lists(1000 * np.hypot(jets("pt") * np.cosh(jets("eta")), jets("mass")))
    tree |= {"lep_type": lists(11 + 2 * IS_MUON), "lep_charge": lists(CHARGE)}
    return tree | {"jet_MV1": lists(0.7 + 0.1 * tags)}


@pytest.mark.parametrize(
    ("layout", "rntuple"),
    [("nanoaod", False), ("nanoaod", True), ("delphes", False), ("atlas", False)],
)
def test_root_layouts(tmp_path, layout, rntuple):
    path = write_root(tmp_path / "file", {"tree": tree_of(layout)}, rntuple)
    events, flow = read_events(path, Config())
    assert_same(events, CLEAN, 1e-10)
    assert flow.lepton_jets == 6


def test_a_mapped_tree_among_several(tmp_path):
    tree = {f"my_{name}": values for name, values in tree_of("atlas").items()}
    path = write_root(tmp_path / "file", {"truth": {"x": np.zeros(1)}, "dir/reco": tree})
    with pytest.raises(InputError, match="input.tree.*dir/reco"):
        read_events(path, Config())
    names = {
        f"{a}_{p}": f"{b}_{p}"
        for a, b in (("jet", "jet"), ("lepton", "lep"))
        for p in ("pt", "eta", "phi")
    }
    names |= {"lepton_id": "lep_type", "lepton_charge": "lep_charge", "event": "eventNumber"}
    names |= {
        "jet_energy": "jet_E",
        "jet_btag": "jet_MV1",
        "met_pt": "met_et",
        "met_phi": "met_phi",
    }
    mapping = Columns(**{key: f"my_{name}" for key, name in names.items()})
    keys = {"tree": "dir/reco", "columns": mapping, "energy_unit": "MeV", "tag_threshold": 0.75}
    assert_same(read_events(path, configured(input=keys))[0], CLEAN, 1e-10)


def test_a_second_lepton_vetoes_unless_it_is_not_good():
    tree = tree_of("nanoaod")
    for part, value in (("pt", 30.0), ("eta", 0.0), ("phi", 2.0), ("charge", 1.0)):
        tree[f"Muon_{part}"] = ak.concatenate(
            [tree[f"Muon_{part}"], lists(np.full(6, value))], axis=1
        )
    tree["Muon_isMine"] = tree["Muon_pt"] != 30
    with pytest.raises(InputError, match="none is left after 'one lepton"):
        read_events(tree, Config())
    config = configured(input={"columns": Columns(muon_good="Muon_isMine")})
    assert_same(read_events(tree, config)[0], CLEAN)


def test_a_truncated_root_file_and_a_missing_extra_are_named(tmp_path, monkeypatch):
    path = write_root(tmp_path / "cut.root", {"tree": tree_of("atlas")})
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut.root is a truncated"):
        read_events(path, Config())
    monkeypatch.setitem(sys.modules, "uproot", None)
    with pytest.raises(InputError, match=r"jaxme\[root\]"):
        read_events(path, Config())


LOOSE = {"electron_eta": 6, "muon_eta": 6, "leading_jet_pt": 0, "delta_r": 0, "met": 0}


@pytest.mark.parametrize(
    ("name", "at_least_four", "exactly_four"),
    [
        ("root/NanoAODv5_sample.root", 276, 80),
        ("root/nano_tt_v12.root", 80, 25),
        ("root/cmsopendata2015_*.root", 3, 1),
        ("root/top-ljets-input.root", 164, 129),
        ("root/delphes_ttH.root", 3, 0),
        ("root/data.el_selected.root", 1112, 492),
        ("root/zprime500.el_selected.root", 458, 210),
        ("lhco/mw_ttprod.lhco.gz", 9, 7),
        ("lhe/pylhe-testfile-pythia-6.413-ttbar.lhe", 19, 19),
    ],
)
def test_public_files(shared, name, at_least_four, exactly_four):
    config = configured(
        selection=LOOSE | {"min_tags": 0, "max_jets": 32},
        collider={"energy": 14000.0},
        input={"check_beams": False, "require": Require(defaults=False)},
    )
    events, flow = read_events(shared / "public" / name, config)
    assert (len(events), flow.invalid) == (at_least_four, [])
    assert (np.isfinite(events.jet_pt).sum(axis=1) == 4).sum() == exactly_four


@pytest.mark.parametrize(("name", "why"), [("mg5_*", "undecayed top"), ("*eeWW*", r"e\+e- beams")])
def test_public_files_that_cannot_pass(shared, name, why):
    with pytest.raises(InputError, match=why):
        read_events(shared / "public" / "lhe" / name, Config())


def test_the_atlas_configuration_repeats_the_files_own_cuts(shared):
    path = Path(__file__).parents[3] / "experiments" / "atlas_open_data.toml"
    keys = tomllib.loads(path.read_text())
    keys["input"]["require"] = Require(**keys["input"]["require"])
    config = configured(**{name: keys[name] for name in ("collider", "selection", "input")})
    events, flow = read_events(shared / "public/root/data.el_selected.root", config)
    assert list(flow.remaining.values()) == [1112] * 4 + [492] * 6
    assert (events.weight == 1).all()


def test_the_manuals_mapping(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "inputs.md").read_text(encoding="utf-8")
    keys = tomllib.loads(page.split("```toml")[-1].split("```")[0])["input"]
    atlas = tree_of("atlas")
    tree = {name: atlas[name] for name in ("jet_pt", "jet_eta", "jet_phi", "met_phi")}
    tree |= {f"el_{part}": atlas[f"lep_{part}"] for part in ("pt", "eta", "phi", "charge")}
    tree |= {"el_isTight": lists(~IS_MUON), "met_met": atlas["met_et"], "jet_e": atlas["jet_E"]}
    tree |= {"jet_DL1r": lists(jets("btag") * 3 - 1), "event": TABLE["event"]}
    config = configured(input=keys | {"columns": Columns(**keys["columns"])})
    events, _ = read_events(write_root(tmp_path / "file", {"reco": tree}), config)
    assert_same(events, CLEAN[~IS_MUON], 1e-10)
