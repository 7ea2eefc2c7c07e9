"""Charm's own tag rate, and a tagger's score."""

from dataclasses import replace

import numpy as np
import pytest
from support import assigned, showered

import jaxme
from jaxme.api.models import make_model
from jaxme.detector.events import B_HAD, B_LEP, BOTTOM, CHARM, LIGHT
from jaxme.detector.showers.fit_tags import fit_tags
from jaxme.detector.showers.tags import with_scores
from jaxme.detector.showers.training import read_truth
from jaxme.io.events.write import event_table
from jaxme.processes.learning.rates import model_events
from jaxme.reactions.top_pairs import LEPTON_JETS_V2
from jaxme.reactions.w_jets.integrand import tag_weights
from jaxme.reactions.w_jets.showers import showered_views

SCORES = {
    "edges": [0.0, 0.2, 0.5, 1.0],
    "light": [[0.9, 0.08, 0.02], [0.1, 0.7, 0.2]],
    "charm": [[0.6, 0.3, 0.1], [0.1, 0.5, 0.4]],
    "b": [[0.3, 0.4, 0.3], [0.05, 0.15, 0.8]],
    "other": [[0.8, 0.15, 0.05], [0.2, 0.5, 0.3]],
}
PLAIN = jaxme.load_config("tevatron-v2", detector={"tags": {"b": 0.7, "light": 0.02}})
CONFIG = jaxme.load_config(
    PLAIN, detector={"showers": {"charm_tag": 0.3, "scores": SCORES, "corrected": False}}
)


def scored_event(scores=(0.9, 0.1, 0.3, -5.0)):
    tags = np.array([[True, False, True, False]])
    return replace(showered()[:1], jet_btag=tags, jet_tag_score=np.array([scores]))


def test_an_assignments_factor_has_the_tags_and_the_scores():
    blind = jaxme.load_config(
        PLAIN, detector={"tags": {"b": 0.5, "light": 0.5}, "showers": {"charm_tag": "light"}}
    )

    def factor(config, event):
        return assigned(config, event, [range(4)])[1][0]

    light, charm = (0.02 * 0.7, 0.98 * 0.9), (0.3 * 0.5, 0.7 * 0.6)
    pair = light[0] * light[1] / 2 + (charm[0] * light[1] + light[0] * charm[1]) / 4
    found = factor(CONFIG, scored_event()) / factor(blind, scored_event()) / 16
    assert found == pytest.approx(0.7 * 0.8 * 0.3 * 0.3 * pair)
    unknown = scored_event((np.nan, 0.1, 0.3, -5.0))
    assert factor(CONFIG, scored_event()) / factor(CONFIG, unknown) == pytest.approx(0.8)
    assert "1 jets have no tag score" in jaxme.read_events(unknown, CONFIG)[1].warnings[-1]


def test_the_background_weighs_the_scores_by_flavour():
    chances = []
    for config in (CONFIG, PLAIN):
        views = showered_views(scored_event(), config)
        view = type(views)._make(field[0] for field in views)
        weights = np.array(tag_weights(make_model(config), view))
        chances.append(np.exp(view.log_weight) * weights[range(4), [1, 0, 0, 1]].prod())
    assert chances[0] / chances[1] == pytest.approx(0.8 * 0.8 * 0.5 * 0.3, rel=1e-5)


@pytest.mark.release
def test_the_fit_recovers_what_the_generator_drew():
    events, _ = model_events(LEPTON_JETS_V2, make_model(CONFIG))
    events = with_scores(events, CONFIG, np.random.default_rng(0))
    assert ((events.jet_flavour == BOTTOM) == (events.jet_source > LIGHT)).all()
    has_charm = (events.jet_flavour == CHARM).sum(axis=1)[(events.jet_source == LIGHT).sum(1) == 2]
    assert has_charm.max() == 1 and 0.45 < has_charm.mean() < 0.56

    found = fit_tags(events, PLAIN, read_truth(events, PLAIN))
    rates = found.tags.b, found.tags.light, found.showers.charm_tag
    np.testing.assert_allclose(rates, [0.7, 0.02, 0.3], atol=0.02)
    scores = found.showers.scores
    for kind in ("charm", "b", "other"):
        for tagged in (0, 1):
            true = np.interp(scores.edges, SCORES["edges"], np.cumsum([0, *SCORES[kind][tagged]]))
            np.testing.assert_allclose(getattr(scores, kind)[tagged], np.diff(true), atol=0.06)

    bare = replace(events, jet_flavour=None, jet_tag_score=None)
    found = fit_tags(bare, CONFIG, read_truth(bare, CONFIG))
    assert found.showers.charm_tag == "light" and not found.showers.scores.edges
    assert found.tags.light == pytest.approx(0.75 * 0.02 + 0.25 * 0.3, abs=0.015)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_the_columns_follow_their_jets_through_a_file(name, tmp_path):
    event = replace(
        scored_event((0.9, np.nan, 0.3, -5.0)),
        jet_flavour=np.array([[5, 0, 4, 0]], np.int8),
        jet_source=np.array([[B_LEP, 0, LIGHT, B_HAD]], np.int8),
    )
    backwards = {k: v[:, ::-1] for k, v in vars(event).items() if np.ndim(v) == 2}
    jaxme.write_events(replace(event, **backwards), tmp_path / name)
    found, _ = jaxme.read_events(tmp_path / name)
    for field in ("jet_flavour", "jet_source", "jet_tag_score"):
        np.testing.assert_array_equal(getattr(found, field), getattr(event, field))


def test_a_faulty_flavour_costs_no_event_unless_it_was_named():
    table = event_table(scored_event()).to_pydict()
    assert jaxme.read_events(table | {"jet2_flavour": [-4]})[0].jet_flavour.tolist() == [
        [0, 4, 0, 0]
    ]
    table["jet1_flavour"] = ["bottom"]
    events, flow = jaxme.read_events(table)
    assert events.jet_flavour is None and "jet1_flavour has faulty cells" in flow.warnings[0]
    named = jaxme.load_config(input={"columns": {"jet_flavour": "jet{n}_flavour"}})
    table.pop("weight")
    with pytest.raises(jaxme.InputError, match="jet1_flavour"):
        jaxme.read_events(table, named)


def test_scores_that_are_no_distribution_are_refused():
    wrong = SCORES | {"b": [[0.3, 0.4, 0.4], [0.05, 0.15, 0.8]]}
    with pytest.raises(jaxme.InputError, match="scores.b .* add up to 1"):
        jaxme.load_config(PLAIN, detector={"showers": {"scores": wrong}})
