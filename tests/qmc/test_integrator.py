import doctest
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxme import qmc
from jaxme.errors import InputError
from jaxme.qmc import Cauchy, Normal, Uniform, convergence, integrate, integrator, sample


def smooth(x):
    return jnp.array([jnp.exp(x.sum()), jnp.prod(2 * x)])


EXACT = np.array([(np.e - 1) ** 3, 1])


def test_public_names():
    names = "SEQUENCES Cauchy Integral Normal Uniform convergence integrate sample"
    assert qmc.__all__ == names.split()
    assert doctest.testmod(integrator) == (0, 2)


@pytest.mark.parametrize("sequence", qmc.SEQUENCES)
def test_every_sequence_gives_the_integral(sequence):
    result = integrate(smooth, 3, points=2**14, sequence=sequence)
    assert (result.status, result.points) == ("ok", 2**14)
    assert np.all(abs(result.value - EXACT) < 4 * result.standard_error)
    if sequence in ("sobol", "niederreiter"):
        assert np.all(abs(result.value - EXACT) < 0.1 * result.standard_error)


def test_estimates_follow_their_definitions_on_warnocks_replicas(x64):
    points = sample(12, 2**14, scramble=False)
    for result in convergence(smooth, 3, [1536, 20480, 2**16], scramble=False):
        x = points[: result.points // 4].reshape(-1, 4, 3)
        values = np.stack([np.exp(x.sum(axis=-1)), (2 * x).prod(axis=-1)], axis=-1)
        np.testing.assert_allclose(result.replicas, values.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(result.error, stats.sem(values.mean(axis=0)), rtol=1e-7)
        np.testing.assert_allclose(result.standard_error, stats.sem(values.reshape(-1, 2)))


def test_epsilon_k_covers_as_students_t_says():
    trials = 400
    results = [integrate(smooth, 3, points=2**10, sequence="random", seed=s) for s in range(trials)]
    covered = sum(abs(result.value[0] - EXACT[0]) < result.error[0] for result in results)
    assert stats.binomtest(covered, trials, 2 * stats.t.cdf(1, 3) - 1).pvalue > 0.003


def test_inverse_cdfs_bring_their_jacobian():
    def fn(x):
        return jnp.exp(-((x[0] - 1) ** 2) / 8) / ((x[1] - 80) ** 2 + 4) * x[2] * jnp.exp(-x[3])

    maps = [Normal(1, 2), Cauchy(80, 2, 78, np.inf), Uniform(1, 3), lambda u: -jnp.log(u)]
    exact = np.sqrt(8 * np.pi) * (3 * np.pi / 8) * 4
    assert integrate(fn, 4, inverse_cdfs=maps).value == pytest.approx(exact, rel=1e-4)


def test_precision_is_reached_or_the_status_says_not():
    result = integrate(smooth, 3, points=2**8, precision=1e-4)
    assert result.status == "ok" and 2**8 < result.points < 2**22
    assert np.all(result.error <= 1e-4 * result.value)
    np.testing.assert_allclose(result.value, EXACT, rtol=5e-4)
    limited = integrate(smooth, 3, points=2**8, precision=1e-7, max_points=2**14, sequence="random")
    assert (limited.status, limited.points) == ("point limit", 2**14)


def test_zero_and_nan_are_never_converged():
    options = {"points": 64, "precision": 0.1, "max_points": 256}
    assert integrate(lambda x: x[0] > 2, 1, **options).status == "point limit"
    assert integrate(lambda x: jnp.log(x[0] - 0.5), 1, **options).status == "not finite"


def test_args_compile_once_and_tiny_values_keep_their_error():
    traces = []

    def fn(x, size):
        traces.append(1)
        return size * x[0]

    for seed, size in enumerate((1e-30, 1.0, 1e30)):
        result = integrate(fn, 1, points=1024, args=(size,), seed=seed)
        assert result.standard_error / size == pytest.approx((12 * 1024) ** -0.5, rel=0.01)
    assert len(traces) == 1


def test_complex_integrand():
    result = integrate(lambda x: jnp.exp(1j * jnp.pi * x[0]), 1, points=2**12)
    assert result.value == pytest.approx(2j / np.pi, abs=1e-4)


@pytest.mark.parametrize(
    "option",
    [
        {"points": 1000},
        {"points": 2.0**10},
        {"sequence": "halton"},
        {"seed": -1},
        {"precision": 0},
        {"max_points": 16, "precision": 0.1},
        {"replicas": 1, "precision": 0.1},
        {"inverse_cdfs": [Normal()]},
    ],
)
def test_bad_options_are_refused_by_name(option):
    with pytest.raises(InputError, match=next(iter(option))):
        integrate(smooth, 3, **option)


def test_the_manuals_example():
    page = (Path(__file__).parents[2] / "docs" / "integrator.md").read_text(encoding="utf-8")
    names = {}
    exec(page.split("```python")[1].split("```")[0], names)
    assert names["result"].status == "ok"
    np.testing.assert_allclose(names["result"].value, (2 * np.pi) ** 1.5 * np.array([1, 3]), 4e-4)
