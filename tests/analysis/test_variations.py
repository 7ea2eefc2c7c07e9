"""Changed objects and weights, before any density."""

import json
from dataclasses import replace

import awkward as ak
import numpy as np
import pytest
import uproot
from support import DATA, DEMO, cli
from toy_analysis import toy_columns, write

import jaxme
from jaxme.analysis import objects, pdf_sets, quick, reweighting
from jaxme.analysis.buckets import read_sample
from jaxme.analysis.integrals import content_keys
from jaxme.analysis.plan import Change, Resolution, Source, Systematic
from jaxme.analysis.pools import changed
from jaxme.detector.observables import reconstructed_masses
from jaxme.io.events.chunk import INCOMING
from jaxme.io.lhapdf import ErrorSet, read_error_set
from jaxme.processes.views import plane_of

#: The shipped events have jets below this cut.
CONFIG = jaxme.load_config("tevatron-v2", selection={"jet_pt": 22})


def read_pool(name, files, *arguments):
    return read_sample(name, [Source(tuple(files))], *arguments).pool(0, 1)


@pytest.fixture(scope="module")
def raw(folder):
    return read_pool("toy", [str(folder / "mc_172.5.parquet")], CONFIG).parts[0].raw


def vary(raw, direction=(1, 1), **changes):
    systematic = Systematic("x", **{key: (value,) for key, value in changes.items()})
    return objects.varied(raw, systematic, objects.Direction(*direction), CONFIG)


def balance(raw):
    seen = [np.nansum(plane_of(each.pt, each.phi), axis=1) for each in (raw.jets, raw.leptons)]
    return sum(seen) + plane_of(raw.met_pt, raw.met_phi)


def test_a_scale_takes_only_its_objects_and_the_missing_momentum_follows(raw):
    after = vary(raw, (-1, 1), jets=Change(scale=0.02, flavour="b", pt=(70, 90), eta=(0.5, 1.5)))
    pt, eta = raw.jets.pt, np.abs(raw.jets.eta)
    chosen = (raw.jet_flavour == 5) & (pt >= 70) & (pt < 90) & (eta >= 0.5) & (eta < 1.5)
    np.testing.assert_allclose(after.jets.pt / pt, np.where(chosen, 0.98, 1))
    np.testing.assert_allclose(after.jet_mass / raw.jet_mass, np.where(chosen, 0.98, 1))
    np.testing.assert_allclose(balance(after), balance(raw), atol=1e-9)
    for flavour in ("light", "not b", "untagged"):
        after = vary(raw, jets=Change(scale=0.02, flavour=flavour))
        np.testing.assert_allclose(after.jets.pt, pt * [1, 1, 1.02, 1.02])
    after = vary(raw, leptons=Change(scale=0.01, flavour="muon"))
    np.testing.assert_allclose(
        after.leptons.pt / raw.leptons.pt, 1 + 0.01 * (abs(raw.lepton_id) == 13)
    )
    np.testing.assert_allclose(balance(after), balance(raw), atol=1e-9)
    np.testing.assert_allclose(vary(raw, (-1, 1), met=Change(scale=0.1)).met_pt, 0.9 * raw.met_pt)


def test_a_smearing_has_its_width_and_keeps_the_mean(raw):
    both = [vary(raw, (1, sign), jets=Change(smear=0.1)).jets.pt / raw.jets.pt for sign in (1, -1)]
    assert np.mean(both) == pytest.approx(1, abs=2e-4) and np.std(both) == pytest.approx(
        0.1, rel=0.02
    )
    assert abs(np.corrcoef(both[0].T)[0, 1]) < 0.05
    noise = balance(vary(raw, met=Change(smear=4.0))) - balance(raw)
    np.testing.assert_allclose(np.cov(noise.T), 16 * np.eye(2), atol=1)


@pytest.mark.parametrize("terms", [None, (3.0, 1.2, 0.02)])
def test_a_resolution_widens_the_detectors_own_by_its_fraction(raw, terms):
    resolution = terms and Resolution(*terms)
    systematic = Systematic("x", jets=(Change(resolution=0.25),), jet_resolution=resolution)
    x = objects.jet_exponents(raw, systematic, objects.Direction(), CONFIG).smeared
    noise, stochastic, constant = terms or (0, 0.8, 0.05)
    energy = raw.jets.pt * np.cosh(raw.jets.eta)
    sigma = np.sqrt((noise / energy) ** 2 + stochastic**2 / energy + constant**2)
    assert np.hypot(1, (x / sigma).std()) == pytest.approx(1.25, abs=0.01)


def test_a_correctionlib_file_gives_the_size(raw, tmp_path):
    inputs = [{"name": name, "type": "real"} for name in ("JetEta", "JetPt")]
    formula = {
        "nodetype": "formula",
        "expression": "1+1/x",
        "parser": "TFormula",
        "variables": ["JetPt"],
    }
    binned = {"nodetype": "binning", "input": "JetEta", "edges": [-1.5, 0.0, 1.5], "flow": "error"}
    content = [{"key": "up", "value": binned | {"content": [1.03, formula]}}]
    correction = {
        "name": "total",
        "version": 1,
        "inputs": [*inputs, {"name": "systematic", "type": "string"}],
        "output": {"name": "factor", "type": "real"},
        "data": {"nodetype": "category", "input": "systematic", "content": content},
    }
    path = tmp_path / "jes.json"
    path.write_text(json.dumps({"schema_version": 2, "corrections": [correction]}))
    change = Change(
        1.0,
        file=str(path),
        correction="total",
        inputs={"systematic": "up"},
        subtract=1,
        eta=(0, 1.5),
    )
    expected = np.where(raw.jets.eta < 0, 0.03, 1 / raw.jets.pt) * (abs(raw.jets.eta) < 1.5)
    np.testing.assert_allclose(vary(raw, jets=change).jets.pt / raw.jets.pt, 1 + expected)
    for wrong, message in [
        ({"eta": ()}, "outside its bins"),
        ({"inputs": {}}, "needs systematic"),
        ({"inputs": {"systematic": "side"}}, "fails"),
        ({"correction": "other"}, "It has: total"),
        ({"subtract": 0}, "set subtract = 1"),
        ({"file": str(DEMO)}, "not a readable correctionlib file"),
    ]:
        with pytest.raises(jaxme.InputError, match=message):
            vary(raw, jets=replace(change, **wrong))


def test_only_migrants_get_new_references_and_the_steps_reach_the_varied_jets():
    pool = read_pool("demo", [str(DEMO.with_name("demo-v2.parquet"))], CONFIG)
    systematic = Systematic("x", jets=(Change(smear=0.06), Change(scale=0.02, flavour="tagged")))
    given = systematic, objects.Direction(), CONFIG
    steps = quick.steps(pool, CONFIG, lambda raw: objects.jet_exponents(raw, *given))
    direct = changed(pool, CONFIG, lambda raw: objects.varied(raw, *given)).events
    np.testing.assert_array_equal(steps.varied.events.jet_pt, direct.jet_pt)
    reached = steps.references.jet_pt * np.exp(sum(steps.exponents))
    np.testing.assert_allclose(np.sort(-reached), -direct.jet_pt)
    np.testing.assert_allclose(np.sort(-reached[:, :4]), -direct.jet_pt[:, :4])
    assert np.nanmin(steps.references.jet_pt) == pytest.approx(CONFIG.selection.jet_pt)
    new = ~np.isin(content_keys(steps.references), content_keys(pool.nominal.events))
    assert 0.02 < new.mean() < 0.2


def test_the_plain_reconstruction_finds_the_masses():
    masses = reconstructed_masses(jaxme.read_events(DEMO)[0][:300])
    assert np.median(masses.w) == pytest.approx(80, abs=5)
    assert np.median(masses.top) == pytest.approx(170, abs=12)
    assert np.mean(masses.lepton_b < 153) > 0.9


@pytest.mark.slow
def test_varied_weights_are_carried_through_select_and_weights(tmp_path):
    columns = toy_columns(5, 0)
    write(
        tmp_path / "in.parquet", {k.replace("weight_s", "Weight S"): v for k, v in columns.items()}
    )
    cli("select", "in.parquet", "-o", "out.csv", cwd=tmp_path)
    events, flow = jaxme.read_events(tmp_path / "out.csv")
    assert not flow.warnings
    jaxme.write_weights(events, tmp_path / "w.parquet")
    stored = jaxme.read_weights(tmp_path / "w.parquet").further
    np.testing.assert_array_equal(stored["weight_soft"], columns["weight_soft"][events.event])
    mixed = jaxme.read_events([tmp_path / "out.csv", DEMO])
    assert (
        mixed[0].varied_weights is None
        and "only some sources have weight_hard" in mixed[1].warnings[0]
    )


def test_nanoaod_weights_are_factors(tmp_path):
    flat = toy_columns(50, 0)
    jets = {
        key: np.column_stack([flat[f"jet{n}_{key}"] for n in range(1, 5)])
        for key in ("pt", "eta", "phi", "mass", "btag")
    }
    jets["btagDeepFlavB"] = jets.pop("btag") * 0.99
    muons = {key: flat[f"lepton_{key}"][:, None] for key in ("pt", "eta", "phi")}
    muons["charge"] = np.ones((50, 1), np.int32)
    factors = np.random.default_rng(0).uniform(0.5, 1.5, (50, 4))
    with uproot.recreate(tmp_path / "nano.root") as file:
        branches = {"Jet": jets, "Muon": muons, "Electron": {k: v[:, :0] for k, v in muons.items()}}
        tree = {
            f"{group}_{k}": ak.from_regular(v)
            for group, parts in branches.items()
            for k, v in parts.items()
        }
        tree |= {
            "event": flat["event"],
            "genWeight": np.full(50, 70.0),
            "PSWeight": ak.from_regular(factors),
        }
        file["Events"] = tree | {"MET_pt": flat["met_pt"], "MET_phi": flat["met_phi"]}
    config = jaxme.load_config("lhc", input={"tag_threshold": 0.5})
    selected = read_pool("x", [str(tmp_path / "nano.root")], config, ["PSWeight"]).nominal
    systematic = Systematic("x", weights=("PSWeight[3]", "PSWeight[1]"))
    down = reweighting.column_weights(systematic, -1, selected)
    np.testing.assert_allclose(down, 70 * (own := factors[selected.events.event, 1]) / own.mean())
    with pytest.raises(jaxme.InputError, match="factors = true"):
        reweighting.column_weights(replace(systematic, factors=False), 1, selected)


def test_delphes_gives_its_flavours_and_incoming_partons(tmp_path):
    flat = toy_columns(50, 0)
    names = {"PT": "pt", "Eta": "eta", "Phi": "phi"}
    tree = {
        f"Jet.{name}": np.column_stack([flat[f"jet{n}_{key}"] for n in range(1, 5)]).tolist()
        for name, key in (names | {"BTag": "btag", "Flavor": "flavour"}).items()
    }
    tree |= {f"Muon.{name}": flat[f"lepton_{key}"][:, None].tolist() for name, key in names.items()}
    incoming = {"X1": 0.1, "X2": 0.2, "ID1": 21, "ID2": -2, "ScalePDF": 200.0}
    tree |= {f"Event.{name}": [[value]] * 50 for name, value in incoming.items()}
    tree |= {
        "Muon.Charge": [[1]] * 50,
        "MissingET.MET": flat["met_pt"],
        "MissingET.Phi": flat["met_phi"],
    }
    write(tmp_path / "delphes.parquet", tree)
    selected = read_pool("x", [str(tmp_path / "delphes.parquet")], CONFIG, [INCOMING]).nominal
    assert (selected.extras[INCOMING] == list(incoming.values())).all()
    np.testing.assert_array_equal(selected.events.jet_flavour, 5 * selected.events.jet_btag)


def test_lhe_weights_and_incoming_partons(tmp_path):
    added = "<rwgt>\n<wgt id='up'> 2.5D+00 </wgt><wgt\n id=\"1002\">\n0.5\n</wgt></rwgt>"
    added += "<weights>1 2\n3</weights>"
    text = (DATA / "cases" / "lhe_sameline.lhe").read_text().replace("</event>", added + "</event>")
    (tmp_path / "in.lhe").write_text(text)
    files = [str(tmp_path / "in.lhe")]
    extras = read_pool("x", files, CONFIG, ["up", "1002", "weights", INCOMING]).nominal.extras
    assert [extras[name][0].tolist() for name in ("up", "1002", "weights")] == [
        [2.5],
        [0.5],
        [1, 2, 3],
    ]
    x1, x2, first, second, scale = extras[INCOMING].T
    assert (np.sqrt(x1 * x2) * 1960 > 340).all() and (x1 < 1).all() and (scale > 50).all()
    assert (first == -second).all() or (first == 21).any()
    with pytest.raises(
        jaxme.InputError, match="no weight 'down'. Its weights: 1, up, 1002, weights"
    ):
        read_pool("x", files, CONFIG, ["down"])


def write_set(folder, powers, info):
    """In member i, x f is x^(power_i) for the u quark, and x^(2 power_i) for its antiquark."""
    folder.mkdir()
    (folder / f"{folder.name}.info").write_text(f"NumMembers: {len(powers)}\n{info}\n")
    x, q = np.geomspace(1e-3, 1, 60), [10.0, 100.0, 300.0, 1000.0]
    for member, power in enumerate(powers):
        rows = [f"{a ** (2 * power) * b**power} {a**power} 1" for a in x for b in np.array(q) / 100]
        lines = ["Format: lhagrid1", "---", " ".join(map(str, x)), " ".join(map(str, q)), "-2 2 21"]
        (folder / f"{folder.name}_{member:04d}.dat").write_text("\n".join([*lines, *rows, "---\n"]))


@pytest.mark.release
def test_members_reweight_by_their_parton_densities(tmp_path, run, folder):
    write_set(tmp_path / "Toy", [0.0, 0.1, -0.05], "ErrorType: hessian")
    columns = toy_columns(6000, 1)
    x1 = columns["jet1_pt"] / 400
    x2 = 0.2 + columns["lepton_eta"] / 100
    partons = {"pdf_x1": x1, "pdf_x2": x2, "pdf_scale": 0 * x1 + 300}
    write(
        folder / "partons.parquet",
        columns | partons | {"pdf_id1": 0 * x1 + 2, "pdf_id2": 0 * x1 - 2},
    )
    selected = read_pool("x", [str(folder / "partons.parquet")], CONFIG, [INCOMING]).nominal
    systematic = Systematic("x", pdf=str(tmp_path / "Toy"))
    x1 = x1[selected.events.event]
    # An antiproton's anti-u is a proton's u.
    x2 = x2[selected.events.event]
    for preset, second in (("tevatron", x2), ("lhc", x2**2 * 3)):
        config = jaxme.load_config(preset)
        found = list(reweighting.member_weights(systematic, selected, config, None))
        ratios = np.array([(x1 * second) ** 0.1, (x1 * second) ** -0.05])
        np.testing.assert_allclose(found, ratios / ratios.mean(axis=1, keepdims=True), rtol=1e-4)
    signal = [{"files": "mc_168.parquet", "mt": 168}, {"files": "partons.parquet", "mt": 172.5}]
    entry = run(
        [{"name": "x", "pdf": systematic.pdf}], signal=signal, background=[], data="heavier.parquet"
    ).result.systematics[0]
    # The tilt moves the mean ln pT of one of the two b jets by the power times its variance.
    assert (entry.up, entry.down) == pytest.approx(
        np.array([0.1, -0.05]) * 0.13**2 / 2 * 172.5, rel=0.15
    )
    assert 0 < entry.up_error < 0.1 * entry.up


@pytest.mark.parametrize(
    ("recipe", "parameters", "sigmas", "expected"),
    [
        ("hessian", (), 2.0, (np.sqrt(9 + 4 + 0) / 2, -np.sqrt(16 + 0 + 25) / 2)),
        ("symmhessian", (), 1.0, (np.sqrt(56), -np.sqrt(56))),
        ("symmhessian", (2,), 1.0, (np.sqrt(34), -np.sqrt(34))),
        ("symmhessian", (4,), 1.0, (np.hypot(5, 3.5), -np.hypot(5, 3.5))),
        ("symmhessian", (2, 1), 1.0, (np.sqrt(39.25), -np.sqrt(39.25))),
        (
            "replicas",
            (),
            1.6,
            (np.sqrt(53 + 1 / 3) / np.sqrt(5), -np.sqrt(53 + 1 / 3) / np.sqrt(5)),
        ),
    ],
)
def test_each_recipe(recipe, parameters, sigmas, expected):
    members = ErrorSet("x", DATA, 7, recipe, parameters, sigmas)
    assert pdf_sets.pdf_errors(members, np.array([3.0, -4, 1, 2, -5, -1])) == pytest.approx(
        expected
    )


def test_a_published_set_states_its_recipe(shared):
    found = read_error_set(str(shared / "public" / "pdf" / "CT10nlo"))
    assert (found.size, found.recipe, round(found.sigmas, 3)) == (53, "hessian", 1.645)


@pytest.mark.parametrize(
    ("kind", "envelopes"), [("as+mc*mb", (2, 4)), ("$a+#b*c  # a remark", (1, 3))]
)
def test_further_parameters_of_a_set_have_their_members(tmp_path, kind, envelopes):
    (tmp_path / f"{tmp_path.name}.info").write_text(f"NumMembers: 21\nErrorType: replicas+{kind}\n")
    assert read_error_set(str(tmp_path)).envelopes == envelopes


def test_cmss_resolution_and_its_scale_factors(shared):
    """Against correctionlib itself: the variance that is added is sigma^2 (up^2 - nominal^2)."""
    import correctionlib

    file = str(shared / "public" / "corrections" / "UL18_jet_jerc.json.gz")
    names = [f"Summer19UL18_JRV2_MC_{kind}_AK4PFchs" for kind in ("PtResolution", "ScaleFactor")]
    rho = "fixedGridRhoFastjetAll"
    config = jaxme.load_config(DATA / "analysis" / "config.toml")
    raw = read_pool("x", [str(DATA / "analysis" / "mc_172p5.root")], config, [rho]).parts[0].raw
    sides = {"inputs": {"systematic": "up"}, "relative_to": {"systematic": "nom"}}
    systematic = Systematic(
        "x",
        jets=(Change(resolution=1, file=file, correction=names[1], **sides),),
        jet_resolution=Resolution(file=file, correction=names[0], inputs={"Rho": rho}),
    )
    x = objects.jet_exponents(raw, systematic, objects.Direction(), config)
    sigma, factor = map(correctionlib.CorrectionSet.from_file(file).__getitem__, names)
    eta, pt = raw.jets.eta[:, 0], raw.jets.pt[:, 0]
    widths = sigma.evaluate(eta, pt, raw.extras[rho][:, 0])
    added = widths**2 * (factor.evaluate(eta, "up") ** 2 - factor.evaluate(eta, "nom") ** 2)
    np.testing.assert_allclose(-2 * x.shifted[:, 0], added)


@pytest.mark.parametrize(
    ("varied_fn", "factors", "message"),
    [
        (lambda own, tilt: own * tilt, None, None),
        (lambda own, tilt: tilt, True, None),
        (lambda own, tilt: tilt, None, "does not follow it from event to event"),
        (lambda own, tilt: np.append(-99, (own * tilt)[1:]), None, "has -99 for v, which is a"),
        (lambda own, tilt: np.append(900, (own * tilt)[1:]), False, "effective size of"),
        (lambda own, tilt: np.where(own > 1, np.nan, own), None, "v is empty in"),
    ],
)
def test_factors_and_weights_are_told_apart(tmp_path, varied_fn, factors, message):
    columns = toy_columns(600, 0)
    own, tilt = np.random.default_rng(0).uniform(0.3, 1.7, 600), columns["weight_hard"]
    write(tmp_path / "x.parquet", columns | {"weight": own, "v": varied_fn(own, tilt)})
    source = Source((str(tmp_path / "x.parquet"),), cross_section=3.0)
    selected = read_sample("x", [source], CONFIG, ["v"]).selected(0, 1)
    systematic = Systematic("x", weights=("v",), factors=factors)
    if message:
        with pytest.raises(jaxme.InputError, match=message):
            reweighting.column_weights(systematic, 1, selected)
    else:
        found = reweighting.column_weights(systematic, 1, selected)
        expected = (own * tilt)[selected.events.event]
        np.testing.assert_allclose(found, expected * selected.events.weight.sum() / expected.sum())


def test_a_change_of_jet_masses_leaves_all_else_alone(raw):
    after = vary(raw, (-1, 1), jets=Change(mass_scale=0.03, flavour="b"))
    np.testing.assert_allclose(after.jet_mass / raw.jet_mass, np.where(raw.jet_flavour, 0.97, 1))
    np.testing.assert_array_equal(after.jets.pt, raw.jets.pt)
    np.testing.assert_allclose(after.met_pt, raw.met_pt)

    smeared = vary(raw, jets=Change(mass_smear=0.1)).jet_mass / raw.jet_mass
    assert (smeared.mean(), np.log(smeared).std()) == pytest.approx((1, 0.1), abs=0.002)
    momenta = vary(raw, jets=Change(smear=0.1)).jets.pt / raw.jets.pt
    assert abs(np.corrcoef(smeared.ravel(), momenta.ravel())[0, 1]) < 0.03

    wider = np.log(vary(raw, jets=Change(mass_resolution=0.2)).jet_mass / raw.jet_mass)
    own = np.hypot(0.8 / np.sqrt(raw.jets.pt * np.cosh(raw.jets.eta)), 0.05)
    assert (wider / own).std() == pytest.approx(np.sqrt(1.2**2 - 1), rel=0.02)
