import numpy as np
import pandas as pd
import pytest
from showers import true_jets
from support import DEMO, cli, cli_json

import jaxme
from jaxme.detector.events import B_HAD, B_LEP, LIGHT
from jaxme.engine.problem import Slots
from jaxme.processes.reconstruction import likeliest, patterns_of, scale_odds
from jaxme.reactions.top_pairs import LEPTON_JETS_V2 as TOPS

PATTERNS = patterns_of(TOPS.chain)
JET_COLUMNS = ("b_lep_jet", "b_had_jet", "light_jet_1", "light_jet_2")
PRESET = "tevatron-v2"


def test_terms_that_name_the_same_jets_add_up():
    """A lost second quark, and a displaced first one whose partner is the same jet."""
    jets = np.array([[0, 1, 2, 3], [0, 1, 3, -1], [1, 0, 2, 3]])
    chances = np.zeros((3, len(PATTERNS)))
    chances[0, PATTERNS.tolist().index([False, False, True, False])] = 0.25
    chances[1, 0], chances[2, 0] = 0.7, 0.05
    found = likeliest(
        TOPS.chain, Slots(None, np.ones(3, int), None, None, {"jets": jets}), chances, 2
    )
    assert [found[name].tolist() for name in JET_COLUMNS] == [[0, 1], [0, 2], [0, 4], [0, 0]]
    np.testing.assert_allclose(found["assignment_probability"], [np.nan, 0.95])
    np.testing.assert_allclose(found["complete_probability"], [0, 0.05])

    chances[1, 0], chances[2, 0] = 0.67, 0.08
    found = likeliest(
        TOPS.chain, Slots(None, np.zeros(3, int), None, None, {"jets": jets}), chances, 1
    )
    assert [found[name][0] for name in JET_COLUMNS] == [2, 1, 3, 4]


def test_odds_are_scaled():
    np.testing.assert_allclose(scale_odds(np.array([0, 0.8, 1]), 0.5), [0, 2 / 3, 1])


@pytest.fixture(scope="module")
def generated():
    events = jaxme.generate(640, PRESET, mt=168, kjes=0.97, seed=3)
    return events, pd.DataFrame(jaxme.reconstruct(events, PRESET, mt=168, kjes=0.97))


@pytest.mark.release
def test_probabilities_are_calibrated_on_the_models_own_events(generated):
    events, found = generated
    truth = true_jets(events)
    right = (found[list(JET_COLUMNS)] == truth).all(axis=1)
    complete = (truth > 0).all(axis=1)
    posterior = scale_odds(found.assignment_probability, 1 / TOPS.true_odds)
    pairs = (right, posterior), (complete, found.complete_probability)
    for outcome, chance in pairs:
        for half in (chance < chance.median(), chance >= chance.median()):
            miss = (outcome - chance)[half]
            assert abs(miss.mean()) < 3.3 * miss.std() / np.sqrt(len(miss))
    assert right[complete].mean() > 0.65 and (found.status == "ok").all()


@pytest.mark.release
def test_the_posterior_covers_the_truth(generated):
    """The generator keeps the size of the pair's pT, and the hadronic top's three quarks."""
    events, found = generated
    whole = ((events.jet_source == B_HAD) | (events.jet_source == LIGHT)).sum(axis=1) == 3
    energy = np.where(events.jet_source == B_LEP, 0, np.nan_to_num(events.jet_parton_energy))
    pt = energy / np.cosh(events.jet_eta)
    parts = np.cos(events.jet_phi), np.sin(events.jet_phi), np.sinh(events.jet_eta)
    for axis, part in zip("xyz", parts, strict=True):
        name = f"top_had_p{axis}"
        pulls = ((found[name] - np.nansum(pt * part, axis=1)) / found[f"{name}_width"])[whole]
        assert abs(pulls.mean()) < 0.15 and 0.7 < pulls.std() < 1.1
    miss = found.neutrino_px - events.met_pt * np.cos(events.met_phi)
    assert miss.std() < 15 and np.median(found.top_lep_mass) == pytest.approx(168, abs=0.7)
    assert found.pair_mass.min() > 335 and 390 < found.pair_mass.median() < 450


@pytest.mark.release
def test_the_command_agrees_with_the_weights(tmp_path):
    arguments = "--config", PRESET, "--max-events", 64, "--signal-fraction", 0.4, "--jobs", 1
    assert cli_json("reconstruct", DEMO, "-o", "r.csv", *arguments, cwd=tmp_path)["events"] == 64
    found = pd.read_csv(tmp_path / "r.csv")
    weights = jaxme.compute_weights(DEMO, PRESET, max_events=64)
    ratio = (weights.log_ratio(172) + weights.log_ratio(173)) / 2
    expected = 1 / (1 + 1.5 * np.exp(-ratio))
    assert (found.event == weights.event).all()
    assert np.sqrt(np.mean((found.signal_probability - expected) ** 2)) < 0.04
    top = found.event < 1000
    assert found.chi2[~top].median() > found.chi2[top].median()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["-o", "r.txt"], "must end in .csv"), (["-o", "r.csv", "--mt", 200], "grid.mt")],
)
def test_mistakes(arguments, message, tmp_path):
    assert message in cli("reconstruct", DEMO, *arguments, cwd=tmp_path, status=2).stderr
