import numpy as np
import pytest
from scipy.stats import norm

from jaxme.inference.separation import area_under_curve


def test_the_area_of_two_gaussians():
    first, second = np.random.default_rng(0).normal([[1], [0]], size=(2, 40_000))
    assert area_under_curve(first, second) == pytest.approx(norm.cdf(2**-0.5), abs=0.005)


def test_ties_weights_and_events_without_a_value():
    first, second = np.array([1, 2, np.nan]), np.array([1, 0])
    assert area_under_curve(first, second) == pytest.approx(3.5 / 6)
    assert area_under_curve(first, second, (np.array([2, 1, 0]), np.ones(2))) == pytest.approx(
        5 / 6
    )
