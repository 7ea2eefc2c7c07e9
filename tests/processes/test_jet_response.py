"""Each jet's response, against new integrals of the events with that jet changed."""

from functools import partial

import numpy as np
import pytest
from support import DEMO

import jaxme
from jaxme.api.models import load_theory
from jaxme.detector.observables import jet_count
from jaxme.detector.raw import with_jets_times
from jaxme.processes import jet_response
from jaxme.processes.weigh import integrals


def test_a_jet_that_moves_alone_keeps_its_curvature():
    """Three jets of four, with (g, c) = (2, -50), (-1, -30) and (3, -10)."""
    by_jet = np.array([[2, -50], [-1, -30], [3, -10], [0, 0]]).reshape(1, 4, 2, 1, 1)
    response = jet_response.Response(np.repeat(by_jet, 3, axis=0), np.zeros((3, 2, 1, 1)))
    shifts = np.array([[0.02, 0, 0, 0], [0.02, 0.02, 0.02, 0.02], [0.02, 0.02, 0, 0]])
    x, u = (jet_response.Exponents(shifts, np.full((3, 4), each)) for each in (0.0, 0.05))
    found = jet_response.log_change(response, x, u).sum(axis=0).ravel()
    np.testing.assert_allclose(found, [0.04 - 0.01, 0.08, 0.02 - 0.008])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "file"),
    [("tevatron", "demo"), pytest.param("tevatron-v2", "demo-v2", marks=pytest.mark.release)],
)
@pytest.mark.parametrize(("process", "precision"), [(0, 0.02), (1, 0.002)])
def test_the_response_is_the_change_of_the_integral(preset, file, process, precision):
    settings = {"precision": precision, "shower_parameters": False}
    theory = load_theory(jaxme.load_config(preset, integration=settings))
    integrate_fn = partial(integrals, theory, theory.processes[process])
    events = jaxme.read_events(DEMO.with_name(f"{file}.parquet"), preset)[0]
    # The background's response leaves out the W's recoil against a fifth jet.
    wanted = 5 if process == 0 else 4
    events = events[np.argsort(jet_count(events) != wanted, kind="stable")[:8]]
    found = integrate_fn(events, remeasured=jet_response.probes(events, theory.config))
    changes = jet_response.changes_of((), found.log_variations)
    response = jet_response.response_of(events, theory.config, changes)
    assert np.abs(response.by_jet[:, 5:]).max(initial=0) < 1e-3

    chosen = np.arange(8) % jet_count(events)
    x = 0.05 * (np.arange(events.jet_pt.shape[1]) == chosen[:, None])
    plain, up, down = (
        integrate_fn(with_jets_times(events, np.exp(sign * x))).log_density for sign in (0, 1, -1)
    )
    np.testing.assert_array_equal(found.log_density, plain)
    middle = plain.shape[1] // 2
    expected = (up - down)[:, middle]
    u = jet_response.smearing(events, theory.config)
    raised, lowered = (
        jet_response.log_change(response, jet_response.Exponents(sign * x, 0 * x), u).sum(axis=0)
        for sign in (1, -1)
    )
    miss = (raised - lowered)[:, middle] - expected
    assert np.linalg.norm(miss) < 0.2 * np.linalg.norm(expected)
    for sign in (1, -1):
        steps = jet_response.smearing(events, theory.config, sign)
        smeared = integrate_fn(with_jets_times(events, np.exp(sum(steps)))).log_density - plain
        wrong = jet_response.log_change(response, steps, u).sum(axis=0) - smeared
        assert np.linalg.norm(wrong[:, middle]) < 0.12 * np.linalg.norm(smeared[:, middle])
    # The background's response hardly depends on k, and the new integrals' noise would hide it.
    if process == 0:
        miss, expected = (each[:, 16] - each[:, 4] for each in (miss, expected))
        assert np.linalg.norm(miss) < 0.3 * np.linalg.norm(expected)
