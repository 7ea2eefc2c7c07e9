"""Profiles of a Gaussian model, whose shifts are measured with a known noise."""

import numpy as np
import pytest

from jaxme.analysis import expectation
from jaxme.analysis.controls import Controls
from jaxme.analysis.patch import patch_near
from jaxme.analysis.pools import GROUPS
from jaxme.analysis.profile import make_profile
from jaxme.analysis.variations import Shift
from jaxme.api.models import load_theory
from jaxme.inference.constraints import check_constraints

FEATURES = 60
SIZE = 2 + FEATURES


def controls_of(residuals):
    """Every error of the data is 1, and the nominal simulation is exact."""
    slopes, slope_noise = np.zeros((FEATURES, 2)), np.zeros((GROUPS, SIZE, 2))
    given = np.zeros((GROUPS, SIZE)), slopes, slope_noise, np.ones(FEATURES), 14, 1e6
    return Controls(np.eye(SIZE), residuals, np.eye(SIZE), *given)


def true_shift(information):
    """It moves the mass by 3, and the features by so many errors in all."""
    return np.array([3, 0, *np.full(FEATURES, information / np.sqrt(FEATURES))])


def measured(shift, error, rng):
    groups = rng.normal(0, error / np.sqrt(GROUPS), (GROUPS, SIZE)) * (np.arange(SIZE) >= 2)
    return Shift(shift + groups.sum(axis=0), groups - groups.mean(axis=0))


def outcome(information, error, rng):
    """The profiled mass, its total error, and the nuisance's error."""
    shift = true_shift(information)
    z, b = rng.normal(size=SIZE) + rng.normal() * shift, measured(shift, error, rng)
    profile = make_profile(controls_of(z[2:]), {"v": b}, ["v"])
    total = profile.covariance()
    row = profile.estimator(total)[0]
    variance = row @ (profile.data_covariance + profile.shifts_covariance) @ row
    variance += (row @ profile.moved_by(b, "v").value) ** 2
    return row @ np.append(z[:2], profile.residuals), np.sqrt(variance), profile.pull(total, "v")[1]


def test_an_exact_shift_gives_the_textbook_constraint():
    _, error, pull_error = outcome(2.0, 0.0, np.random.default_rng(0))
    assert pull_error == pytest.approx(1 / np.sqrt(1 + 2.0**2))
    assert error == pytest.approx(np.hypot(1, 3 * pull_error))


@pytest.mark.parametrize("error", [0.3, 1.0, 5.0])
def test_noise_alone_constrains_nothing(error):
    rng = np.random.default_rng(1)
    _, errors, pull_errors = np.array([outcome(0.0, error, rng) for _ in range(100)]).T
    assert (pull_errors == 1).all()
    np.testing.assert_allclose(errors, np.hypot(1, 3))


def test_a_noisy_shift_is_used_as_far_as_it_is_known_and_covers():
    """Its noise would fake 60% more information."""
    rng = np.random.default_rng(2)
    masses, errors, _ = np.array([outcome(3.0, 0.3, rng) for _ in range(600)]).T
    assert np.hypot(1, 3 / np.sqrt(10)) < errors.mean() < 1.7
    assert (masses / errors).std() == pytest.approx(1, abs=3 / np.sqrt(2 * 600))


@pytest.mark.parametrize("scale", [0.94, 0.97, 1.03])
def test_the_expected_fit_finds_the_floor_of_a_narrow_valley(scale):
    """The two shower parameters are correlated by 0.998, as with ``lhc-v2``."""
    theory = load_theory("lhc-v2")
    patch = patch_near(
        173, 1, theory.config, check_constraints(theory.config, theory.parameters, {}, {})
    )
    mt, kjes, fsr, masses = patch.space.nodes().T
    whole = np.log(masses / scale) + 0.02 * fsr
    squares = (
        (mt - 172.4) ** 2 * 30 + (kjes - 1) ** 2 * 1e6 + whole**2 * 1e6 + (fsr - 0.3) ** 2 * 1.6
    )
    peak = expectation._peak(patch, np.tile(-squares / 4, (2, 1)), 8)
    assert peak.x == pytest.approx([172.4, 1, 0.3, scale * np.exp(-0.006)], abs=2e-3)
    assert peak.covariance[2, 2] == pytest.approx(1 / 1.6, rel=0.01)
