"""Z + jets drawn from the model that the density integrates: sigma_obs and events.

Few trials pass the Z window and the cut on the missing momentum. So the uniform numbers are steered
towards those that did in a few pilot runs, and only a trial that passes gets a matrix element.
"""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.chains.phase_space import two_body
from jaxme.detector.events import BOTTOM, CHANNELS
from jaxme.detector.model import Model
from jaxme.detector.parts.jets import measure_jets
from jaxme.detector.parts.radiation import draw_radiation, radiation_dimension
from jaxme.detector.parts.recoil import draw_vector
from jaxme.detector.plain import select
from jaxme.detector.responses import response_of
from jaxme.engine.compiled import compiled
from jaxme.physics import zjets
from jaxme.physics.couplings import Z_MASS, Z_WIDTH
from jaxme.physics.vectors import FourVector, massless, scale
from jaxme.processes.forward.unweighting import Trials, stacked, uniform_numbers
from jaxme.processes.production import Rows, for_each, settings_of
from jaxme.qmc.fusion import pin
from jaxme.qmc.maps import apply_map, centres, make_map
from jaxme.reactions.w_jets.partons import tabulate_beams
from jaxme.reactions.z_jets.partons import Collision, collide, square, tau_decay, to_picobarn
from jaxme.settings import Config

_BATCH = 2**14
_UNIFORM = _BATCH // 4
#: Matrix elements per call
_AT_ONCE = 256
#: The batches of each pilot run, and the cells of each number's histogram
_PILOTS, _CELLS = (8, 12, 16, 24), 20
#: Uniform numbers for the partons; the jets, the leptons, the noise, the tags and the recoil
_SIZES = (16, 2, 2, 2, 1, 2)
#: How often a trial has taus, and how often a parton is a b quark
_TAU_CHANCE, _B_CHANCE = 0.4, 0.2


def _maps(config: Config) -> dict[str, np.ndarray]:
    """Proposals for ln pT of a parton, the boson's rapidity, and ln of its mass."""
    cuts, energy = config.selection, config.collider.energy
    log_pt = np.linspace(math.log(config.background.parton_pt_min), math.log(energy / 2), 501)
    ratio = np.exp(centres(log_pt)) / (1.6 * cuts.jet_pt)
    rapidity = np.linspace(-1, 1, 501) * (max(cuts.electron_eta, cuts.muon_eta) + 0.05)
    log_mass = np.linspace(math.log(cuts.lepton_pair_mass / 2), math.log(energy), 8001)
    mass = np.exp(centres(log_mass))
    peak = 0.3 / ((1 - (Z_MASS / mass) ** 2) ** 2 + (Z_MASS * Z_WIDTH / mass**2) ** 2)
    falling = 1 / (1 + (mass / 130) ** 2.5)
    vetoed = np.abs(mass - Z_MASS) < 0.7 * cuts.z_window
    direct = (1 + peak * np.where(vetoed, 0.7, 1)) * falling * (mass / (mass + 30)) ** 2
    via_taus = (1 + peak) * falling * (mass / (mass + 60)) ** 3
    return {
        "pt": make_map(log_pt, ratio**1.5 / (1 + ratio**2) ** 1.65, 256),
        "rapidity": make_map(rapidity, 1 / np.cosh(centres(rapidity)), 256),
        "direct": make_map(log_mass, direct, 2048),
        "via_taus": make_map(log_mass, via_taus, 2048),
    }


def _phase_space(
    model: Model, q: tuple[Array, Array], via_taus: Array, u: Array
) -> tuple[list[FourVector], Array, Array]:
    """The two partons and the boson's products, its squared mass, and prod d^3p / (2E) per d^2q."""
    maps, reach = _maps(model.config), model.config.selection.jet_eta
    partons = []
    volume: Any = 0.5  # since the two partons are in no order
    for u_pt, u_eta, u_phi in (u[0:3], u[3:6]):
        log_pt, slope = pin(apply_map(maps["pt"], u_pt))
        pt, phi = jnp.exp(log_pt), 2 * math.pi * u_phi
        partons.append(pin(massless(pt * jnp.cos(phi), pt * jnp.sin(phi), reach * (2 * u_eta - 1))))
        volume *= pt**2 * slope * (2 * math.pi * reach)
    both = zip(apply_map(maps["via_taus"], u[6]), apply_map(maps["direct"], u[6]), strict=True)
    log_mass, mass_slope = pin([jnp.where(via_taus, *pair) for pair in both])
    rapidity, rapidity_slope = pin(apply_map(maps["rapidity"], u[7]))
    s = jnp.exp(2 * log_mass)
    x, y = q[0] - partons[0].x - partons[1].x, q[1] - partons[0].y - partons[1].y
    transverse_mass = jnp.sqrt(s + x**2 + y**2)
    boson = FourVector(
        transverse_mass * jnp.cosh(rapidity), x, y, transverse_mass * jnp.sinh(rapidity)
    )
    positive, negative, angles = pin(two_body(pin(boson), s, 0, 0, u[8:10]))
    # d^4P = ds dy d^2pT / 2, and ds = 2 s d(ln mass).
    return [*partons, positive, negative], s, volume * angles * s * mass_slope * rapidity_slope


def _trials(
    model: Model, table: Array, kjes: Array, settings: Mapping[str, Array], numbers: Array
) -> tuple[Array, dict[str, Array], Any]:
    """Weights (rows, scales, trials) that lack ``square``, the columns, and what that needs."""
    u, u_jets, u_leptons, u_noise, u_tags, u_recoil, u_others = jnp.split(
        numbers, np.cumsum(_SIZES)
    )
    via_taus = u[10] < _TAU_CHANCE
    first = (u[11] < 0.5).astype(jnp.int32)
    flavours = first, jnp.where(via_taus, u[11] % 0.5 < 0.25, first)
    is_b = u[12:14] < _B_CHANCE
    others, q = pin(draw_radiation(model, 2, u_recoil, u_others))
    particles, s, volume = _phase_space(model, q, via_taus, u)

    shares = jnp.where(via_taus[None], u[14:16], 1)
    decays = tau_decay(flavours[0], u[14]) * tau_decay(flavours[1], u[15])
    volume *= jnp.where(via_taus, 4 * decays / _TAU_CHANCE, 2 / (1 - _TAU_CHANCE))
    volume /= jnp.where(is_b, _B_CHANCE, 1 - _B_CHANCE).prod(axis=0)
    leptons = pin((scale(shares[0], particles[2]), scale(shares[1], particles[3])))
    noise = draw_vector(model.detector.met, *u_noise)

    def observe(row: Mapping[str, Array]) -> Any:
        jets = measure_jets(model.at(row), particles[:2], list(is_b), u_jets, kjes.max())
        measured_q = q[0] + noise[0], q[1] + noise[1]
        given = (leptons, flavours, u_leptons), jets, others, measured_q, kjes[:, None], u_tags
        return select(model.at(row), *given)

    event = for_each(settings, observe)
    truth = {"charge": [1], "lepton_parton_energy": [p.e for p in leptons], "pair": q}
    if response_of(model.config).whole_event:
        truth["jet_flavour"] = list(BOTTOM * is_b)
    weight = jnp.where(event.weight > 0, event.weight * volume, 0)
    columns = stacked(event.columns | truth, len(s))
    return weight, columns, (collide(model, table, particles, s), is_b)


def _exact(model: Model, collision: Collision, is_b: Array) -> Array:
    """``square``, summed over the orders."""

    def one_order(order: Array) -> Array:
        return square(model, collision, jnp.full(len(collision.s), order), is_b[None])[0]

    return jax.lax.map(one_order, jnp.arange(len(zjets.ORDERS))).sum(axis=0)


def _steered_numbers(mass: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Numbers (dimensions, trials) from a histogram in each dimension, and one over their density.

    Some trials stay uniform in all of them, which limits that weight.
    """
    levels = (np.arange(256) + 0.5) / 256
    tables = np.array([np.searchsorted(np.cumsum(row) / row.sum(), levels) for row in mass])
    heights = np.array([np.bincount(row, minlength=_CELLS) for row in tables]) * (_CELLS / 256)
    cells = np.take_along_axis(tables, rng.integers(256, size=(len(mass), _BATCH)), axis=1)
    cells[:, :_UNIFORM] = rng.integers(_CELLS, size=(len(mass), _UNIFORM))
    steered = np.take_along_axis(heights, cells, axis=1).prod(axis=0)
    u = (cells.astype(np.float32) + uniform_numbers(rng, *cells.shape)) / _CELLS
    return np.minimum(u, 1 - 2.0**-24), _BATCH / (_UNIFORM + (_BATCH - _UNIFORM) * steered)


def _batch(
    model: Model, given: Any, mass: np.ndarray, rng: np.random.Generator
) -> tuple[Trials, np.ndarray]:
    """The trials that pass at any scale, and their numbers.

    The weights are (trials, rows, scales) in pb, and add up to sigma_obs.
    """
    u, volume = _steered_numbers(mass, rng)
    with jax.enable_x64(False):
        weight, columns, (collision, is_b) = jax.device_get(compiled(_trials)(*given, u))
        allowed = np.isin(CHANNELS, model.config.selection.leptons)
        wanted = allowed[columns["lepton_flavour"].astype(int)].all(axis=1)
        rows = np.flatnonzero(wanted & weight.any(axis=(0, 1)))
        squares = [np.zeros(0)]
        for start in range(0, len(rows), _AT_ONCE):
            some = np.resize(rows[start : start + _AT_ONCE], _AT_ONCE)
            part = jax.tree.map(partial(np.take, indices=some, axis=-1), (collision, is_b))
            squares.append(np.asarray(compiled(_exact)(given[0], *part), float))
    factor = np.concatenate(squares)[: len(rows)] * volume[rows] * to_picobarn(model) / _BATCH
    weight = np.moveaxis(weight[..., rows] * factor, -1, 0)
    columns = {name: values[rows] for name, values in columns.items()}
    return Trials(weight, 1 - rng.random(len(rows)), columns), u[:, rows]


def _channels(trials: Trials) -> np.ndarray:
    return trials.columns["lepton_flavour"].sum(axis=1).astype(int)


def _batches(
    model: Model, rows: Rows, scales: np.ndarray, seed: int, by_channel: bool
) -> Iterator[Trials]:
    """Without end, after the pilots. With ``by_channel`` a rare one counts as much as any other."""
    rng = np.random.default_rng([seed, 8])
    with jax.enable_x64(False):
        kernel_model = jax.device_put(model.for_kernel(np.float32))
        arrays = jax.tree.map(np.float32, (scales, settings_of(model, rows)))
        shared = kernel_model, tabulate_beams(kernel_model), *arrays
    edges = np.linspace(0, 1, _CELLS + 1)
    mass = np.full((sum(_SIZES) + radiation_dimension(model.config, 2), _CELLS), 1 / _CELLS)
    for count in _PILOTS:
        trials, numbers = zip(
            *(_batch(model, shared, mass, rng) for _ in range(count)), strict=True
        )
        weight = np.concatenate([each.weight[:, 0].max(axis=1) for each in trials])
        if not weight.any():
            continue
        if by_channel:
            channel = np.concatenate(list(map(_channels, trials)))
            weight /= np.bincount(channel, weight)[channel] + 1e-300
        seen = np.array([np.histogram(row, edges, weights=weight)[0] for row in np.hstack(numbers)])
        # A histogram that differs from a flat one by its noise alone would only spread the weights.
        noise = (weight @ weight) * (_CELLS - 1)
        scatter = _CELLS * ((seen - weight.sum() / _CELLS) ** 2).sum(axis=1, keepdims=True)
        seen = np.where(scatter > 3 * noise, seen, weight.sum() / _CELLS)
        mass = 0.25 * mass + 0.5 * seen / weight.sum() + 0.25 / _CELLS
    while True:
        yield _batch(model, shared, mass, rng)[0]


def estimates(model: Model, rows: Rows, scales: np.ndarray) -> Iterator[np.ndarray]:
    """Of sigma_obs in pb, as (rows, channels, scales)."""
    for trials in _batches(model, rows, scales, 0x2167, by_channel=True):
        member = np.arange(3)[:, None] == _channels(trials)
        yield np.einsum("ct,trk->rck", member, trials.weight)


def weighted_trials(model: Model, kjes: float, seed: int) -> Iterator[Trials]:
    for trials in _batches(model, [{}], np.array([kjes]), seed, by_channel=False):
        yield trials._replace(weight=trials.weight[:, 0, 0])
