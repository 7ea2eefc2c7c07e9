"""W+ + 4 partons at 1960 GeV, by a second route, for tests/data/wjets_cross_section.json.

It adds up named processes, each summed exactly over helicities and colours, on plain phase space.
So it shares no sampling, flavour sum, luminosity table or phase-space map with the background.

    sigma = 1 / (2 shat) f(x1) f(x2) dx1 dx2 |M|^2 dPhi

Each parton has d^3p / (2E) = pT dpT deta dphi / 2. The W has ds dy / 2, and its decay dOmega / 8.
The beams' dx1 dx2 and the delta function of energy and momentum leave 2 / s.
"""

import json
import math
from itertools import combinations

import jax
import numpy as np
import physics_common as common

from jaxme.io.lhapdf import read_pdf
from jaxme.physics.pdf import FLAVOURS, xf
from jaxme.physics.wjets.process import GLUON, matrix_element
from jaxme.settings.physics import Physics

REFERENCE = json.loads((common.HERE.parent / "tests/data/wjets_cross_section.json").read_text())
PHYSICS = Physics(w_width=REFERENCE["W_width"])
ENERGY, PICOBARN = 1960.0, 0.3893794e9
JET_PT, JET_ETA, DELTA_R, LEPTON_PT, LEPTON_ETA = 20.0, 2.5, 0.5, 20.0, 2.0
#: By the reference's name: the proton's parton, the antiproton's, and each final state's quarks
PROCESSES = {
    "2 21 > 3 gluons": (2, GLUON, [(1,)]),
    "2 -1 > 2 gluons": (2, -1, [(1, -1), (2, -2), (3, -3), (4, -4)]),
    "2 -2 > 2 gluons": (2, -2, [(1, -2), (3, -4)]),
    "21 -1 > 3 gluons": (GLUON, -1, [(-2,)]),
    "2 -1 > 4 gluons": (2, -1, [()]),
    "1 -1 > 2 gluons": (1, -1, [(1, -2), (3, -4)]),
}
TRIALS, POINTS = 2**17, 512
PT_POWER, ETA_WIDTH, RAPIDITY_WIDTH = 1.1, 1.3, 0.8


def massless(pt, eta, phi):
    return pt * np.stack([np.cosh(eta), np.cos(phi), np.sin(phi), np.sinh(eta)])


def draw_jets(rng):
    """(4, jet, point), their volume, and the product of 1 + 1 / Delta R^2, or 0 if one is cut."""
    pt = JET_PT * (1 - rng.random((4, TRIALS))) ** (-1 / PT_POWER)
    pull, phi = rng.normal(size=pt.shape), rng.uniform(0, 2 * np.pi, pt.shape)
    eta = ETA_WIDTH * pull
    volume = pt**2 / 2 * (pt / JET_PT) ** PT_POWER / PT_POWER * 2 * np.pi
    volume = (volume * ETA_WIDTH * np.sqrt(2 * np.pi) * np.exp(pull**2 / 2)).prod(axis=0)
    closeness = (np.abs(eta) < JET_ETA).all(axis=0) * 1.0
    for i, j in combinations(range(4), 2):
        squared = (eta[i] - eta[j]) ** 2 + ((phi[i] - phi[j] + np.pi) % (2 * np.pi) - np.pi) ** 2
        closeness *= (squared > DELTA_R**2) * (1 + 1 / squared)
    return massless(pt, eta, phi), volume, closeness


def draw_leptons(rng, x, y):
    """The charged lepton and neutrino of a W with this pT, their volume, and its propagator."""
    mass, width = PHYSICS.w_mass, PHYSICS.w_width
    low, high = (np.arctan((s - mass**2) / (mass * width)) for s in (1.0, ENERGY**2))
    s = mass**2 + mass * width * np.tan(rng.uniform(low, high, TRIALS))
    propagator = 1 / ((s - mass**2) ** 2 + (mass * width) ** 2)
    pull = rng.normal(size=TRIALS)
    transverse, rapidity = np.sqrt(s + x**2 + y**2), RAPIDITY_WIDTH * pull
    w = np.stack([transverse * np.cosh(rapidity), x, y, transverse * np.sinh(rapidity)])
    eta = np.arctanh(rng.uniform(-1, 1, TRIALS))
    rest = massless(np.sqrt(s) / 2 / np.cosh(eta), eta, rng.uniform(0, 2 * np.pi, TRIALS))
    energy = (w * rest).sum(axis=0) / np.sqrt(s)
    lepton = np.vstack([energy, rest[1:] + (rest[0] + energy) / (w[0] + np.sqrt(s)) * w[1:]])
    volume = (high - low) / (mass * width * propagator) / 2 * (4 * np.pi / 8)
    volume *= RAPIDITY_WIDTH * np.sqrt(2 * np.pi) * np.exp(pull**2 / 2)
    return lepton, w - lepton, volume, propagator


def draw_points(rng):
    """Momenta as (particle, 4, point), their weight but for x f and |M|^2, x, and a guess."""
    jets, jet_volume, closeness = draw_jets(rng)
    lepton, neutrino, volume, propagator = draw_leptons(rng, *-jets[1:3].sum(axis=1))
    energy, _, _, z = jets.sum(axis=1) + lepton + neutrino
    x = np.stack([energy + z, energy - z]) / ENERGY
    beams = [np.outer([1, 0, 0, sign], x[i] * ENERGY / 2) for i, sign in enumerate((1, -1))]
    momenta = np.stack([*beams, lepton, neutrino, *jets.swapaxes(0, 1)])
    weight = PICOBARN * jet_volume * volume / (2 * np.pi) ** 14 / (x.prod(axis=0) * ENERGY**2) ** 2
    pt = np.hypot(lepton[1], lepton[2])
    keep = (pt > LEPTON_PT) & (np.abs(lepton[3]) < pt * np.sinh(LEPTON_ETA))
    keep &= (closeness > 0) & (x < 1).all(axis=0)
    guess = closeness * propagator / (jets[1] ** 2 + jets[2] ** 2).prod(axis=0) ** 0.6
    return momenta[..., keep], weight[keep], x[:, keep], guess[keep]


def invariants(momenta):
    """(point, term): a constant, and the logarithm of each pair's product."""
    products = [p[0] * q[0] - (p[1:] * q[1:]).sum(axis=0) for p, q in combinations(momenta, 2)]
    return np.column_stack([np.ones(momenta.shape[-1]), *np.log(products)])


def one_estimate(rng, densities_fn, powers):
    """Each process in pb, and for each the powers of the invariants that would improve the guess.

    The guess, with these ``powers``, only picks the points at which a matrix element is computed.
    """
    momenta, weight, x, plain = draw_points(rng)
    padded = np.pad(x, ((0, 0), (0, TRIALS - len(weight))), "edge")
    proton, antiproton = np.asarray(densities_fn(padded))[:, : len(weight)]
    terms, sigmas, better = invariants(momenta), [], []
    for (first, second, finals), own in zip(PROCESSES.values(), powers, strict=True):
        mirrored = second if second == GLUON else -second
        luminosity = proton[:, FLAVOURS.index(first)] * antiproton[:, FLAVOURS.index(mirrored)]
        guess = plain * np.exp(terms @ own)
        odds = weight * guess * np.maximum(luminosity, 0)
        rows = rng.choice(len(odds), POINTS, p=odds / odds.sum())
        squares = 0
        for quarks in finals:
            codes = [first, second, -11, 12, *quarks, *[GLUON] * (4 - len(quarks))]
            squares += matrix_element(codes, momenta[..., rows], PHYSICS, REFERENCE["alpha_s"])
        sigmas.append(odds.sum() / TRIALS * np.mean(squares / guess[rows]))
        better.append(np.linalg.lstsq(terms[rows], np.log(squares / plain[rows]))[0])
    return sigmas, np.array(better)


def main(argv=None):
    parser = common.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    options = parser.parse_args(argv)
    rng, grid = np.random.default_rng(0), read_pdf("CTEQ6L1")
    with jax.enable_x64(True):
        densities_fn = jax.jit(lambda x: xf(grid, x, REFERENCE["mu_F"]))
        repeats = 8 if options.quick else options.repeats
        powers = np.zeros((len(PROCESSES), 1 + math.comb(8, 2)))
        for pilots in (1, 3):
            powers = np.mean([one_estimate(rng, densities_fn, powers)[1] for _ in range(pilots)], 0)
        found = np.array([one_estimate(rng, densities_fn, powers)[0] for _ in range(repeats)])
    found = np.column_stack([found, found.sum(axis=1)])
    pairs = np.column_stack([found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(repeats)])
    numbers = dict(zip([*PROCESSES, "total"], pairs, strict=True))
    return common.record(options.output, "w_jets_cross_section", numbers)


if __name__ == "__main__":
    common.run(main)
