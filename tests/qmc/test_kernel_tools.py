import jax.numpy as jnp
import numpy as np
from scipy.stats import qmc

from jaxme.engine.interpolation import choose_axis
from jaxme.processes.sampling import _SPACINGS
from jaxme.qmc import owen
from jaxme.qmc.chebyshev import contract, make_axis
from jaxme.qmc.maps import apply_map, centres, make_map
from jaxme.settings.integration import Grid


def test_unscrambled_digits_are_scipys_points():
    ours = np.hstack([owen._reverse(np.asarray(owen._digits(32, 64, block))) for block in range(4)])
    theirs = qmc.Sobol(32, scramble=False).random(256)
    assert sorted(map(tuple, ours.T / 2**32)) == sorted(map(tuple, theirs))


def test_blocks_form_a_net_and_keys_are_independent():
    keys = np.arange(400, dtype=np.uint32)
    u = np.concatenate([owen.owen_points(keys, block, 3, 32, np.float32) for block in (0, 1)], -1)
    assert (np.sort(np.floor(u * 64)) == np.arange(64)).all()
    assert (np.sort(np.floor(u[0] * 8) * 8 + np.floor(u[1] * 8)) == np.arange(64)).all()
    estimates = np.prod(2 * u.astype(float), axis=0).mean(axis=-1)
    assert abs(estimates.mean() - 1) < 3.5 * estimates.std() / 20
    assert abs(np.corrcoef(estimates[1:], estimates[:-1])[0, 1]) < 3.5 / 20


def test_a_map_and_its_jacobian_integrate_a_gaussian(x64):
    edges = np.linspace(-8, 8, 201)
    x, slope = apply_map(
        make_map(edges, 1 / (1 + centres(edges) ** 2), 64), (jnp.arange(2**16) + 0.5) / 2**16
    )
    assert (np.diff(x) > 0).all()
    np.testing.assert_allclose((np.exp(-0.5 * x**2) * slope).mean(), np.sqrt(2 * np.pi), rtol=1e-6)


def test_the_default_nodes_leave_no_slope_that_would_move_a_fit():
    """One event's ln P is a peak of 10 GeV over a floor. Its information is 1 / (20 GeV)^2."""
    grid = Grid()
    axis, peaks = (
        choose_axis(grid.mt_values, _SPACINGS[0]),
        np.random.default_rng(0).normal(172, 10, (2000, 1)),
    )

    def mean_log(masses):
        return np.log(np.exp(-0.5 * ((masses - peaks) / 10) ** 2) + 0.1).mean(axis=0)

    residual = axis.spread @ mean_log(axis.nodes) - mean_log(np.array(grid.mt_values))
    assert np.abs(np.diff(residual)).max() * 20**2 < 0.02


def test_chebyshev_axis_is_exact_for_polynomials():
    points = np.linspace(160, 184, 25)
    axis = make_axis(tuple(points), 5)
    np.testing.assert_allclose(
        contract(axis.spread, (axis.nodes - 170) ** 4, 0), (points - 170) ** 4, atol=1e-8
    )
    assert not make_axis((1.0, 2.0), 5).last_terms.any()
