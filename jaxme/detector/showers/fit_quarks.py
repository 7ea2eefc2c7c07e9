"""Learn what becomes of the quarks of one flavour.

A jet is in the sample only because it passed the pT cut, so that chance is divided out.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import ndtr

from jaxme.detector.maximise import maximise, rounded
from jaxme.detector.showers import masses, quarks
from jaxme.detector.showers.training import QuarkJets
from jaxme.detector.transfer import gaussian, jet_density, jet_row, jet_survival
from jaxme.settings import Config
from jaxme.settings.showers import FEATURES, Quark

_UNITS = 8
_STEPS, _BATCH = 2500, 1024
#: The width of the prior on each weight, which keeps a small sample from being learned by heart.
_WEIGHT_PRIOR = 0.7
#: The same about a network that is configured. The outputs' biases keep the wider prior.
_STEP_PRIOR = 0.05
#: A wider fit would describe the jets above the cut by its far tail, which is slow to integrate.
_WIDEST = 0.5
#: Keeps one mismatched jet from pulling a tail out to meet it.
_OUTLIER = 1e-6


def matched_log_density(row: Array, measured: Array, parton: Array, threshold: Array) -> Array:
    passing = jet_survival(row, threshold, parton)
    return jnp.log(jet_density(row, measured, parton) / (passing + 1e-12) + _OUTLIER)


@jax.jit
def _train(start: Any, priors: Any, data: Any, weight: Array, batches: Array) -> Any:
    """Adam on the mean of -ln(density), with a prior's (mean, width) for each layer."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, _STEPS))

    def loss(layers: Any, rows: Array) -> Array:
        inputs, *energies = jax.tree.map(lambda array: array[rows], data)
        logs = matched_log_density(quarks.network_row(layers[0], layers[1], inputs), *energies)
        pairs = zip(layers, priors, strict=True)
        squares = sum((((layer - mean) / width) ** 2).sum() for layer, (mean, width) in pairs)
        return squares / (2 * weight.sum()) - (weight[rows] * logs).mean()

    def step(carry: Any, rows: Array) -> tuple[Any, None]:
        layers, state = carry
        move, state = optimiser.update(jax.grad(loss)(layers, rows), state)
        return (optax.apply_updates(layers, move), state), None

    return jax.lax.scan(step, (start, optimiser.init(start)), batches)[0][0]


def _fit_network(jets: QuarkJets, config: Config, before: Quark) -> dict[str, Any]:
    """Onwards from the network of ``before``, if it has one."""
    rng = np.random.default_rng(0)
    hidden = 0.4 * rng.normal(size=(_UNITS, 1 + len(FEATURES)))
    output = 0.02 * rng.normal(size=(10, 1 + _UNITS))
    if before.hidden:
        hidden, output = np.array(before.hidden), np.array(before.output)
        widths = np.where(np.arange(output.shape[1]) == 0, _WEIGHT_PRIOR, _STEP_PRIOR)
        priors: list[Any] = [(hidden, _STEP_PRIOR), (output, widths)]
    else:
        widths = np.where(np.arange(hidden.shape[1]) == 0, np.inf, _WEIGHT_PRIOR)
        priors = [(0.0, widths), (0.0, _WEIGHT_PRIOR)]
    inputs = quarks.features(config.detector.showers, jets.surroundings)
    data = inputs, jets.measured, jets.parton, jets.threshold
    batches = rng.integers(len(jets.weight), size=(_STEPS, _BATCH))
    layers = _train((hidden, output), priors, data, jets.weight / jets.weight.mean(), batches)
    return {
        name: tuple(map(rounded, layer))
        for name, layer in zip(("hidden", "output"), layers, strict=True)
    }


def matched_rows(jets: QuarkJets, config: Config, quark: Quark, is_b: bool) -> Array:
    """Each jet's double Gaussian."""
    detector = config.detector
    if detector.showers.network and quark.hidden:
        inputs = quarks.features(detector.showers, jets.surroundings)
        return quarks.network_row(quark.hidden, quark.output, inputs)
    table = jnp.array([detector.jets.light, detector.jets.b])
    return jet_row(table, detector.jets.eta_edges, is_b, jets.surroundings.abs_eta)


def _displaced_log_density(x: Array, data: Any) -> Array:
    """Of being displaced or not, and of a displaced jet's ln pT."""
    terms, displaced, log_pt, parton_pt, log_cut, matched_passing = data
    share = jax.nn.sigmoid(x[3] + sum(x[4 + i] * term for i, term in enumerate(terms)))
    mean, width = quarks.displaced_mean(x, parton_pt), _WIDEST * jax.nn.sigmoid(x[2])
    passing = share * ndtr((mean - log_cut) / width) + (1 - share) * matched_passing
    own = jnp.where(displaced, gaussian(log_pt, mean, width, share), 1 - share)
    return jnp.log(own / (passing + 1e-6) + 10 * _OUTLIER)


def _fit_displaced(jets: QuarkJets, config: Config, rows: Array, what: str) -> dict[str, Any]:
    terms = [*quarks.features(config.detector.showers, jets.surroundings), jets.surroundings.tagged]
    passing = np.asarray(jet_survival(rows, jets.threshold, jets.parton))
    stretch = np.cosh(jets.surroundings.abs_eta)
    log_pt = np.log(jets.measured / stretch / masses.PIVOT_PT)
    log_cut = np.log(config.selection.jet_pt / masses.PIVOT_PT)
    data = terms, jets.displaced, log_pt, jets.parton / stretch, log_cut, passing
    start = [-0.4, -0.2, 2.0, -2.5, *(0.0 for _ in terms)]
    x = maximise(_displaced_log_density, start, data, jets.weight, what)
    return {
        "displaced_energy": rounded([*x[:2], _WIDEST * jax.nn.sigmoid(x[2])]),
        "displaced_odds": rounded(x[3:]),
    }


def _mass_log_density(x: Array, data: tuple[Array, list[Array]]) -> Array:
    log_mass, terms = data
    centre = x[0] + sum(x[1 + i] * term for i, term in enumerate(terms))
    return jnp.log(masses.logistic_density(log_mass, centre, jnp.exp(x[-1])))


def fit_masses(
    log_mass: np.ndarray, terms: list[np.ndarray], weight: np.ndarray, what: str
) -> tuple[float, ...]:
    """A logistic centre's constant and its factor for each of ``terms``, and then the width."""
    start = [-1.6, *(0.0 for _ in terms), -2.0]
    x = maximise(_mass_log_density, start, (log_mass, terms), weight, f"{what} that have a mass")
    return rounded([*x[:-1], np.exp(x[-1])])


def fit_quark(jets: QuarkJets, config: Config, is_b: bool, knows_displaced: bool) -> Quark:
    """All but the chance to be lost."""
    showers = config.detector.showers
    quark = showers.quark(is_b)
    what = "b jets" if is_b else "light jets"
    if showers.network:
        quark = replace(quark, **_fit_network(jets.take(~jets.displaced), config, quark))
    if knows_displaced:
        told = jets.take(jets.told)
        rows = matched_rows(told, config, quark, is_b)
        quark = replace(quark, **_fit_displaced(told, config, rows, what))
    if showers.masses:
        massive = jets.take(jets.has_mass)
        around = massive.surroundings
        log_pt = np.log(massive.parton / np.cosh(around.abs_eta) / masses.PIVOT_PT)
        terms = [log_pt, around.companion, around.incomplete]
        quark = replace(quark, mass=fit_masses(around.log_mass, terms, massive.weight, what))
    return quark
