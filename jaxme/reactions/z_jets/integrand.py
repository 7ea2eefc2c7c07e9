"""The Z + jets integrand, at every k from one set of points.

A slot has two jets for the partons, and says whether the leptons come from taus. Each point takes
one of the matrix element's 24 orders. The missing momentum enters as it does for the signal.
"""

from itertools import product
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.blocks.guesses import bell, mixed, pull_guess
from jaxme.blocks.jet import JET_RANGE
from jaxme.chains.virtualities import BANDWIDTH, Pole, virtuality
from jaxme.detector.assignment import Assignment
from jaxme.detector.model import Model, Tables, make_tables
from jaxme.detector.parts.leptons import lepton_factor, pull_unit
from jaxme.detector.plain import recoil_factor
from jaxme.engine.compiled import compiled
from jaxme.engine.problem import Variable
from jaxme.physics.couplings import Z_MASS, Z_WIDTH
from jaxme.physics.vectors import FourVector, add, along
from jaxme.physics.zjets import ORDERS
from jaxme.qmc.fusion import pin
from jaxme.reactions.w_jets.partons import tabulate_beams
from jaxme.reactions.z_jets.partons import collide, square, tau_decay, to_picobarn

#: In pb / GeV^4. It centres the integrand in float32's range.
UNIT = 1e-18
Z_POLE = Pole(Z_MASS**2, Z_MASS * Z_WIDTH)
#: In GeV: about how closely the first guesses match the missing momentum
_JET_CLOSURE, _TAU_CLOSURE = 9.0, 14.0
#: Which of the two partons are b quarks
_CASES = np.array(list(product((False, True), repeat=2)))


class Details(NamedTuple):
    """Of an ``Assignment``."""

    via_taus: Any
    b_odds: Any  # of each jet's score


@compiled
def tabulate(model: Model, mt: Array, kjes: Array) -> Tables:
    return make_tables(model, mt, kjes, tabulate_beams(model))


def variables(model: Model) -> tuple[Variable, ...]:
    """``pull_mass`` and ``pull_rest`` are the leptons' pulls, turned so that one moves their mass.

    For taus, ``boson`` is their virtuality's y, and ``split`` is ln x_1 / ln (x_1 x_2).
    """
    ends = np.array([1.0, model.config.collider.energy**2])
    low, high = np.arcsinh((ends - Z_POLE.mass_squared) / Z_POLE.mass_width)
    found = [
        Variable("order", 0.0, 1.0, 0.004),
        Variable("jet_0", *JET_RANGE),
        Variable("jet_1", *JET_RANGE),
        Variable("split", 0.0, 1.0, 0.06),
        Variable("boson", low, high, BANDWIDTH),
    ]
    if model.config.detector.leptons.smear:
        found += [Variable("pull_mass", -9.0, 9.0, 0.4), Variable("pull_rest", -7.0, 7.0, 1.5)]
    return tuple(found)


def _named(model: Model, points: Array) -> dict[str, Array]:
    return {each.name: row for each, row in zip(variables(model), points, strict=True)}


def _leptons(model: Model, slot: Assignment, x: dict[str, Array]) -> tuple[list[Array], Array]:
    """Their true energies, and the product of their W (E/2) dE per unit of the variables."""
    pulls = [jnp.zeros_like(x["order"])] * 2
    if model.config.detector.leptons.smear:
        first, second = (pull_unit(model, each) for each in slot.leptons)
        cosine, sine = first / jnp.hypot(first, second), second / jnp.hypot(first, second)
        pulls[0] = cosine * x["pull_mass"] + sine * x["pull_rest"]
        pulls[1] = sine * x["pull_mass"] - cosine * x["pull_rest"]
    found = [
        lepton_factor(model, each, pull) for each, pull in zip(slot.leptons, pulls, strict=True)
    ]
    return pin(([energy for energy, _ in found], found[0][1] * found[1][1]))


def _gap(slot: Assignment) -> Array:
    """The leptons' squared mass over the product of their energies."""
    return ((slot.leptons[0].direction - slot.leptons[1].direction) ** 2).sum()


def _decay_products(
    model: Model, slot: Assignment, x: dict[str, Array]
) -> tuple[list[FourVector], Array, Array]:
    """What the boson decays to, its squared mass, and the volume.

    With X = x_1 x_2 the product of the leptons' shares, taus add f(x_1) f(x_2) |ln X| ds / (X s).
    """
    energies, volume = _leptons(model, slot, x)
    visible = energies[0] * energies[1] * _gap(slot)
    s, slope = virtuality(x["boson"], Z_POLE)
    possible = slot.details.via_taus & (s > visible)
    log_share = pin(jnp.where(possible, jnp.log(visible / s), 0))
    shares = pin([jnp.exp(log_share * x["split"]), jnp.exp(log_share * (1 - x["split"]))])
    decays = [
        tau_decay(each.flavour, share) for each, share in zip(slot.leptons, shares, strict=True)
    ]
    taus = decays[0] * decays[1] * -log_share * slope / visible
    # A slot without taus does not depend on those two variables, so their ranges are divided out.
    boson = variables(model)[4]
    volume *= jnp.where(slot.details.via_taus, taus, 1 / (boson.high - boson.low))
    parents = [
        along(energy / share, each.direction)
        for energy, share, each in zip(energies, shares, slot.leptons, strict=True)
    ]
    return pin((parents, jnp.where(possible, s, visible), volume))


def integrand(
    model: Model, tables: Tables, slot: Assignment, seen: Assignment, points: Array, volume: Array
) -> Array:
    """(1, scales, points) in ``UNIT``. ``slot`` places the partons, and ``seen`` judges them."""
    x = _named(model, points)
    leptons, s, lepton_volume = _decay_products(model, slot, x)
    energies = pin([slot.jet_energy[i] * jnp.exp(x[f"jet_{i}"]) for i in range(2)])
    partons = [along(energies[i], slot.jet_direction[i]) for i in range(2)]
    order = jnp.minimum(x["order"] * len(ORDERS), len(ORDERS) - 1).astype(jnp.int32)
    collision = collide(model, tables.flux, [*partons, *leptons], s)
    squares = square(model, collision, order, jnp.asarray(_CASES)[..., None])

    total = add(*partons, *leptons)
    q = pin((total.x, total.y))
    volume *= lepton_volume * (energies[0] * energies[1] / 2) ** 2
    volume *= recoil_factor(model, tables, seen, q)
    mu = squares * (len(ORDERS) * to_picobarn(model) / UNIT) * volume[None]
    mu = pin(jnp.where(mu > 0, mu, 0))

    def jet_factor(jet: int, is_b: bool) -> Array:
        given = seen.jet_energy[jet], energies[jet][None], seen.jet_abs_eta[jet]
        density = model.jet_transfer(*given, is_b, tables.kjes[:, None])
        rate = model.detector.tags[int(is_b)]
        tag = jnp.where(seen.jet_tagged[jet], rate, 1 - rate)
        return pin(tag * (seen.details.b_odds[jet] if is_b else 1) * density)

    jets = [[jet_factor(jet, is_b) for is_b in (False, True)] for jet in range(2)]
    cases = enumerate(_CASES.astype(int))
    return sum(mu[i][None] * jets[0][first] * jets[1][second] for i, (first, second) in cases)[None]  # type: ignore[index]


def _closure(slot: Assignment, gains: list[Array], directions: list[Array], width: float) -> Array:
    """About how well true energies that are so much above the measured ones explain the event."""
    x, y = (slot.met[i] - gains[0] * directions[0][i] - gains[1] * directions[1][i] for i in (0, 1))
    square = (x**2 + y**2) / (2 * width**2)
    return jnp.exp(-square) + 0.004 * jnp.exp(-square / 10) + 1e-12


def _jet_guesses(model: Model, tables: Tables, slot: Assignment, x: Array) -> list[Array]:
    """Without taus, only the jets' errors can give a missing momentum."""
    gains, transfers = [], []
    for jet in range(2):
        energy = slot.jet_energy[jet] * jnp.exp(x)
        given = slot.jet_energy[jet], energy, slot.jet_abs_eta[jet], False, tables.kjes.mean()
        gains.append(pin(energy - slot.jet_energy[jet]))
        transfers.append(pin(model.jet_transfer(*given) / energy))
    guesses = []
    for own, other in ((0, 1), (1, 0)):
        both = [gains[own][None], gains[other][2::3, None]]
        closes = _closure(slot, both, [slot.jet_direction[i] for i in (own, other)], _JET_CLOSURE)
        closes = pin(closes * transfers[other][2::3, None]).sum(axis=0)
        measured = mixed(transfers[own], bell(x / 0.35))
        needed = mixed(transfers[own] * closes, measured)
        guesses.append(jnp.where(slot.details.via_taus, measured, needed))
    return guesses


def _tau_guesses(slot: Assignment, boson: Array, split: Array) -> list[Array]:
    """With taus, their neutrinos must add up to it. Each variable is summed over the other."""
    visible = slot.leptons[0].energy * slot.leptons[1].energy * _gap(slot)
    s, slope = virtuality(boson, Z_POLE)
    continuum = (s > 0.8 * visible) * slope * (visible / s) ** 2 / s
    peak = (s > 0.8 * visible) * (visible < Z_MASS**2) * 20 / jnp.cosh(boson)
    prior = pin(mixed(continuum + peak, bell(boson / 3)))
    log_gain = pin(jnp.log(jnp.maximum(s / visible, 1)))

    def joint(rows: slice, shares: Array) -> Array:
        logs = log_gain[rows, None] * shares[None], log_gain[rows, None] * (1 - shares[None])
        gains = [
            each.energy * (jnp.exp(log) - 1) for each, log in zip(slot.leptons, logs, strict=True)
        ]
        directions = [each.direction for each in slot.leptons]
        return pin(prior[rows, None] * _closure(slot, gains, directions, _TAU_CLOSURE))

    by_boson, by_split = joint(slice(None), split[4::8]), joint(slice(None, None, 2), split)
    return [mixed(by_boson.sum(axis=1), prior), mixed(by_split.sum(axis=0), jnp.ones_like(split))]


def first_proposal(model: Model, tables: Tables, slot: Assignment, centres: Array) -> Array:
    """The cells' probabilities before any point is drawn, up to a factor: (variables, cells)."""
    x = _named(model, centres)
    guesses = {"order": jnp.ones_like(x["order"])}
    guesses["jet_0"], guesses["jet_1"] = _jet_guesses(model, tables, slot, x["jet_0"])
    for name, guess in zip(
        ("boson", "split"), _tau_guesses(slot, x["boson"], x["split"]), strict=True
    ):
        guesses[name] = slot.details.via_taus * guess
    visible = slot.leptons[0].energy * slot.leptons[1].energy * _gap(slot)
    if model.config.detector.leptons.smear:
        width = jnp.hypot(*(pull_unit(model, each) for each in slot.leptons))
        mass = visible * jnp.exp(width * x["pull_mass"])
        shape = 0.1 + 1 / ((1 - Z_MASS**2 / mass) ** 2 + (Z_MASS * Z_WIDTH / mass) ** 2)
        guess = jnp.exp(-0.4 * x["pull_mass"] ** 2) * jnp.where(slot.details.via_taus, 1, shape)
        guesses["pull_mass"] = mixed(guess, pull_guess(x["pull_mass"]))
        guesses["pull_rest"] = pull_guess(x["pull_rest"])
    return jnp.stack(pin([guesses[name] for name in x]))
