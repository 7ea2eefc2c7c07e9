from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar
from support import toy_weights

import jaxme
from jaxme.engine.compiled import compiled
from jaxme.inference import fractions


def best_fractions(logs):
    """Of one channel at one node, from ln P as (processes, events)."""
    terms = fractions.make_terms(list(logs[:, :, None]))
    batch = fractions.Batch(terms, np.ones(logs.shape[1]), np.ones((1, logs.shape[1])))
    start = fractions.first_fractions(1, len(logs), 1)
    found = compiled(fractions.maximise_fractions)(batch, start)
    assert found.done.all() and found.fractions.min() >= 0
    return np.asarray(found.fractions[0, :, 0], float)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.floats(-4, 4), st.floats(0.1, 12), st.integers(0, 99))
def test_the_fraction_is_scipys_maximum(mean, spread, seed):
    ratio = np.random.default_rng(seed).normal(mean, spread, 50)

    def loss(f):
        return -np.log(f * np.exp(ratio) + 1 - f).sum()

    found = min(best_fractions(np.array([ratio, 0 * ratio]))[0], 1)
    assert loss(found) <= minimize_scalar(loss, bounds=(0, 1)).fun + 2e-3


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("present", [p for p in product((0, 1), repeat=4) if any(p)])
def test_four_fractions_are_those_of_expectation_maximisation(present, double):
    rng, centres = np.random.default_rng(present), np.array([0, 1, 2.5, 3.2])
    truth = np.array([0.5, 0.3, 0.15, 0.05]) * present
    logs = (
        -0.5 * (rng.normal(rng.choice(centres, 400, p=truth / truth.sum())) - centres[:, None]) ** 2
    )
    densities, expected = np.exp(logs), np.full(4, 0.25)
    for _ in range(3000):
        expected = expected * (densities / (expected @ densities)).mean(axis=1)
    with jax.enable_x64(double):
        found = best_fractions(logs)
    assert found.sum() == pytest.approx(1, abs=1e-5)
    gain = np.log(found @ densities / found.sum() / (expected @ densities)).sum()
    assert (-1e-8 if double else -2e-3) < gain < 0.01


def signed_sample(weights, seed):
    """1,000 top pairs, and 200 W + jets events of which the last 100 count negatively."""
    rng, top = np.random.default_rng(seed), weights.event < 1000
    rows = [*rng.choice(np.flatnonzero(top), 1000), *rng.choice(np.flatnonzero(~top), 200)]
    return replace(weights[rows], weight=np.repeat([1.0, -1.0], [1100, 100]))


def test_negative_weights_give_the_interior_maximum(demo_weights):
    """The expected values are from a scan of f between 0.8 and 1."""
    result = jaxme.fit(signed_sample(demo_weights, 0))
    assert result.converged and result.mt == pytest.approx(168.83, abs=0.1)
    assert result.kjes == pytest.approx(0.9968, abs=0.001)


def test_no_signed_sample_goes_wrong_in_silence(demo_weights):
    top = jaxme.fit(demo_weights[demo_weights.event < 1000])
    results = [jaxme.fit(signed_sample(demo_weights, seed)) for seed in range(1, 21)]
    trusted = [result for result in results if result.converged]
    assert len(trusted) >= 16
    for result in trusted:
        assert abs(result.mt - top.mt) < 3.5 * result.mt_error and 0.6 < result.mt_error < 1.5


def test_a_fraction_without_a_maximum_is_not_converged():
    signal, background = toy_weights(1000)[0], toy_weights(100, fraction=0, seed=1)[0]
    result = jaxme.fit([signal, replace(background, weight=-background.weight)])
    assert not result.converged and "did not converge" in str(result)
