from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom, rice
from support import DEMO

import jaxme
from jaxme.detector import transfer
from jaxme.detector.events import LIGHT, NO_ROLE
from jaxme.detector.parameters import Mixture
from jaxme.detector.parts import recoil
from jaxme.detector.tagging import tag_efficiency
from jaxme.detector.training import axis_correction, jet_sample
from jaxme.report.detector import plot_detector
from jaxme.settings.selection import Selection

ROW = np.array([-4, 0.01, 3, 0.08, 0.05, 0.001, -10, -0.1, 15, 0.1])
U = (np.arange(20_000) + 0.5) / 20_000


def test_jet_density_survival_and_draws_agree(x64):
    energy = np.linspace(-200, 300, 5001)
    density = np.asarray(transfer.jet_density(ROW, energy, 60.0))
    assert np.trapezoid(density, energy) == pytest.approx(1)
    above = np.trapezoid(density[2450:], energy[2450:])
    assert transfer.jet_survival(ROW, 45.0, 60.0) == pytest.approx(above, abs=1e-5)
    assert (transfer.draw_jet(ROW, 60.0, U) > 45).mean() == pytest.approx(above, abs=2e-4)


@pytest.mark.parametrize(("terms", "curved"), [((0.15, 0.03), False), ((0.002, 0.025), True)])
def test_lepton_density_matches_its_draws(terms, curved, x64):
    energy = np.linspace(1, 64, 4000)
    below = np.trapezoid(transfer.lepton_density(terms, curved, energy, 60.0, 0.8), energy)
    assert (transfer.draw_lepton(terms, curved, 60.0, 0.8, U) < 64).mean() == pytest.approx(
        below, abs=2e-4
    )


def test_missing_momentum_efficiency_is_the_rice_tail(x64):
    noise, r = Mixture(jnp.array([7.0, 30.0]), jnp.array([0.9, 0.1])), np.linspace(0, 300, 97)
    expected = 0.9 * rice.sf(20, r / 7, scale=7) + 0.1 * rice.sf(20, r / 30, scale=30)
    np.testing.assert_allclose(
        recoil.cut_efficiency(recoil.efficiency_table(noise, 20.0), r), expected, atol=2e-3
    )


@pytest.mark.parametrize("tags", range(5))
def test_tag_efficiency_is_binomial_for_equal_rates(tags):
    found = tag_efficiency(Selection(min_tags=tags), [0.3] * 4, [50.0] * 4)
    assert found == pytest.approx(binom.sf(tags - 1, 4, 0.3), rel=1e-5)


@pytest.mark.parametrize(
    ("terms", "curved", "expected"),
    [
        ((0.15, 0.03), False, np.hypot(0.15 / 8, 0.03)),
        ((0.002, 0.025), True, np.hypot(0.064, 0.025)),
    ],
)
def test_lepton_resolutions_are_the_documented_ones(terms, curved, expected):
    """At E = 64 GeV and pT = 32 GeV."""
    assert transfer.lepton_resolution(terms, curved, 64.0, 0.5) == pytest.approx(expected)


def test_resolution_widens_both_gaussians_and_moves_neither():
    before, after = (np.array(transfer.jet_shape(transfer.widened(ROW, f), 60.0)) for f in (1, 1.3))
    np.testing.assert_allclose(after / before, [1, 1.3, 1, 1.3, 1], rtol=1e-6)


@pytest.fixture(scope="module")
def events():
    return jaxme.generate(12_000, seed=3)


def test_generated_electrons_have_the_configured_resolution(events):
    electrons = events[events.channel == 0]
    true, terms = electrons.lepton_parton_energy, jaxme.load_config().detector.leptons.electron
    miss = electrons.lepton_pt * np.cosh(electrons.lepton_eta) / true - 1
    assert (miss / np.hypot(terms[0] / np.sqrt(true), terms[1])).std() == pytest.approx(1, abs=0.04)


def test_light_jets_are_learned_against_energies_that_give_the_w_its_mass(events):
    """Quarks that are all 3% too soft for their axes must change nothing."""
    factor = np.where(events.jet_role == LIGHT, 0.97, 1)
    soft = replace(events, jet_parton_energy=factor * events.jet_parton_energy)
    for is_b in (False, True):
        one, other = (jet_sample(each, jaxme.load_config(), is_b, 0) for each in (events, soft))
        np.testing.assert_allclose(other.parton, one.parton, rtol=1e-9)


@pytest.mark.release
def test_the_stray_switch_is_kept_and_a_shortage_is_said(events, caplog):
    events = events[:3000]
    off = jaxme.load_config(detector={"stray": {"fraction": 0}})
    assert jaxme.fit_detector(events, off, held_out=0).detector.stray == off.detector.stray
    assert "unmatched" not in caplog.text
    matched = events[(events.jet_role != NO_ROLE).all(axis=1)]
    assert (
        jaxme.fit_detector(matched, held_out=0).detector.stray == jaxme.load_config().detector.stray
    )
    assert "only 0 unmatched jets" in caplog.text


@pytest.mark.release
def test_the_fit_recovers_the_generating_model(events, tmp_path):
    config = jaxme.load_config()
    assert len(jaxme.read_events(events)[0]) == 12_000
    assert axis_correction(events, config) == pytest.approx(1, abs=0.002)
    fitted = jaxme.fit_detector(events, config, held_out=0)
    true, found = config.detector, fitted.detector
    # 30 GeV is where ignoring the pT threshold would show: it moves this chance by about 0.3.
    for name, parton, cut, tolerance in (("light", 30.0, 22.0, 0.04), ("b", 80.0, 70.0, 0.02)):
        chances = [
            transfer.jet_survival(np.array(getattr(d.jets, name)[0]), cut, parton)
            for d in (true, found)
        ]
        assert chances[1] == pytest.approx(float(chances[0]), abs=tolerance)
    assert found.tags.b == pytest.approx(true.tags.b, abs=0.014)
    assert found.tags.light == pytest.approx(true.tags.light, abs=0.006)
    assert found.leptons.muon[0] == pytest.approx(true.leptons.muon[0], rel=0.06)
    widths = [transfer.lepton_resolution(d.leptons.electron, False, 60.0, 1) for d in (true, found)]
    assert widths[1] == pytest.approx(float(widths[0]), rel=0.04)
    assert found.met.widths[0] == pytest.approx(true.met.widths[0], rel=0.06)
    assert found.stray.fraction == pytest.approx(true.stray.fraction, abs=0.12)
    means = [np.dot(d.pair_pt.widths, d.pair_pt.weights) for d in (true, found)]
    assert means[1] == pytest.approx(means[0], rel=0.05)
    plot_detector(events, fitted, tmp_path / "fit.png")
    assert (tmp_path / "fit.png").stat().st_size > 10_000


def test_the_fit_says_what_it_lacks():
    with pytest.raises(jaxme.InputError, match="jetN_role"):
        jaxme.fit_detector(DEMO)
    with pytest.raises(jaxme.InputError, match="at least 100"):
        jaxme.fit_detector(jaxme.generate(30))
