"""Scale factors, the tag efficiency, and a sample's own input."""

import json

import correctionlib
import numpy as np
import pytest
from toy_analysis import toy_columns, write, write_analysis

import jaxme
from jaxme.analysis import pools
from jaxme.analysis.buckets import read_sample
from jaxme.analysis.file import read_plan
from jaxme.analysis.mistakes import Mistakes
from jaxme.analysis.plan import ScaleFactor, Source
from jaxme.analysis.samples import read_samples
from jaxme.detector.observables import tag_count

SLOPE = {"name": "slope", "of": "muons", "file": "slope.json", "correction": "slope"}
SLOPE |= {"inputs": {"size": 0.002}}


@pytest.fixture(scope="module", autouse=True)
def correction(folder):
    """1 + size pT."""
    inputs = [{"name": name, "type": "real"} for name in ("pt", "size")]
    formula = {"nodetype": "formula", "expression": "1+x*y", "parser": "TFormula"}
    entry = {
        "name": "slope",
        "version": 1,
        "inputs": inputs,
        "output": {"name": "f", "type": "real"},
    }
    entry["data"] = formula | {"variables": ["pt", "size"]}
    (folder / "slope.json").write_text(json.dumps({"schema_version": 2, "corrections": [entry]}))


def read(folder, *arguments, **changes):
    mistakes = Mistakes(path := write_analysis(folder, *arguments, **changes))
    plan = read_plan(path, mistakes)
    return plan, read_samples(plan, mistakes)


def test_factors_weight_the_selected_objects_of_the_simulation_alone(folder):
    factors = [
        SLOPE,
        {"name": "hard", "of": "jets", "factor": 1.1, "flavour": "b", "pt": [80, float("inf")]},
        {"name": "whole", "of": "event", "column": "weight_more", "samples": "W"},
        {"name": "idle", "of": "electrons", "factor": 2, "eta": [3, 4]},
    ]
    varied = {"name": "v", "scale_factor": "slope", "up": {"size": 0.003}, "down": {"size": 0}}
    plan, samples = read(folder, [varied], scale_factors=factors)

    def expected(events, size):
        muon = np.where(events.channel == 1, 1 + size * events.lepton_pt, 1)
        return muon * 1.1 ** ((events.jet_flavour == 5) & (events.jet_pt > 80)).sum(axis=1)

    assert (samples.data.roster.weight == 1).all()
    for pool in (sample.pool(0, 1) for sample in samples.simulated()):
        whole = 1.3 if pool.name == "W" else 1
        for selected in (pool.nominal, pools.rescaled(pool, plan.config, 1.05, 1)):
            assert selected.events.weight == pytest.approx(whole * expected(selected.events, 0.002))
        for sign, size in ((1, 0.003), (-1, 0)):
            found = pools.with_other_factors(pool, plan.config, plan.systematics[0], sign)
            assert found == pytest.approx(whole * expected(pool.nominal.events, size))
    assert [text for text in samples.warnings if "changes no" in text] == [
        "the scale factor 'idle' changes no selected event: check its ranges"
    ]


def test_a_factor_on_tags_gives_the_tags_of_another_efficiency(tmp_path):
    """Two b jets at 60% and two light ones at 10% become 66% and 12%, under a cut of one tag."""
    rng, count = np.random.default_rng(0), 20_000
    table = toy_columns(count, 1)
    for jet, rate in enumerate((0.6, 0.6, 0.1, 0.1), 1):
        table[f"jet{jet}_btag"] = (rng.random(count) < rate).astype(int)
    write(tmp_path / "tags.parquet", table)
    factors = [ScaleFactor("b", "tags", factor=1.1, flavour="b")]
    factors += [ScaleFactor("light", "tags", factor=1.2, flavour="light")]
    sources, config = [Source((str(tmp_path / "tags.parquet"),))], jaxme.load_config()
    sample = read_sample("x", sources, config, (), factors)
    events, before_tags = sample.selected(0, 1).events, list(sample.flow.remaining.values())[-2]
    chances = np.polynomial.Polynomial.fromroots([1 - 1 / e for e in (0.66, 0.66, 0.12, 0.12)]).coef
    found = np.bincount(tag_count(events).astype(int), events.weight)
    errors = np.sqrt(np.bincount(tag_count(events).astype(int), events.weight**2))
    expected = before_tags * chances / chances.sum()
    assert (np.abs(found[1:3] - expected[1:3]) < 3 * errors[1:3]).all()
    assert abs((tag_count(events) == 2).sum() - expected[2]) > 10 * errors[2]
    with pytest.raises(jaxme.InputError, match="above 1"):
        read_sample("x", sources, config, (), [ScaleFactor("b", "tags", factor=2)])


@pytest.mark.slow
def test_a_varied_factor_shifts_the_mass_as_the_same_weights_do(run, folder):
    table = toy_columns(6000, 1)
    table["weight_own"] = (1 + 0.004 * table["jet1_pt"]) * (1 + 0.004 * table["jet2_pt"])
    write(folder / "own.parquet", table)
    signal = [{"files": "mc_168.parquet", "mt": 168}, {"files": "own.parquet", "mt": 172.5}]
    factor = SLOPE | {"of": "jets", "flavour": "b", "inputs": {"size": 0}}
    variations = [
        {"name": "factor", "scale_factor": "slope", "up": {"size": 0.004}},
        {"name": "weights", "weights": "weight_own"},
        {"name": "tags", "tag_efficiency": {"scale": 0.05, "flavour": "b", "pt": [80, 1000]}},
    ]
    result = run(
        variations, signal=signal, background=[], data="heavier.parquet", scale_factors=[factor]
    ).result
    by_factor, by_weights, by_tags = result.systematics[:3]
    assert by_weights.up > 0.3 and by_factor.up == pytest.approx(by_weights.up, rel=1e-3)
    assert by_tags.up > 0.2 and by_tags.down < -0.2 and by_tags.category == "Detector"
    assert "slope.json" in result.details["provenance"]["sha256"]


@pytest.mark.slow
def test_the_factors_of_cms_are_those_of_correctionlib(shared):
    import uproot

    def entry(name, of, file, inputs, **more):
        path = str(shared / "public" / "corrections" / f"UL18_{file}.json.gz")
        own = correctionlib.CorrectionSet.from_file(path)[name]
        return ScaleFactor(name, of, file=path, correction=name, inputs=inputs, **more), own

    medium = {"systematic": "central", "working_point": "M"}
    entries, (muon, pileup, heavy, light) = zip(
        entry(
            "NUM_TightID_DEN_TrackerMuons", "muons", "muon_Z", {"year": "2018_UL", "ValType": "sf"}
        ),
        entry(
            "Collisions18_UltraLegacy_goldenJSON",
            *(
                "event",
                "puWeights",
                {"NumTrueInteractions": "Pileup_nTrueInt", "weights": "nominal"},
            ),
        ),
        entry("deepJet_comb", "tags", "btagging", medium, flavour="b or c"),
        entry("deepJet_incl", "tags", "btagging", medium, flavour="light"),
        strict=True,
    )
    path = shared / "public" / "root" / "nano_tt_v12.root"
    config = jaxme.load_config("lhc-v2", input={"columns": {"weight": "none"}})
    pool = read_sample("x", [Source((str(path),))], config, ["Pileup_nTrueInt"], entries).pool(0, 1)
    events, efficiencies = pool.nominal.events, pool.parts[0].scaling.efficiencies.reshape(-1, 3)
    with uproot.open(path) as file:
        arrays = file["Events"].arrays(["event", "Pileup_nTrueInt"], library="np")
    interactions = dict(
        zip(arrays["event"].tolist(), arrays["Pileup_nTrueInt"].tolist(), strict=True)
    )
    assert len(events) > 20
    for i, weight in enumerate(events.weight):
        expected = pileup.evaluate(interactions[events.event[i]], "nominal")
        if events.channel[i]:
            expected *= muon.evaluate(
                "2018_UL", abs(events.lepton_eta[i]), events.lepton_pt[i], "sf"
            )
        for j in np.flatnonzero(np.isfinite(events.jet_pt[i])):
            flavour, pt = int(events.jet_flavour[i, j]), events.jet_pt[i, j]
            factor = (heavy if flavour else light).evaluate(
                "central", "M", flavour, abs(events.jet_eta[i, j]), pt
            )
            rate = efficiencies[
                np.digitize(pt, (30, 50, 70, 100, 140, 200)), (0, 4, 5).index(flavour)
            ]
            expected *= factor if events.jet_btag[i, j] else (1 - factor * rate) / (1 - rate)
        assert weight == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "factor, variation, message",
    [
        (SLOPE | {"of": "muon"}, {}, "of = 'muon' is not allowed"),
        (SLOPE | {"factor": 2}, {}, "exactly one of: file and correction"),
        (SLOPE | {"inputs": {}}, {}, r"\[\[scale_factors\]\] 'slope'.*needs size"),
        (SLOPE | {"inputs": {"size": "absent"}}, {}, "'slope'.*has no column absent"),
        (SLOPE | {"inputs": {"size": -1}}, {}, "'slope' is -.* for some muons"),
        (SLOPE | {"inputs": {"size": 1}}, {}, "must be the whole factor"),
        (SLOPE | {"samples": "Z"}, {}, "samples has 'Z'"),
        (SLOPE, {"scale_factor": "slop", "up": {"size": 0}}, "has a correction: 'slope'"),
        (SLOPE, {"scale_factor": "slope"}, "up is missing"),
        (SLOPE, {"scale_factor": "slope", "up": {"sise": 0}}, "'v'.*has no input sise"),
        (SLOPE, {"tag_efficiency": {"smear": 0.1}}, "tag_efficiency takes a scale"),
    ],
)
def test_mistakes_are_named(folder, factor, variation, message):
    with pytest.raises(jaxme.InputError, match=message):
        read(folder, [{"name": "v", **variation}] * bool(variation), scale_factors=[factor])


def test_each_sample_may_have_an_input_of_its_own(folder):
    table = toy_columns(3000, 4, process="background")
    in_mev = {k: v * 1000 if k.endswith(("_pt", "_mass")) else v for k, v in table.items()}
    write(folder / "mev.parquet", in_mev)
    write(
        folder / "runs.parquet",
        table
        | {f"jet{n}_flavour": np.zeros(3000) for n in (1, 2)}
        | {"run": np.full(3000, 2), "luminosity_block": table["event"]},
    )
    (folder / "good.json").write_text('{"2": [[0, 999]]}')
    _, samples = read(
        folder,
        input={"require": {"event": "met_phi > 0"}},
        data={"files": "runs.parquet", "input": {"require": {"certified": "good.json"}}},
        background=[{"name": "W", "files": "mev.parquet", "input": {"energy_unit": "MeV"}}],
    )
    events = jaxme.read_events(table)[0]
    events = events[events.met_phi > 0]
    assert samples.nominal["W"].selected(0, 1).events.jet_pt == pytest.approx(events.jet_pt)
    assert np.array_equal(samples.data.roster.event, events.event[events.event < 1000])
    with pytest.raises(jaxme.InputError, match="unknown key input.unit"):
        read(folder, data={"files": "data.parquet", "input": {"unit": "MeV"}})
    with pytest.raises(jaxme.InputError, match="takes only files and input"):
        read(folder, data={"files": "data.parquet", "factor": 2})
