"""Sums by index, as a CPU does them and as an accelerator does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxme.engine.queue import add_blocks
from jaxme.qmc.sums import add_rows, histograms
from jaxme.tuning import ACCELERATOR, CPU, tuned

BOTH = pytest.mark.parametrize("tuning", [CPU, ACCELERATOR], ids=["cpu", "accelerator"])


@BOTH
def test_histograms_match_numpy(tuning):
    rng = np.random.default_rng(0)
    cell, weight = rng.integers(7, size=(3, 100), dtype=np.uint32), rng.random(100, np.float32)
    with tuned(tuning):
        found = jax.jit(histograms, static_argnums=2)(cell, weight, 8)
    np.testing.assert_allclose(found, [np.bincount(row, weight, 8) for row in cell], rtol=1e-6)


@BOTH
@pytest.mark.parametrize("counts", [[1, 0, 0, 0], [17, 0, 0, 0], [0, 33, 1, 5], [3, 0, 9, 0]])
def test_rows_match_numpy_and_spare_terms_add_nothing(tuning, counts):
    rng, index = np.random.default_rng(1), np.repeat(np.arange(4, dtype=np.int32), counts)
    values, totals = rng.random((len(index), 2), np.float32), rng.random((3, 2), np.float32)
    values[index == 3] = np.nan
    expected = totals + [values[index == row].sum(axis=0) for row in range(3)]
    with tuned(tuning):
        np.testing.assert_allclose(jax.jit(add_rows)(totals, index, values), expected, rtol=1e-6)


def test_a_rows_blocks_add_up_alike_wherever_it_stands_in_the_queue():
    """Rows with no blocks, with a few, and with more than there are lanes."""
    rng = np.random.default_rng(2)
    terms = rng.lognormal(0, 2, (40, 60)).astype(np.float32)
    start = rng.integers(5, size=40, dtype=np.int32)
    stop = start + rng.choice([0, 1, 3, 7, 11, 16, 50], 40).astype(np.int32)

    @jax.jit
    def sums(terms, start, stop):
        return add_blocks(
            jax.vmap(lambda row, block: row[block]), 16, terms, start, stop, jnp.zeros(40)
        )

    with tuned(ACCELERATOR):
        found = np.asarray(sums(terms, start, stop))
        for order in (rng.permutation(40) for _ in range(5)):
            np.testing.assert_array_equal(
                sums(terms[order], start[order], stop[order]), found[order]
            )
    expected = [row[a:b].sum(dtype=float) for row, a, b in zip(terms, start, stop, strict=True)]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
