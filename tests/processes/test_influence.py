"""The default effort, on the shipped events: each process only as precise as its share needs."""

import pickle

import numpy as np
import pytest
from support import DEMO, ROOT

import jaxme
from jaxme.api.models import load_theory
from jaxme.processes.weigh import all_integrals, integrals, weigh
from jaxme.reactions.w_jets.rounds import PROPOSALS
from jaxme.run.normalise import normalisation_of

SIGMA = normalisation_of(load_theory("tevatron"))[0]


def both(events, sigma=SIGMA, **integration):
    return all_integrals(load_theory(jaxme.load_config(integration=integration)), sigma, events)


def log_probabilities(events, found):
    signal = found[0].log_density - np.log(SIGMA.signal[events.channel])
    return signal, found[1].log_density - np.log(SIGMA.background[events.channel, None])


@pytest.fixture(scope="module")
def events():
    return jaxme.read_events(DEMO)[0][:192]


@pytest.fixture(scope="module")
def runs(events):
    return [both(events, seed=seed) for seed in range(2)]


@pytest.mark.slow
def test_the_background_spends_where_it_explains_the_event(events, runs):
    signal, background = log_probabilities(events, runs[0])
    ratio = signal[:, 12, 10] - background[:, 0, 10]
    order = np.argsort(ratio)
    rounds = runs[0][1].points[order] / PROPOSALS
    assert rounds[:16].mean() > 2.5 and rounds[-64:].mean() < 1.25


@pytest.mark.slow
def test_the_noise_of_the_scores_is_a_small_part_of_their_spread(events, runs):
    scores = []
    for found in runs:
        signal, background = log_probabilities(events, found)
        logs = np.logaddexp(signal + np.log(0.7), background + np.log(0.3))
        scores.append([logs[:, 13, 10] - logs[:, 11, 10], logs[:, 12, 11] - logs[:, 12, 9]])
    noise = np.std(np.subtract(*scores), axis=1) / 2**0.5
    assert (noise < 0.15 * np.std(scores[0], axis=1)).all()


@pytest.mark.slow
@pytest.mark.parametrize("process", [0, 1])
def test_the_stored_errors_are_honest(runs, process):
    first, second = (run[process] for run in runs)
    logs = [each.log_density.reshape(192, -1) for each in (first, second)]
    where = (logs[0] + logs[1]).argmax(axis=1) if process == 0 else 10
    pulls = np.abs(logs[0] - logs[1])[np.arange(192), where] / np.hypot(first.error, second.error)
    assert 0.56 < np.mean(pulls < 1) < 0.82 and pulls.max() < 6


@pytest.mark.slow
def test_an_event_does_not_depend_on_its_neighbours(events, runs):
    rows = [150, 3, 77, 64, 9]
    for part, whole in zip(both(events[rows]), runs[0], strict=True):
        np.testing.assert_array_equal(part.log_density, whole.log_density[rows])


@pytest.mark.slow
def test_a_run_knows_the_rivals(events, runs):
    weights = jaxme.compute_weights(events[:20])
    np.testing.assert_array_equal(weights.background_error, runs[0][1].error[:20])


@pytest.mark.slow
def test_a_precision_that_is_asked_for_holds_for_nearly_every_event(events, runs):
    assert runs[0][0].error[:40].max() > 0.05
    assert np.mean(both(events[:128], precision=0.03)[0].error <= 0.03) > 0.9


def test_which_settings_ask_for_a_precision(tmp_path):
    def by_influence(text="", **integration):
        (tmp_path / "c.toml").write_text(f'base = "lhc"\n[integration]\n{text}')
        config = jaxme.load_config(tmp_path / "c.toml", integration=integration)
        jaxme.save_config(config, tmp_path / "saved.toml")
        assert jaxme.load_config(tmp_path / "saved.toml") == config
        return config.integration.by_influence

    assert jaxme.Config().integration.by_influence and jaxme.Config().integration.precision == 0.03
    assert by_influence() and by_influence("seed = 1", dtype="float64")
    assert by_influence("precision = 0.03", effort="auto")
    assert not (by_influence("precision = 0.03") or by_influence(precision=0.03))
    assert not by_influence('precision = 0.01\neffort = "auto"')
    assert not by_influence(effort="precision")
    with pytest.raises(jaxme.InputError, match="integration.effort"):
        by_influence(effort="much")


@pytest.mark.slow
def test_a_theory_that_was_sent_to_a_worker_spends_its_points_alike():
    theory = load_theory("tevatron")
    events, _ = jaxme.read_events(DEMO, max_events=16)
    here, there = (
        weigh(each, events, sigma=SIGMA) for each in (theory, pickle.loads(pickle.dumps(theory)))
    )
    for name in ("log_signal", "log_background"):
        np.testing.assert_array_equal(here[name], there[name])


@pytest.mark.release
def test_hidden_peaks_are_found_with_the_missing_momentum(shared):
    """ATLAS collisions whose first points easily miss a peak that matters."""
    config = ROOT / "experiments" / "atlas_open_data.toml"
    events, _ = jaxme.read_events(shared / "public/root/data.mu_selected.root", config)
    events = events[[13, 280, 139, 3, 27, 106, 153, 169, 389, 462, 479]]

    def central(**integration):
        theory = load_theory(jaxme.load_config(config, integration=integration))
        return integrals(theory, theory.processes[0], events).log_density[:, 11, 11]

    misses = np.mean([central(seed=seed) for seed in range(96)], axis=0) - central(precision=0.02)
    assert np.abs(misses[:2]).max() < 0.05
    assert misses[2] > -0.1
    assert misses[1:].mean() > -0.08
