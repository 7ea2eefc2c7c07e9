"""The recursion against Feynman diagrams written out with Dirac matrices, and closed forms."""

from itertools import product

import numpy as np
import pytest

from jaxme.physics import zjets
from jaxme.physics.couplings import Z_MASS, Z_WIDTH
from jaxme.physics.wjets.wavefunctions import polarisations
from jaxme.settings.physics import Physics

PHYSICS = Physics()
SINE2 = 1 - (PHYSICS.w_mass / Z_MASS) ** 2
METRIC = np.array([1, -1, -1, -1])
PAULI = np.array([np.eye(2), [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
GAMMA = np.array(
    [np.block([[0 * s, s], [sign * s, 0 * s]]) for s, sign in zip(PAULI, METRIC, strict=True)]
)


def dot(p, q):
    return (METRIC * p * q).sum()


def slash(p):
    return np.tensordot(METRIC * p, GAMMA, 1)


def propagator(p):
    return slash(p) / dot(p, p)


def spinor(p, left):
    """Of one chirality, for the momentum with its energy made positive."""
    matrix = np.tensordot(np.sign(p[0]) * p * (METRIC if left else 1), PAULI, 1)
    values, vectors = np.linalg.eigh(matrix)
    half = np.sqrt(values[1]) * vectors[:, 1]
    return np.concatenate([half, 0 * half] if left else [0 * half, half])


def sandwich(p, q, left, matrix):
    return spinor(p, left).conj() @ GAMMA[0] @ matrix @ spinor(q, left)


def current(p, q, left):
    return np.array([sandwich(p, q, left, gamma) for gamma in GAMMA]) / dot(p + q, p + q)


def coupling(code, left_quark, left_lepton, s):
    charge, isospin = (2 / 3, 0.5) if code % 2 == 0 else (-1 / 3, -0.5)
    weak = (isospin * left_quark - charge * SINE2) * (-0.5 * left_lepton + SINE2)
    return -charge + weak / (SINE2 * (1 - SINE2)) * s / (s - Z_MASS**2 + 1j * Z_MASS * Z_WIDTH)


def line(quark, antiquark, left, emissions):
    """The diagram with these (vector, momentum), in order from the quark."""
    matrix, flow = slash(emissions[0][0]), quark + emissions[0][1]
    for vector, momentum in emissions[1:]:
        matrix = matrix @ propagator(flow) @ slash(vector)
        flow = flow + momentum
    return sandwich(quark, antiquark, left, matrix)


def anywhere(quark, antiquark, left, gluons, boson):
    places = range(len(gluons) + 1)
    return sum(line(quark, antiquark, left, [*gluons[:i], boson, *gluons[i:]]) for i in places)


def transverse_vectors(k):
    first = np.cross(k[1:], [0.3, -0.5, 0.8])
    return [np.append(0, v / np.linalg.norm(v)) for v in (first, np.cross(k[1:], first))]


def with_gluons(code, quark, antiquark, k1, k2, leptons):
    s, total = dot(sum(leptons), sum(leptons)), 0
    hands = (True, False)
    for left, lepton, e1, e2 in product(hands, hands, *map(transverse_vectors, (k1, k2))):
        boson = current(leptons[1], leptons[0], lepton), sum(leptons)
        merged = dot(e1, e2) * (k1 - k2) + 2 * dot(k2, e1) * e2 - 2 * dot(k1, e2) * e1
        triple = anywhere(
            quark, antiquark, left, [(merged / dot(k1 + k2, k1 + k2), k1 + k2)], boson
        )
        a = anywhere(quark, antiquark, left, [(e1, k1), (e2, k2)], boson) - triple
        b = anywhere(quark, antiquark, left, [(e2, k2), (e1, k1)], boson) + triple
        colours = 16 / 3 * (abs(a) ** 2 + abs(b) ** 2) - 4 / 3 * (a * b.conjugate()).real
        total += abs(coupling(code, left, lepton, s)) ** 2 * colours
    return total * s**2


def with_quarks(codes, a, b, c, d, leptons):
    """The quarks are a and c."""
    s, total = dot(sum(leptons), sum(leptons)), 0

    def pairing(one, other, hands, lepton):
        boson = current(leptons[1], leptons[0], lepton), sum(leptons)
        lines, amplitude = (one, other), 0
        for i in range(2):
            gluon = current(*lines[1 - i], hands[1 - i]), sum(lines[1 - i])
            diagrams = anywhere(*lines[i], hands[i], [gluon], boson)
            amplitude += coupling(codes[i], hands[i], lepton, s) * diagrams
        return amplitude

    for *hands, lepton in product((True, False), repeat=3):
        direct = pairing((a, b), (c, d), hands, lepton)
        total += 2 * abs(direct) ** 2
        if codes[0] == codes[1]:
            crossed = pairing((a, d), (c, b), hands, lepton)
            total += 2 * abs(crossed) ** 2
            total += 4 / 3 * (direct * crossed.conjugate()).real * (hands[0] == hands[1])
    return total * s**2


def collision(seed):
    """All outgoing: two beams, two partons, l+ and l-, with the leptons' mass near the Z's."""
    final = np.random.default_rng(seed).normal(0, 40, (4, 4))
    final[:, 1:3] -= final[:, 1:3].mean(axis=0)
    final[:, 0] = np.linalg.norm(final[:, 1:], axis=1)
    final *= 88 / np.sqrt(2 * dot(*final[2:]))
    energy, _, _, z = final.sum(axis=0)
    beams = [-np.array([1, 0, 0, sign]) * (energy + sign * z) / 2 for sign in (1, -1)]
    return np.concatenate([beams, final])


def recursion(codes, legs):
    """For these outgoing flavours, with 0 for a gluon."""
    weights = np.eye(11)[5 + np.array(codes)][zjets.ORDERS].transpose(1, 2, 0)
    ordered = np.array([legs[[*order, 4, 5]] for order in zjets.ORDERS]).transpose(1, 2, 0)
    couplings = zjets.neutral_couplings(PHYSICS, np.full(24, 2 * dot(*legs[4:])))
    return float(zjets.flavour_sum(zjets.amplitude_products(ordered), couplings, weights).sum())


@pytest.mark.parametrize(
    "codes",
    [
        *([2, -2, 0, 0], [0, -1, 1, 0], [0, 0, -5, 5], [-4, 0, 0, 4]),
        *([2, -2, 1, -1], [-2, -1, 1, 2], [-1, 3, -3, 1], [-2, -2, 2, 2], [1, -1, -1, 1]),
    ],
    ids=str,
)
def test_agrees_with_the_diagrams(codes, x64):
    def diagrams(legs):
        quarks = [i for i, code in enumerate(codes) if code > 0]
        if 0 in codes:
            code = codes[quarks[0]]
            gluons = [legs[i] for i in range(4) if codes[i] == 0]
            return with_gluons(code, legs[quarks[0]], legs[codes.index(-code)], *gluons, legs[4:])
        b = codes.index(-codes[quarks[0]])
        (d,) = set(range(4)) - {*quarks, b}
        places = [quarks[0], b, quarks[1], d]
        return with_quarks([codes[i] for i in quarks], *legs[places], legs[4:])

    legs = collision(sum(np.abs(codes)))
    in_a_mirror = legs * [1, -1, 1, 1]
    assert recursion(codes, legs) == pytest.approx(
        (diagrams(legs) + diagrams(in_a_mirror)) / 2, 1e-9
    )


def test_no_flavour_is_created(x64):
    assert recursion([2, -1, 0, 0], collision(0)) == 0


def test_gauge_invariance(x64):
    """Adding its momentum to a gluon's polarisation changes nothing, and adding another does."""
    legs = collision(1)[[2, 0, 1, 3, 4, 5], :, None]
    plain = np.asarray(polarisations(legs[2:4], np.ones((2, 1), bool)))

    def with_added(vectors):
        t, x, y, z = vectors.swapaxes(0, 1) / 30
        matrices = plain + np.array([t + z, x, x, t - z, 0 * t, -y, y, 0 * t])
        return float(zjets.amplitude_products(legs, matrices)[0, 0])

    nominal = with_added(0 * legs[2:4])
    assert with_added(legs[2:4]) == pytest.approx(nominal, 1e-10)
    assert abs(with_added(legs[:2]) / nominal - 1) > 0.01


def test_a_soft_gluon_leaves_the_closed_form_of_one_jet(x64):
    """|A|^2 of one gluon, times the eikonal factor of its three colour dipoles."""
    legs = collision(2)
    soft = 1e-6 * legs[3]
    final = np.array([legs[2] + legs[3] - soft, soft, *legs[4:]])
    final[0, 0] = np.linalg.norm(final[0, 1:])
    energy, _, _, z = final.sum(axis=0)
    q, qbar = (-np.array([1, 0, 0, sign]) * (energy + sign * z) / 2 for sign in (1, -1))
    gluon, _, positive, negative = final
    spins = dot(q, negative) ** 2 + dot(qbar, positive) ** 2
    one_jet = 64 * dot(positive, negative) * spins / (dot(q, gluon) * dot(qbar, gluon))

    def dipole(p, k):
        return dot(p, k) / (dot(p, soft) * dot(k, soft))

    eikonal = 3 * (dipole(q, gluon) + dipole(qbar, gluon)) - dipole(q, qbar) / 3
    found = zjets.amplitude_products(np.array([q, qbar, *final])[..., None])[0, 0]
    assert found == pytest.approx(one_jet * eikonal, 1e-4)
