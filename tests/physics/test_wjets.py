import json
from collections import Counter
from itertools import product
from math import factorial, pi, prod
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxme
from jaxme.api.models import make_model
from jaxme.errors import InputError
from jaxme.physics.couplings import PB_PER_INVERSE_GEV2
from jaxme.physics.pdf import FLAVOURS, xf
from jaxme.physics.vectors import FourVector
from jaxme.physics.wjets import sampled
from jaxme.physics.wjets.amplitudes import squares
from jaxme.physics.wjets.process import coupling_factor, matrix_element, w_propagator
from jaxme.physics.wjets.sampled import SAMPLED_DIMENSION, sampled_square
from jaxme.physics.wjets.wavefunctions import circuit_inputs
from jaxme.reactions.w_jets import partons
from jaxme.settings.physics import Physics

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "wjets_me.json").read_text())
PARAMETERS = REFERENCE["parameters"]
PHYSICS = Physics(g_weak=PARAMETERS["g_weak"], w_width=PARAMETERS["W_width"])
ALPHA_S = PARAMETERS["alpha_s"]


def momenta_of(process):
    return np.array([point["momenta"] for point in process["points"]]).transpose(1, 2, 0)


def all_outgoing(momenta):
    return np.concatenate([-momenta[:2], momenta[4:], momenta[2:4]])


def dot(p, q):
    return p[0] * q[0] - (p[1:] * q[1:]).sum(0)


def collision(jets):
    """Beams, lepton, neutrino and jets at five random points."""
    final = np.random.default_rng(jets).normal(0, 40, (jets + 2, 4, 5))
    final[:, 1:3] -= final[:, 1:3].mean(0)
    final[:, 0] = np.linalg.norm(final[:, 1:], axis=1)
    energy, _, _, z = final.sum(0)
    beams = [np.outer([1, 0, 0, sign], energy + sign * z) / 2 for sign in (1, -1)]
    return np.concatenate([beams, final])


@pytest.mark.parametrize("process", REFERENCE["processes"], ids=lambda p: p["process"])
def test_agrees_with_madgraph(process, x64):
    found = matrix_element(process["pdg"], momenta_of(process), PHYSICS, ALPHA_S)
    np.testing.assert_allclose(found, [point["me2"] for point in process["points"]], rtol=1e-10)


def every_term(odds, u, draw=sampled._draw):
    """In place of a draw: u numbers the option. With one flavour for each leg, that needs none."""
    if len(odds) == 5:
        return draw(odds, u)
    index = u.astype(np.int32)
    return index, (sampled._pick(odds, index) > 0).astype(odds.dtype)


@pytest.fixture(scope="module")
def summed_exactly():
    """The kernels' own matrix element, over all placements and helicities, and for one flavour."""
    choices = np.indices((30, 12, 16, 1, 1, 1)).reshape(SAMPLED_DIMENSION, -1)
    u = np.tile(choices + 0.5, 3).astype(np.float32)

    @jax.jit
    def terms(model, beams, state, jet_weights):
        state = jax.tree.map(lambda leaf: leaf.repeat(u.shape[1], axis=-1), state)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(sampled, "_draw", every_term)
            patch.setattr(partons, "_IS_B", np.arange(11))  # a weight for each flavour
            return partons.exact(model, beams, state, jet_weights, (len(choices.T),) * 3, u)[0]

    return lambda *arguments: np.asarray(terms(*arguments), float).sum()


@pytest.mark.parametrize("process", REFERENCE["processes"], ids=lambda p: p["process"])
def test_the_kernels_terms_add_up_to_madgraph(process, summed_exactly):
    """In float32, with the kernels' tables of parton densities, couplings and averages."""
    physics = {"g_weak": PHYSICS.g_weak, "w_width": PHYSICS.w_width, "alpha_s": ALPHA_S}
    model = make_model(jaxme.load_config(physics=physics)).for_kernel("float32")
    pdg, positive = np.array(process["pdg"]), process["pdg"][2] < 0
    # The kernels take all partons as outgoing, and a W- process as its CP image.
    signs = np.array([-1, -1, 1, 1, 1, 1]) * (1 if positive else -1)
    codes = np.delete(pdg, [2, 3])
    chosen = np.equal.outer(np.where(codes == 21, 21, signs * codes), FLAVOURS)
    beams = partons.tabulate_beams(model) * chosen[:2, None, None]
    in_protons = [pdg[0], 21 if pdg[1] == 21 else -pdg[1]]
    identical = prod(map(factorial, Counter(pdg[4:]).values()))
    for point in process["points"]:
        p = np.array(point["momenta"])
        mass_squared = 2 * dot(p[2], p[3])
        jets, leptons = (FourVector(*part.T[..., None]) for part in (p[4:], p[2:4]))
        state = partons.FinalState(jets, leptons, np.array([mass_squared]), np.array([positive]))
        found = summed_exactly(model, beams, state, chosen[2:]) * partons.to_picobarn(model)
        found *= w_propagator(PHYSICS, mass_squared) * (2 * pi) ** 14 / PB_PER_INVERSE_GEV2
        densities = np.asarray(xf(model.pdf, p[:2, 0] / 980, model.config.background.scale), float)
        flux = densities[[0, 1], [FLAVOURS.index(code) for code in in_protons]].prod()
        expected = flux * identical * point["me2"] / (2 * dot(p[0], p[1])) ** 2
        np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_no_jet_closed_form(x64):
    up, antidown, positron, neutrino = p = collision(0)
    propagator = w_propagator(PHYSICS, 2 * dot(positron, neutrino))
    expected = PHYSICS.g_weak**4 / 12 * (2 * dot(up, positron)) ** 2 * propagator
    np.testing.assert_allclose(matrix_element([2, -1, -11, 12], p, PHYSICS, 0.1), expected, 1e-11)


def test_one_jet_closed_form(x64):
    up, antidown, positron, neutrino, gluon = p = collision(1)
    mass2 = 2 * dot(positron, neutrino)
    spin = dot(up, positron) ** 2 + dot(antidown, neutrino) ** 2
    shape = mass2 * spin / (dot(up, gluon) * dot(antidown, gluon)) * w_propagator(PHYSICS, mass2)
    expected = 2 / 9 * PHYSICS.g_weak**4 * 4 * pi * 0.1 * shape
    found = matrix_element([2, -1, -11, 12, 21], p, PHYSICS, 0.1)
    np.testing.assert_allclose(found, expected, 1e-11)


def test_impossible_process_is_refused():
    with pytest.raises(InputError, match="do not form"):
        matrix_element([2, -2, -11, 12], collision(0), PHYSICS, 0.1)


@pytest.mark.parametrize("lines", [1, 2])
def test_gauge_invariance(lines, x64):
    """Adding its momentum to any gluon's polarisation changes nothing."""
    legs = all_outgoing(collision(4))[[2, 0, 1, 3, 4, 5, 6, 7]]
    rng = np.random.default_rng(1)
    across = np.cross(legs[2:6, 1:], rng.normal(size=(4, 3, 5)), axis=1) / legs[2:6, :1]
    vectors = np.pad(across, ((0, 0), (1, 0), (0, 0)))
    shifted = vectors + legs[2:6] * rng.normal(size=(4, 1, 5)) / 20
    broken = vectors + legs[2:6] * np.array([1, 0, 0, 0])[:, None] / 20
    t, x, y, z = np.concatenate([vectors, shifted, broken], axis=-1).swapaxes(0, 1)
    matrices = np.array([t + z, x, x, t - z, 0 * t, -y, y, 0 * t])
    kernel = jax.jit(lambda legs, matrices: squares(circuit_inputs(legs, matrices), 6, lines))
    plain, moved, wrong = np.split(np.asarray(kernel(np.tile(legs, 3), matrices)), 3, axis=-1)
    np.testing.assert_allclose(moved, plain, rtol=1e-9)
    assert np.abs(wrong / plain - 1).min() > 1e-3


def test_sampling_in_float32_sums_the_named_processes():
    """Each number of quark lines, against every process that a sparse set of weights allows."""
    allowed = [
        (-2, 21, 1, 3),
        (21, 1, -2, -4),
        (21, 1, 2, 5),
        (21, -1, -2, -5),
        (21, 2, 3),
        (21, -2, 1),
    ]
    rng, momenta = np.random.default_rng(2), momenta_of(REFERENCE["processes"][1])[..., :1]
    weights = rng.uniform(0.5, 2, (6, 11)) * [np.isin(FLAVOURS, codes) for codes in allowed]
    expected = np.zeros(3)
    for codes in product(*allowed):
        pdg = [code if code == 21 else -code for code in codes[:2]] + [-11, 12, *codes[2:]]
        try:
            with jax.enable_x64(True):
                (value,) = matrix_element(pdg, momenta, PHYSICS, ALPHA_S)
        except InputError:
            continue
        value *= prod(16 if code == 21 else 6 for code in codes[:2])
        value *= prod(map(factorial, Counter(codes[2:]).values()))
        value *= prod(row[FLAVOURS.index(code)] for row, code in zip(weights, codes, strict=True))
        expected[2 - codes.count(21) // 2] += value
    propagator = w_propagator(PHYSICS, 2 * dot(momenta[2], momenta[3]))
    expected /= coupling_factor(PHYSICS, ALPHA_S, 4) * propagator

    size = 30_000
    arrays = (all_outgoing(momenta), weights[..., None])
    arrays = [np.repeat(a.astype(np.float32), 3 * size, axis=-1) for a in arrays]
    u = rng.uniform(1e-7, 1 - 1e-7, (SAMPLED_DIMENSION, 3 * size)).astype(np.float32)
    found, flavours = jax.jit(sampled_square, static_argnums=2)(*arrays, (size,) * 3, u)
    found = np.asarray(found, float).reshape(3, size)
    error = found.std(axis=1) / size**0.5
    assert (error < 0.02 * expected).all()
    assert (np.abs(found.mean(axis=1) - expected) < 4 * error).all()
    assert (np.take_along_axis(weights, np.asarray(flavours), 1) > 0).all()
