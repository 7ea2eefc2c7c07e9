import numpy as np
import pytest
from scipy.stats import qmc

from jaxme.qmc import SEQUENCES, sample
from jaxme.qmc.ranlux import Ranlux
from jaxme.qmc.sequences import blocks, to_unit


def bits(sequence, dimension, size, count=1, scramble=False, seed=0):
    stream = blocks(sequence, dimension, size, scramble=scramble, seed=seed)
    return np.hstack([next(stream) for _ in range(count)]).T


def test_sobol_is_scipys():
    expected = qmc.Sobol(40, scramble=False).random(1024)
    np.testing.assert_array_equal(bits("sobol", 40, 128, 8) / 2**32, expected)


def test_niederreiter_starts_as_in_gsl():
    expected = [(0, 0, 0), (0.5, 0.5, 0.75), (0.75, 0.25, 0.3125), (0.25, 0.75, 0.5625)]
    np.testing.assert_array_equal(bits("niederreiter", 3, 4) / 2**32, expected)


def test_niederreiters_millionth_point_is_boosts():
    """The top 32 bits from niederreiter_base2 of Boost 1.81, in 64 dimensions."""
    stream = blocks("niederreiter", 64, 2**12, scramble=False, seed=0)
    for _ in range(10**6 // 2**12):
        next(stream)
    point = next(stream)[:, 10**6 % 2**12].tolist()
    assert [point[i] for i in (12, 24, 39, 63)] == [2498402176, 2035716576, 2235183584, 3564087047]
    assert sum(point) == 133696946565


def test_mersenne_twister_meets_the_cpp_standard():
    assert bits("mersenne", 1, 10_000, seed=5489)[-1, 0] == 4123659995


def test_ranlux_is_gsls():
    numbers = bits("ranlux", 1, 1000, 10, seed=314159265)[:, 0] >> 8
    assert numbers[[0, 1, 2, -1]].tolist() == [9056646, 12776696, 1011656, 12077992]
    assert Ranlux(314159265, luxury=4).draw(10_000)[-1] == 165942


@pytest.mark.parametrize("sequence", SEQUENCES)
def test_points_depend_on_the_seed_and_not_on_the_block(sequence):
    whole = bits(sequence, 5, 64, scramble=True, seed=3)
    np.testing.assert_array_equal(whole, bits(sequence, 5, 1, 64, scramble=True, seed=3))
    assert (whole != bits(sequence, 5, 64, scramble=True, seed=4)).mean() > 0.99


@pytest.mark.parametrize("sequence", ["sobol", "niederreiter"])
def test_scrambling_keeps_the_net(sequence):
    x, y = sample(2, 256, sequence=sequence, seed=1).T
    for columns in 2 ** np.arange(9):
        cells = np.floor(x * columns) * 256 + np.floor(y * (256 // columns))
        assert len(set(cells)) == 256


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_no_point_is_on_the_boundary(dtype):
    low, high = to_unit(np.array([0, 2**32 - 1], np.uint32), dtype)
    assert 0 < low == 1 - high and low.dtype == dtype
