import numpy as np
import pytest

from jaxme.engine.lottery import draw_slots
from jaxme.engine.problem import Slots
from jaxme.engine.result import assemble

EVENTS, TERMS = 20_000, np.array([0.5, 0.2, 0.1, 0.1, 0.05, 0.03, 0.02])
GUESSES = np.array([9.0, 0.6, 0.3, 1.0, 0.1, 0.2, 0.05])  # poor on purpose


@pytest.fixture(scope="module")
def drawn():
    owner = np.repeat(np.arange(EVENTS), len(TERMS))
    key = np.arange(len(owner), dtype=np.uint32)
    slots = Slots(np.tile(TERMS, EVENTS), owner, key, np.ones(len(owner)), {})
    slots = draw_slots(slots, np.tile(GUESSES, EVENTS), 0.04)
    values = (slots.data * slots.factor)[:, None, None]
    zeros = np.zeros(EVENTS)
    return slots, assemble(values, slots.owner, zeros, zeros == 0, zeros)


def test_the_sum_is_unbiased_with_fewer_slots(drawn):
    slots, found = drawn
    totals = np.exp(found.log_density.ravel())
    assert totals.mean() == pytest.approx(1, abs=3 * totals.std() / EVENTS**0.5)
    assert len(slots.owner) < 0.7 * EVENTS * len(TERMS)
