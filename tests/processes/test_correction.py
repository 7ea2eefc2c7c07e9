"""The learned factor of ``detector.showers``, which the density and the generator must share."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
from support import assigned, showered

import jaxme
from jaxme.api.models import load_theory, make_model
from jaxme.detector.assignment import LOST
from jaxme.detector.events import B_HAD, B_LEP, LIGHT
from jaxme.detector.showers.correction import correction
from jaxme.detector.showers.description import reading_of
from jaxme.processes.forward.trials import weighted_trials
from jaxme.processes.forward.unweighting import as_events
from jaxme.processes.learning import correction as fit_correction
from jaxme.processes.learning.labels import true_assignments
from jaxme.processes.learning.rates import model_events
from jaxme.reactions.top_pairs import LEPTON_JETS_V2 as TOPS
from jaxme.run.normalise import normalisation_of
from jaxme.settings.showers import Network

CONFIG = jaxme.load_config("tevatron-v2")
PLAIN = jaxme.load_config(CONFIG, detector={"showers": {"corrected": False}})


def factors(config, events, mt, kjes):
    """r of each event's true assignment, as the density reads the event."""
    model, labels = make_model(config), true_assignments(events, config)
    slots, _ = assigned(config, events, labels.jets)
    clean, rough = correction(config, reading_of(model, TOPS.chain, slots, kjes), mt, np)
    return np.where(labels.rough, rough, clean)


@pytest.mark.release
def test_the_generator_applies_the_factor_that_the_density_reads():
    plain, corrected = (
        next(weighted_trials(TOPS, make_model(c), 166, 1.08, 3)) for c in (PLAIN, CONFIG)
    )
    events = as_events(CONFIG, corrected.columns)
    expected = factors(CONFIG, events, 166, 1.08)
    # A few jets are drawn below the least mass, or at the edge of being near.
    assert np.mean(np.abs(corrected.weight / plain.weight / expected - 1) < 1e-3) > 0.995
    assert np.log(expected).std() > 0.4


@pytest.mark.slow
def test_the_shipped_sigma_obs_is_the_generators():
    """It counts both lepton charges. The generator draws each channel half of the time."""
    batches = islice(weighted_trials(TOPS, make_model(CONFIG), 166, 1.08, 4), 100)
    sums = np.array([trials.weight.sum(dtype=float) for trials in batches])
    found = 2 * 2 * TOPS.to_picobarn * sums / 2**14
    shipped = normalisation_of(load_theory(CONFIG))[0].signal[:, 6, 18].sum()
    assert abs(found.mean() - shipped) < 3 * found.std() / 10 < 0.02 * shipped


@pytest.mark.parametrize("masses", [True, False])
def test_jet_masses_count_only_if_they_are_switched_on(masses):
    """If not, the generator still draws them, and the events have none."""
    config = jaxme.load_config(CONFIG, detector={"showers": {"masses": masses}})
    model = make_model(config)
    slots, _ = assigned(config, showered()[:1], [range(4)])
    reading = reading_of(model, TOPS.chain, slots, 1.0)
    heavier = reading._replace(log_mass=[each + 0.5 for each in reading.log_mass])
    first, second = (correction(config, each, 172.5, np)[0][0] for each in (reading, heavier))
    assert (first != second) == masses


def test_radiation_stands_in_for_a_second_lost_quark():
    source = np.array(
        [[LIGHT, B_HAD, LIGHT, B_LEP], [0, B_LEP, LIGHT, B_HAD], [0, B_LEP, 0, B_HAD]]
    )
    events = replace(showered()[:3], jet_source=source, jet_role=source * [1, 1, 0, 1])
    labels = true_assignments(events, CONFIG)
    assert labels.jets[:2].tolist() == [[3, 1, 0, 2], [1, 3, 2, LOST]]
    assert labels.jets[2].tolist() in ([1, 3, 0, LOST], [1, 3, 2, LOST])
    events = replace(events, jet_role=source)
    assert true_assignments(events, CONFIG).rough.tolist() == [False, False, True]


@pytest.mark.release
def test_a_known_distortion_is_learned(monkeypatch):
    """A third of the weights are negative, as in a sample at next-to-leading order."""
    monkeypatch.setattr(fit_correction, "_STEPS", 1000)
    monkeypatch.setattr(fit_correction, "_OWN_EVENTS", 8)
    events, _ = model_events(TOPS, make_model(PLAIN), seed=50)
    rough = (events.jet_source != events.jet_role).any(axis=1)
    terms = np.column_stack([np.tanh(np.log(events.lepton_pt / 45) * 2), rough])
    wanted = terms @ [0.5, 0.7]
    signs = np.resize([1, 1, -0.3], len(events))
    distorted = replace(events, weight=events.weight * np.exp(wanted) * signs)
    fitted = fit_correction.fit_correction(distorted, TOPS, make_model(PLAIN), Network())
    fitted = jaxme.load_config(fitted, detector={"showers": {"corrected": True}})
    found = np.log(factors(fitted, events, 172.5, 1.0))
    root = np.sqrt(events.weight)[:, None]
    design = np.column_stack([terms, np.ones(len(events))])
    slopes = np.linalg.lstsq(root * design, root[:, 0] * found)[0][:2]
    np.testing.assert_allclose(slopes, [0.5, 0.7], rtol=0.15)
    assert np.average(np.exp(found), weights=events.weight) == pytest.approx(1, abs=0.06)
