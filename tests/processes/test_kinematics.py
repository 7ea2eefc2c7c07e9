"""Solutions go back into their constraints, and Jacobians integrate to known volumes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import showered

from jaxme.api.models import make_model
from jaxme.blocks.ellipse import ellipse_of, normal_plane, on_ellipse
from jaxme.blocks.line import cauchy_quantile, on_line
from jaxme.blocks.neutrino import measured_masses
from jaxme.physics.vectors import add, along, dot, massless
from jaxme.processes.assignments import slots_of
from jaxme.reactions.paper.quartic import real_roots, solve_leptonic
from jaxme.reactions.top_pairs import LEPTON_JETS

SLOTS = slots_of(LEPTON_JETS.response(make_model("tevatron")), showered()[:20]).data
U = (np.arange(4096) + 0.5) / 4096
quick = settings(derandomize=True, deadline=None, max_examples=25)
slots = st.integers(0, 239).map(lambda i: jax.tree.map(lambda array: array[i], SLOTS))
momenta = st.tuples(st.floats(-150, 150), st.floats(-150, 150))


def mass2(*vectors):
    return dot(add(*vectors), add(*vectors))


def axes_of(slot):
    return along(1.0, slot.leptons[0].direction), along(1.0, slot.jet_direction[0])


@quick
@given(slots, momenta, st.floats(3, 30))
def test_ellipse_constraints_and_volume(slot, target, tolerance):
    with jax.enable_x64(True):
        lepton, b = along(50.0, slot.leptons[0].direction), along(70.0, slot.jet_direction[0])
        ellipse = ellipse_of(axes_of(slot), lepton, b, 6400.0, 30000.0)
        found = on_ellipse(ellipse, target, tolerance, jnp.asarray(U))
        np.testing.assert_allclose(mass2(found.momentum), 0, atol=0.01)
        np.testing.assert_allclose(mass2(lepton, found.momentum), 6400, rtol=1e-6)
        np.testing.assert_allclose(mass2(lepton, b, found.momentum), 30000, rtol=1e-6)
        assert found.jacobian.mean() == pytest.approx(np.pi / (2 * mass2(lepton, b)), rel=1e-4)


@quick
@given(slots, momenta)
def test_line_jacobian_integrates_a_gaussian_in_rapidity(slot, pt):
    with jax.enable_x64(True):
        lepton, b = along(50.0, slot.leptons[0].direction), along(70.0, slot.jet_direction[0])
        u = (jnp.arange(2**17) + 0.5) / 2**17
        found = on_line(lepton, b, (pt[0], 10 + abs(pt[1])), (6464.0, 165.0), (29756.0, 255.0), u)
        p = found.momentum
        bell = jnp.exp(-0.5 * jnp.arctanh(p.z / p.e) ** 2)
        assert (bell * found.jacobian).mean() == pytest.approx(np.sqrt(np.pi / 2), rel=0.01)
        np.testing.assert_allclose(mass2(lepton, b, p), found.s_top, rtol=1e-5)


@quick
@given(slots, st.floats(0, 1))
def test_the_quartic_finds_a_known_solution(slot, angle):
    with jax.enable_x64(True):
        lepton, b = along(50.0, slot.leptons[0].direction), along(70.0, slot.jet_direction[0])
        s = jnp.array([6400.0]), jnp.array([30000.0])
        ellipse = ellipse_of(axes_of(slot), lepton, b, *s)
        neutrino = on_ellipse(ellipse, (0, 0), 10.0, jnp.array([angle])).momentum
        directions = slot.leptons[0].direction, slot.jet_direction[0]
        found, solved = solve_leptonic(
            *directions, lepton, (b.x + neutrino.x, b.y + neutrino.y), *s
        )
        assert np.abs(found.e[solved.jacobian > 0] - 70).min() < 1e-3


def test_the_cauchy_quantile_is_the_tangent(x64):
    u = np.linspace(0, 1, 1001)
    expected = np.tan(np.pi * (1 - 1e-6) * (u - 0.5))
    np.testing.assert_allclose(cauchy_quantile(jnp.asarray(u)), expected, rtol=1e-9)


@quick
@given(slots, st.floats(-2, 2))
def test_the_missing_momentum_gives_the_leptonic_masses(slot, rapidity):
    with jax.enable_x64(True):
        slot = slot._replace(met=np.array([90.0, -120.0]))
        neutrino = massless(90.0, -120.0, rapidity)
        lepton = along(slot.leptons[0].energy, slot.leptons[0].direction)
        b = along(slot.jet_energy[0], slot.jet_direction[0])
        s_w, s_tops = measured_masses(lepton, b, slot.met, mass2(lepton, neutrino))
        assert s_w == pytest.approx(mass2(lepton, neutrino), abs=2)
        assert np.abs(s_tops / mass2(lepton, b, neutrino) - 1).min() < 0.03
        # A W that is too light for its transverse mass takes that instead.
        beside = massless(90.0, -120.0, np.arctanh(slot.leptons[0].direction[2]))
        s_w, s_tops = measured_masses(lepton, b, slot.met, 0.0)
        assert s_w == pytest.approx(mass2(lepton, beside), abs=2)
        np.testing.assert_allclose(s_tops, mass2(lepton, b, beside), rtol=1e-3)


def test_real_roots_match_numpy(x64):
    coefficients = np.random.default_rng(0).normal(0, 3, (4, 200))
    roots, real = map(np.asarray, real_roots(*coefficients))
    for i in range(200):
        expected = np.roots([1, *coefficients[:, i]])
        np.testing.assert_allclose(
            np.sort(roots[real[:, i], i]), np.sort(expected[expected.imag == 0].real), atol=1e-6
        )


def test_back_to_back_lepton_and_b(x64):
    direction = np.array([0.6, 0.0, 0.8])
    plane = np.array(normal_plane(along(1.0, direction), along(1.0, -direction)))
    np.testing.assert_allclose(plane @ np.diag([-1, 1, 1, 1]) @ plane.T, np.eye(2), atol=1e-12)
    np.testing.assert_allclose(plane[:, 1:] @ direction, 0, atol=1e-12)
