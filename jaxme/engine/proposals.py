"""Proposals as one histogram per slot and variable, and their adaptation."""

from collections.abc import Sequence

import numpy as np

from jaxme.engine.problem import Variable

CELLS = 128
BINS = 128
#: The effective sample size at which an adaptation takes half of its step.
_HALF_TRUST = 12
#: The longest step, which leaves some of the old proposal as a floor.
_FULL_TRUST = 0.85


def cell_edges(variables: Sequence[Variable]) -> np.ndarray:
    """Even cells that span each variable's range, shape (variables, CELLS + 1)."""
    return np.array([np.linspace(each.low, each.high, CELLS + 1) for each in variables])


def normalised(mass: np.ndarray) -> np.ndarray:
    return mass / mass.sum(axis=-1, keepdims=True)


def adapt(
    variables: Sequence[Variable], old: np.ndarray, seen: np.ndarray, sample_size: np.ndarray
) -> np.ndarray:
    """Move proposals towards ``seen``, the weight that each cell received.

    The *ratio* of the two is smoothed, which keeps a narrow peak of the old proposal sharp. The
    step shrinks with the effective sample size, so that one heavy point cannot capture a proposal.
    """
    from scipy.ndimage import gaussian_filter1d  # slow to import, and a fit never needs it

    trust = _FULL_TRUST * sample_size / (sample_size + _HALF_TRUST)
    wanted = np.empty_like(old)
    for i, (variable, edges) in enumerate(zip(variables, cell_edges(variables), strict=True)):
        sigma = variable.bandwidth / (edges[1] - edges[0])
        mode = "wrap" if variable.periodic else "reflect"
        after = gaussian_filter1d(seen[:, i], sigma, mode=mode)
        before = gaussian_filter1d(old[:, i], sigma, mode=mode)
        wanted[:, i] = old[:, i] * after / before + 1e-300
    return old + trust[:, None, None] * (normalised(wanted) - old)
