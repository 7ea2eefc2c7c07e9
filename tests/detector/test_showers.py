"""The parts of ``detector.showers``, each against a closed form or a plain integral."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from support import DEMO, showered

import jaxme
from jaxme.api.models import make_model
from jaxme.detector.events import B_HAD, B_LEP, LIGHT
from jaxme.detector.showers import fit_quarks, masses, missing, quarks, radiation
from jaxme.detector.showers.classes import take_census
from jaxme.detector.showers.fit import NO_SOURCES, fit_showers
from jaxme.detector.showers.layout import jet_layout
from jaxme.detector.showers.training import mass_warnings
from jaxme.detector.transfer import jet_density, jet_survival, mean_energy
from jaxme.processes.learning.rates import model_events
from jaxme.reactions.top_pairs import LEPTON_JETS_V2
from jaxme.settings import model_differences

CONFIG = jaxme.load_config("tevatron-v2")
U = (np.arange(20_000) + 0.5) / 20_000


def test_the_missing_momentums_noise_is_drawn_from_its_density():
    def inside(radius):
        return quad(lambda r: 2 * np.pi * r * missing.noise_density(r, 0, 9.0), 0, radius)[0]

    x, y = np.array(missing.draw_noise(9.0, U, np.random.default_rng(0).random(len(U))))
    assert inside(np.inf) == pytest.approx(1) and x.std() == pytest.approx(9, rel=0.03)
    assert np.mean(np.hypot(x, y) < 15) == pytest.approx(inside(15), abs=1e-3)


def test_radiation_is_drawn_from_its_densities():
    drawn = radiation.draw_spectrum(1.3, 0.8, U)
    below = quad(lambda x: radiation.spectrum((1.3, 0.8), x), 0, 0.7)[0]
    assert np.mean(drawn < 0.7) == pytest.approx(below, abs=1e-3)
    drawn = masses.draw_logistic(-1.5, 0.2, U)
    below = quad(lambda x: masses.logistic_density(x, -1.5, 0.2, np), -9, -1.3)[0]
    assert np.mean(drawn < -1.3) == pytest.approx(below, abs=1e-3)


def test_a_far_jet_has_its_share_of_the_probability():
    """Summed over energy, solid angle, mass and tag, on uniform points."""
    rng, count = np.random.default_rng(1), 200_000
    log_pt, eta, log_mass = rng.uniform([[0], [-2.5], [-3.2]], [[4], [2.5], [0.5]], (3, count))
    pt = 20 * np.exp(log_pt)
    columns = {
        "pt": pt,
        "eta": eta,
        "mass": masses.mass_from(log_mass, pt),
        "btag": U.repeat(10) < 0.5,
    }
    jets = replace(showered(), **{f"jet_{k}": v[:, None] for k, v in columns.items()})
    far, _ = radiation.densities(jets, CONFIG, 4)
    # dE dOmega = E / cosh^2(eta) dln(pT) deta dphi
    total = np.mean(far[:, 0] * pt / np.cosh(eta)) * 4 * 5 * 3.7 * 2 * np.pi * 2
    assert total == pytest.approx(1 - CONFIG.detector.showers.radiation.near_share, rel=0.03)


def test_radiation_belongs_to_the_nearest_quarks_jet():
    eta = np.array([0.0, 1.5, 0.8, -2.0, np.nan])
    pt = np.array([[90.0, 60.0, 30.0, 25.0, np.nan]])
    of_quark = np.array([[True, True, False, False, False]])
    found = jet_layout(pt, np.abs(eta[:, None] - eta)[None], of_quark, 1.0)
    assert found.near[0].tolist() == [False, False, True, False, False]
    assert found.far[0].tolist() == [False, False, False, True, False]
    np.testing.assert_allclose(found.companion[0], [0, np.log(2), 0, 0, 0])


@pytest.mark.parametrize("is_b", [False, True])
def test_the_network_gives_a_density_that_widens_with_the_jets_mass(is_b):
    showers, energies = CONFIG.detector.showers, np.linspace(-400, 600, 4001)
    spreads = []
    for log_mass in (-2.0, -1.1):
        jet = quarks.Surroundings(*jnp.array([0.4, log_mass, 0, 0, 0]))
        quark = showers.quark(is_b)
        row = quarks.network_row(quark.hidden, quark.output, quarks.features(showers, jet))
        chances = np.array(jet_density(row, energies, 70.0)) / 4
        assert chances.sum() == pytest.approx(1, abs=1e-3)
        assert chances @ energies == pytest.approx(float(mean_energy(row, 70.0)), rel=1e-3)
        spreads.append(np.sqrt(chances @ (energies - chances @ energies) ** 2))
    assert spreads[1] > 1.15 * spreads[0]


def test_the_chance_to_fail_the_cut_follows_the_transfer_function():
    row = jnp.array([-5.0, -0.05, 3.5, 0.07, 0, 0, 0, 0, 1, 0])
    midpoint, power = quarks.threshold_curve(row, 20.0)
    pt = np.array([20.0, 24.0, 28.0, 34.0])
    found = quarks.lost_weight(0, (pt / midpoint) ** power)
    np.testing.assert_allclose(found, 1 - jet_survival(row, 20.0, pt), atol=0.06)


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"selection": {"extra_jets": "leading"}}, "'sum' with detector.showers"),
        ({"integration": {"method": "paper-sobol"}}, "'fast' with detector.showers"),
        ({"detector": {"pair_pt": {"enabled": False}}}, "pair_pt.enabled"),
        ({"detector": {"showers": {"b": {"output": [[1.0]]}}}}, "showers.b.output"),
        ({"detector": {"showers": {"radiation": {"rates": [0.5]}}}}, "3 numbers or more"),
    ],
)
def test_impossible_settings_are_refused(sections, message):
    with pytest.raises(jaxme.InputError, match=message):
        jaxme.load_config(CONFIG, **sections)


def test_the_settings_count_only_when_they_are_used(tmp_path):
    first = jaxme.load_config()
    idle = jaxme.load_config(detector={"showers": {"b": {"lost": 0.3}}})
    assert model_differences(first, idle) == []
    assert model_differences(first, CONFIG)[0] == "detector.showers.enabled"
    changed = jaxme.load_config(CONFIG, detector={"showers": {"b": {"lost": 0.3}}})
    assert model_differences(CONFIG, changed) == ["detector.showers.b.lost"]
    jaxme.save_config(changed, tmp_path / "saved.toml")
    assert jaxme.load_config(tmp_path / "saved.toml") == changed


def test_jets_without_masses_draw_a_warning():
    assert not jaxme.read_events(DEMO, CONFIG)[1].warnings
    massless = replace(showered(), jet_mass=0 * showered().jet_mass)
    assert "have no mass" in jaxme.read_events(massless, CONFIG)[1].warnings[0]
    assert not jaxme.read_events(massless)[1].warnings


@pytest.mark.parametrize(("stated", "warns"), [(172.5, False), (169.0, True), (175.0, True)])
def test_a_training_sample_of_another_mass_draws_a_warning(stated, warns):
    """Three jets at 120 degrees in a plane have the mass of their energies' sum."""
    events = showered()[:3]
    events = replace(
        events,
        jet_eta=np.zeros((3, 4)),
        jet_phi=np.tile([0, 1.0, 2 * np.pi / 3, -2 * np.pi / 3], (3, 1)),
        jet_role=np.tile([LIGHT, B_LEP, B_HAD, LIGHT], (3, 1)),
        jet_parton_energy=np.outer([168, 170.5, 172], [1 / 3, 1, 1 / 3, 1 / 3]),
    )
    config = jaxme.load_config(CONFIG, detector={"showers": {"training_mt": stated}})
    assert bool(mass_warnings(events, config)) == warns


def class_shares(events):
    """Of events with five jets, a lost b, a lost light quark and a displaced jet."""
    classes = [
        np.isfinite(events.jet_pt).sum(axis=1) == 5,
        (events.jet_source > LIGHT).sum(axis=1) < 2,
        (events.jet_source == LIGHT).sum(axis=1) < 2,
        (events.jet_source != events.jet_role).any(axis=1),
    ]
    return np.average(classes, axis=1, weights=events.weight)


@pytest.mark.release
def test_the_fit_recovers_the_generating_model(monkeypatch):
    """From weighted events, which are ten times as quick to draw."""
    plain = jaxme.load_config(CONFIG, detector={"showers": {"corrected": False}})
    events = model_events(LEPTON_JETS_V2, make_model(plain), seed=5)[0]
    wrong = {"radiation": {"near_share": 0.15, "rates": [0.2, 0.05, 0.01]}, "b": {"lost": 0.15}}
    start = jaxme.load_config(plain, detector={"showers": wrong})
    true = CONFIG.detector.showers
    fitted = jaxme.fit_detector(events, start, held_out=0)
    found = fitted.detector.showers
    # The numbers of lost and displaced quarks trade against each other, so the effect is compared.
    both = events, model_events(LEPTON_JETS_V2, make_model(fitted), seed=6)[0]
    np.testing.assert_allclose(*map(class_shares, both), rtol=0.2)
    shifts = [take_census(each, CONFIG).mass_shifts(each.weight) for each in both]
    np.testing.assert_allclose(*shifts, atol=0.04)
    for name in ("near_share", "far_eta_width", "tag"):
        assert getattr(found.radiation, name) == pytest.approx(
            getattr(true.radiation, name), rel=0.2
        )
    assert found.radiation.rates[0] == pytest.approx(true.radiation.rates[0], rel=0.3)
    assert found.missing.coupling == pytest.approx(true.missing.coupling, abs=0.1)
    # The balance weight narrows the noise that selected events show, and this fit ignores it.
    assert 0.7 < found.missing.widths[0] / true.missing.widths[0] < 1
    np.testing.assert_allclose(found.light.mass, true.light.mass, atol=0.06)
    jet = quarks.features(true, quarks.Surroundings(*jnp.array([0.7, -1.6, 0, 0, 0])))
    means = [
        mean_energy(quarks.network_row(s.b.hidden, s.b.output, jet), 80.0) for s in (true, found)
    ]
    assert float(means[1]) == pytest.approx(float(means[0]), rel=0.02)

    monkeypatch.setattr(fit_quarks, "_STEPS", 10)  # Here the network need only change.
    with jax.enable_x64(True):
        config, warnings = fit_showers(replace(events, jet_source=None)[:8000], start)
    kept = config.detector.showers
    assert warnings == [NO_SOURCES] and kept.b.lost == 0.15
    assert kept.b.displaced_odds == true.b.displaced_odds and kept.b.hidden != true.b.hidden
