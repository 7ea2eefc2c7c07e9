"""Learning goes on from the configured detector, and is judged on events that it has not seen."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from toy_analysis import toy_columns, toy_weigh, use_toy

import jaxme
from jaxme.api import learning
from jaxme.api.models import Theory
from jaxme.cli import main
from jaxme.detector.showers.fit_network import train_network
from jaxme.detector.showers.network import network_outputs
from jaxme.inference import merit
from jaxme.run.weights import Workers
from jaxme.settings.showers import Network

CONFIG = jaxme.load_config(background={"enabled": False})


def squares(network_fn, data, rows):
    return ((network_fn(data[0][rows])[:, 0] - data[1][rows]) ** 2).mean()


def test_a_network_leaves_its_start_only_as_far_as_the_prior_lets_it():
    rng = np.random.default_rng(0)
    before = Network(*(tuple(map(tuple, rng.normal(size=s))) for s in ((5, 3), (1, 6))))
    inputs = rng.normal([40, -3], [2, 0.5], (400, 2)) / [20, 1]
    (own,) = network_outputs(before, list(inputs.T), np)
    wanted = inputs[:, 0] - inputs[:, 0].mean()
    given = squares, (inputs, own + wanted), rng.integers(400, size=(600, 64)), inputs, 1
    moves = [
        network_outputs(train_network(*given, decay, before), list(inputs.T), np)[0] - own
        for decay in (1e3, 1e-6)
    ]
    assert moves[0].std() < 0.1 * wanted.std() and (moves[1] - wanted).std() < 0.2 * wanted.std()


def test_the_gain_is_the_distance_between_the_densities(monkeypatch):
    """Two b jets whose ln pT is off by d, at a width s, lose d^2 / s^2 in ln P."""
    events = jaxme.read_events(toy_columns(3000, 1), CONFIG)[0]
    use_toy(monkeypatch, toy_weigh)
    right = jaxme.compute_weights(events, CONFIG)
    heavier = replace(events, jet_pt=events.jet_pt * np.where(events.jet_btag, 1.04, 1))
    wrong = replace(right, log_signal=jaxme.compute_weights(heavier, CONFIG).log_signal)
    verdict = merit.judge(wrong, right)
    assert abs(verdict.gain - (np.log(1.04) / 0.13) ** 2) < 3 * verdict.gain_error < 0.03
    assert verdict.start.mt == pytest.approx(1.04 * verdict.learned.mt, abs=0.3)
    assert not verdict.is_worse and not list(verdict.warnings())
    assert "configured one is kept" in next(merit.judge(right, wrong).warnings())
    assert "does not close" in next(merit.judge(wrong, wrong).warnings())
    recorded = replace(wrong, true_mt=np.full(len(wrong), 1.04 * 172.5))
    assert not list(merit.judge(recorded, recorded).warnings())


def test_a_detector_that_is_found_worse_is_not_used(monkeypatch):
    learned_from = []

    def fitted_fn(theory, events, config):
        learned_from.append(events)
        return jaxme.load_config(config, input={"tree": "learned"}), []

    def weigh_fn(theory, events, *others):
        factor = 1.05 if theory.config.input.tree else 1
        return toy_weigh(theory, replace(events, jet_pt=events.jet_pt * factor), *others)

    monkeypatch.setattr(learning, "_fitted", fitted_fn)
    use_toy(monkeypatch, weigh_fn)
    events = jaxme.read_events(toy_columns(2000, 1), CONFIG)[0]
    found = learning.learn_detector(events, CONFIG, Theory(), Workers())
    assert found.config == CONFIG and found.verdict.as_dict()["kept"] == "start"
    assert sorted([*learned_from[0].event, *found.held_out.event]) == events.event.tolist()
    assert any("the sample is too small" in text for text in found.warnings)
    few = learning.learn_detector(events[:300], CONFIG, Theory(), Workers())
    assert few.verdict is None and len(few.events) == 300 and merit.NOT_JUDGED in few.warnings


@pytest.mark.slow
def test_the_command_learns_jets_that_are_too_high(tmp_path):
    jaxme.write_events(jaxme.generate(3000, kjes=1.06, seed=3), tmp_path / "high.parquet")
    words = ["fit-detector", tmp_path / "high.parquet", "-o", tmp_path / "own.toml", "--json"]
    done = CliRunner().invoke(main.cli, [*map(str, words), "--jobs", "1"])
    verdict = json.loads(done.stdout)["held_out"]
    assert verdict["gain"] > 3 * verdict["gain_error"] and verdict["kept"] == "learned"
    for name, kjes in (("start", 1.06), ("learned", 1)):
        assert abs(verdict[name]["kjes"] - kjes) < 3.5 * verdict[name]["kjes_error"] < 0.04
    assert (tmp_path / "own.png").stat().st_size > 10_000
