"""The dependence on further parameters, against integrals and events made outright at a value."""

import numpy as np
import pytest
from physics_common import density_fn
from support import no_background, showered

import jaxme
from jaxme.api.models import load_theory
from jaxme.processes.weigh import integrals
from jaxme.settings.parameters import GENERAL, SHIPPED, declare, variations

ROWS = variations(declare(GENERAL))
pytestmark = pytest.mark.slow
CONFIG = no_background(integration={"precision": 0.005})


@pytest.fixture(scope="module")
def varied():
    return density_fn(CONFIG, parameters=GENERAL)(showered()[:24])


def outright(values, events, config=CONFIG, process=0):
    """With every parameter set, so that one kernel serves all."""
    nominal = {name: SHIPPED[name].nominal for name in GENERAL}
    theory = load_theory(config, values=nominal | values)
    return integrals(theory, theory.processes[process], events).log_density


def test_the_nominal_integral_is_the_same_bit_for_bit(varied):
    plain = density_fn(CONFIG)(showered()[:24])
    np.testing.assert_array_equal(varied.log_density, plain.log_density)
    again = density_fn(CONFIG, parameters=GENERAL)(showered()[[17, 3]])
    np.testing.assert_array_equal(again.log_variations, varied.log_variations[[17, 3]])


@pytest.mark.parametrize(
    "row",
    [3, 9, 13, *(pytest.param(row, marks=pytest.mark.release) for row in (0, 5, 6, 10, 22))],
    ids=lambda i: str(ROWS[i]),
)
def test_a_variation_is_the_integral_at_that_value(varied, row):
    expected = outright(ROWS[row], showered()[:24]) - varied.log_density
    miss = (varied.log_variations[:, row] - expected)[:, 12, 10]
    assert np.median(np.abs(miss)) < 0.03 < np.median(np.abs(expected[:, 12, 10])) / 2
    assert abs(miss.mean()) < 3.5 * miss.std() / np.sqrt(24) < 0.05


def test_b_scale_is_a_configured_detector_with_stretched_b_jets(varied):
    """E -> s E turns a shift a + b E into s a + (s (1 + b) - 1) E, and multiplies each width."""
    scale, rows = 1.12, np.array(CONFIG.detector.jets.b)
    rows[:, [0, 2, 3, 6, 8, 9]] *= scale
    rows[:, [1, 7]] = scale * (1 + rows[:, [1, 7]]) - 1
    config = jaxme.load_config(CONFIG, detector={"jets": {"b": rows.tolist()}})
    expected = density_fn(config)(showered()[:24]).log_density - varied.log_density
    miss = varied.log_variations[:, ROWS.index({"b_scale": scale})] - expected
    assert np.median(np.abs(miss[:, 12, 10])) < 0.02


def test_a_positive_delta_mt_makes_the_top_quark_the_heavier():
    """It gives the positive lepton, so the hadronic top is then the lighter."""
    events = jaxme.generate(1500, parameters={"delta_mt": 8.0}, seed=1)
    events = events[(events.jet_role > 0).all(axis=1)]
    energy = np.where(events.jet_role < 3, events.jet_parton_energy, 0)
    pt = energy / np.cosh(events.jet_eta)
    parts = pt * np.cos(events.jet_phi), pt * np.sin(events.jet_phi), pt * np.sinh(events.jet_eta)
    mass = np.sqrt(energy.sum(axis=1) ** 2 - sum(part.sum(axis=1) ** 2 for part in parts))
    positive = events.lepton_id < 0
    medians = np.median(mass[positive]), np.median(mass[~positive])
    np.testing.assert_allclose(medians, [168.5, 176.5], atol=0.25)


def test_the_hadronic_top_leads_the_dependence_on_delta_mt(varied):
    """So for a positive lepton, a positive delta_mt acts mostly like a lower m_t."""
    up, down = (varied.log_variations[:, ROWS.index({"delta_mt": d}), 12, 10] for d in (8, -8))
    slope = varied.log_density[:, 16, 10] - varied.log_density[:, 8, 10]
    charge = -np.sign(showered().lepton_id[:24])
    assert np.corrcoef(charge * (up - down), slope)[0, 1] < -0.3


def test_the_background_follows_the_jets_response():
    events, config = showered()[:24], jaxme.load_config(integration={"precision": 0.01})
    found = density_fn(config, 1, parameters=GENERAL)(events)
    assert not found.log_variations[:, ROWS.index({"top_width": 4})].any()
    for row in ({"b_scale": 0.88}, {"resolution": 1.5}):
        expected = (outright(row, events, config, 1) - found.log_density)[:, 0]
        miss = found.log_variations[:, ROWS.index(row), 0] - expected
        # The outright integral has other points, so both integrals' noise enters. The quoted error
        # holds at k = 1, and the slope in k has a noise of 0.45.
        distance = np.array(config.grid.kjes_values) - 1
        noise = np.sqrt(2) * np.hypot(found.error[:, None], 0.45 * distance)
        assert np.mean((miss / noise) ** 2) < 2.5 and np.mean((expected / noise)[:, 10] ** 2) > 5
