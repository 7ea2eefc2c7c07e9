"""Learn the detector model from simulated events by unbinned maximum likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.scipy.special import i0e, logsumexp, ndtr

from jaxme.detector.events import CHANNELS, LIGHT, NO_ROLE, Events
from jaxme.detector.transfer import jet_density, jet_survival, lepton_density, lepton_resolution
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.detector import Detector, Jets, Met, PairPt, Tags

MIN_ENTRIES = 100
_PRIOR_COMPONENTS = 4
_NOISE_COMPONENTS = 3


class Sample(NamedTuple):
    """Matched objects: measured and true energy, the energy at the pT cut, and event weights."""

    measured: np.ndarray
    parton: np.ndarray
    threshold: np.ndarray
    weight: np.ndarray


def jet_sample(events: Events, config: Config, is_b: bool, region: int) -> Sample:
    """The truth-matched jets of one flavour and |eta| region."""
    assert events.jet_role is not None and events.jet_parton_energy is not None
    flavour = (events.jet_role != NO_ROLE) & ((events.jet_role != LIGHT) == is_b)
    regions = np.digitize(np.abs(events.jet_eta), config.detector.jets.eta_edges)
    pick = flavour & (regions == region) & (events.jet_parton_energy > 0)
    stretch = np.cosh(events.jet_eta[pick])
    weight = np.broadcast_to(events.weight[:, None], pick.shape)[pick]
    cut = config.selection.jet_pt * stretch
    return Sample(events.jet_pt[pick] * stretch, events.jet_parton_energy[pick], cut, weight)


def lepton_sample(events: Events, config: Config, channel: int) -> Sample:
    """The leptons of one channel whose true energy is known."""
    assert events.lepton_parton_energy is not None
    pick = (events.channel == channel) & (events.lepton_parton_energy > 0)
    stretch = np.cosh(events.lepton_eta[pick])
    measured, cut = events.lepton_pt[pick] * stretch, config.selection.lepton_pt * stretch
    return Sample(measured, events.lepton_parton_energy[pick], cut, events.weight[pick])


def measured_pair_pt(events: Events) -> np.ndarray:
    """The size of missing momentum + lepton + jets, for events with four jets."""
    total = events.met_pt * np.exp(1j * events.met_phi)
    total += events.lepton_pt * np.exp(1j * events.lepton_phi)
    return np.abs(total + (events.jet_pt * np.exp(1j * events.jet_phi))[:, :4].sum(axis=1))


def four_jet_events(events: Events) -> Events:
    """The events on which the recoil is learned: the model adds extra jets to it explicitly."""
    assert events.pair_pt is not None
    return events[(np.isfinite(events.jet_pt).sum(axis=1) == 4) & (events.pair_pt >= 0)]


def fit_detector(events: Events, config: Config) -> Config:
    """``config`` with its detector's numbers learned from selected events with truth columns.

    Its switches and |eta| regions are kept. Event weights are honoured.
    """
    columns = {
        "jetN_role": events.jet_role,
        "jetN_parton_energy": events.jet_parton_energy,
        "lepton_parton_energy": events.lepton_parton_energy if config.detector.leptons.smear else 0,
        "pair_pt": events.pair_pt,
    }
    if missing := [name for name, column in columns.items() if column is None]:
        raise InputError(f"fitting the detector needs the truth columns {', '.join(missing)}")
    with jax.enable_x64(True):
        pair_pt, met = _fit_recoil(four_jet_events(events), config.detector)
        leptons = replace(config.detector.leptons, **_fit_leptons(events, config))
        detector = Detector(
            _fit_jets(events, config), leptons, _tag_rates(events, config), pair_pt, met
        )
    return replace(config, detector=detector)


def _maximise(
    log_density_fn: Callable[[Array], Array], start: Any, weight: Any, what: str
) -> Array:
    """Maximise the weighted mean of a log density: Adam to get near, then L-BFGS."""
    if len(weight) < MIN_ENTRIES:
        raise InputError(
            f"only {len(weight)} selected {what} with truth; at least {MIN_ENTRIES} are needed. "
            "Give more simulation, or fewer detector.jets.eta_edges or selection.leptons"
        )

    def loss(x: Array) -> Array:
        return -(weight * log_density_fn(x)).sum() / weight.sum()

    def descend(optimiser: Any, x: Array, steps: int) -> Array:
        def step(carry: Any, _: None) -> tuple[Any, Any]:
            x, state = carry
            value, grad = jax.value_and_grad(loss)(x)
            move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=loss)
            return (x + move, state), (jnp.nan_to_num(value, nan=jnp.inf), x)

        _, (values, path) = jax.lax.scan(step, (x, optimiser.init(x)), length=steps)
        return path[values.argmin()]

    near = descend(optax.adam(0.03), jnp.asarray(start, float), 200)
    best = descend(optax.lbfgs(), near, 80)
    if not np.isfinite(loss(best)):
        raise InputError(f"the fit to the {what} found no finite likelihood; check their truth")
    return best


def _rounded(values: Any) -> tuple[float, ...]:
    return tuple(float(f"{value:.5g}") for value in np.asarray(values))


def _fit_jets(events: Events, config: Config) -> Jets:
    edges = config.detector.jets.eta_edges
    units = np.array([1, 0.02, 3, 0.05, 0.05, 0.001, 5, 0.1, 10, 0.1])
    positive = np.isin(np.arange(10), (2, 3, 4, 5, 8, 9))

    def row_of(x: Array) -> Array:
        return jnp.where(positive, jax.nn.softplus(x), x) * units

    def fit(is_b: bool, region: int) -> tuple[float, ...]:
        sample = jet_sample(events, config, is_b, region)

        def log_density(x: Array) -> Array:
            # A jet is in the sample only because it passed the pT cut. The small constant keeps
            # one mismatched jet from pulling the tail out to meet it.
            density = jet_density(row_of(x), sample.measured, sample.parton)
            return jnp.log(
                density / jet_survival(row_of(x), sample.threshold, sample.parton) + 1e-7
            )

        what = f"{'b' if is_b else 'light'} jets in |eta| region {region + 1}"
        start = np.where(positive, 0.5, -0.5)
        return _rounded(row_of(_maximise(log_density, start, sample.weight, what)))

    light, b = (tuple(fit(is_b, i) for i in range(len(edges) + 1)) for is_b in (False, True))
    return Jets(edges, light, b)


def _fit_leptons(events: Events, config: Config) -> dict[str, Any]:
    def fit(channel: int) -> tuple[float, ...]:
        sample = lepton_sample(events, config, channel)
        curved = channel == 1 and config.detector.leptons.muon_variable == "curvature"
        sin_theta = config.selection.lepton_pt / sample.threshold

        def log_density(x: Array) -> Array:
            terms = jnp.exp(x)
            density = lepton_density(terms, curved, sample.measured, sample.parton, sin_theta)
            width = lepton_resolution(terms, curved, sample.parton, sin_theta)
            edge = sample.parton / sample.threshold
            # The constant bounds the pull of a lepton that radiated a hard photon.
            return jnp.log(density / ndtr((edge - 1 if curved else 1 - 1 / edge) / width) + 1e-4)

        start = np.log([0.002 if curved else 0.2, 0.04])
        return _rounded(
            jnp.exp(_maximise(log_density, start, sample.weight, f"{CHANNELS[channel]}s"))
        )

    wanted = config.selection.leptons if config.detector.leptons.smear else ()
    return {name: fit(CHANNELS.index(name)) for name in wanted}


def _tag_rates(events: Events, config: Config) -> Tags:
    """Rates among matched jets whose event would pass the tag cuts without them, so unbiased."""
    assert events.jet_role is not None
    cuts, tagged, role = config.selection, events.jet_btag[:, :4], events.jet_role[:, :4]

    def others(flags: np.ndarray) -> np.ndarray:
        return flags.sum(axis=1, keepdims=True) - flags

    probe = (role != NO_ROLE) & (others(tagged) >= cuts.min_tags)
    if cuts.tagged_jet_pt > 0:
        probe &= others(tagged & (events.jet_pt[:, :4] > cuts.tagged_jet_pt)) > 0
    weights = [(probe & ((role != LIGHT) == is_b)) * events.weight[:, None] for is_b in (1, 0)]
    if min(np.count_nonzero(weight) for weight in weights) < MIN_ENTRIES:
        raise InputError(
            "too few jets to measure the tag rates without bias from the selection: "
            "fit with a lower selection.min_tags, on simulation that has no tag cut"
        )
    return Tags(*_rounded([(weight * tagged).sum() / weight.sum() for weight in weights]))


def _fit_recoil(events: Events, detector: Detector) -> tuple[PairPt, Met]:
    true = np.asarray(events.pair_pt)

    def fit(radius: Any, centre: Any, components: int, what: str) -> dict[str, Any]:
        def log_density(x: Array) -> Array:
            """Rice: a round Gaussian about a vector of known length and unknown direction."""
            variance = jnp.exp(2 * x[0])[:, None] + 0.01
            shape = jnp.log(i0e(radius * centre / variance) / variance)
            shape -= (radius - centre) ** 2 / (2 * variance)
            return logsumexp(shape + jax.nn.log_softmax(x[1])[:, None], axis=0)

        typical = np.abs(radius - centre).mean() + 0.1 if len(true) else 1.0
        start = [np.log(typical * np.geomspace(0.3, 2.5, components)), np.zeros(components)]
        x = _maximise(log_density, start, events.weight, what)
        order = np.argsort(x[0])
        widths = np.minimum(np.sqrt(np.exp(2 * x[0]) + 0.01), 2000)
        return {"widths": _rounded(widths[order]), "weights": _rounded(jax.nn.softmax(x[1])[order])}

    prior = fit(true, 0 * true, _PRIOR_COMPONENTS, "four-jet events")
    noise = fit(measured_pair_pt(events), true, _NOISE_COMPONENTS, "four-jet events")
    return replace(detector.pair_pt, **prior), replace(detector.met, **noise)
