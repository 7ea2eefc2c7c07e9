"""Learn ``detector.showers`` from simulated events, but for how often each kind of event occurs."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.events import NO_ROLE, Events, lepton_columns
from jaxme.detector.maximise import fit_gaussians, maximise, rounded
from jaxme.detector.raw import distance
from jaxme.detector.showers import masses, radiation
from jaxme.detector.showers.fit_quarks import fit_masses, fit_quark, matched_rows
from jaxme.detector.showers.fit_tags import fit_tags
from jaxme.detector.showers.missing import noise_density
from jaxme.detector.showers.training import (
    Truth,
    balance_of,
    effective_energies,
    mass_warnings,
    quark_jets,
    read_truth,
)
from jaxme.detector.training import MIN_ENTRIES, axis_correction
from jaxme.detector.transfer import mean_energy
from jaxme.settings import Config
from jaxme.settings.recoil import Gaussians
from jaxme.settings.showers import Missing, Network, Radiation

_ETA_CELLS, _PHI_CELLS = 20, 12
_COMPONENTS = 3
_ANGLES = 24
NO_SOURCES = (
    "the events have no jetN_source, which tells a displaced jet from radiation. So displaced "
    "jets, lost quarks and the rates of radiation stay as configured in detector.showers, and it "
    "has no correction"
)


def knows_sources(events: Events, config: Config) -> bool:
    """Whether the truth says all that the model tells apart."""
    return events.jet_source is not None or not config.detector.showers.displaced


def _flavours(config: Config) -> tuple[bool, ...]:
    """Whether they are b, for the kinds of quark that the events have."""
    return (False, True) if config.selection.light_quarks else (True,)


def fit_showers(events: Events, config: Config) -> tuple[Config, list[str]]:
    """``config`` with its tag rates and the shapes in its ``detector.showers`` learned.

    Events with two leptons leave the light quarks and ``leptonic_b`` as they are configured.
    """
    truth = read_truth(events, config)
    config = replace(config, detector=fit_tags(events, config, truth))
    # A correction holds only for the numbers that it was learned on.
    showers = replace(config.detector.showers, correction=Network())
    warnings = [] if knows_sources(events, config) else [NO_SOURCES]
    displaced = bool(truth.displaced.any())
    changes: dict[str, Any] = {}
    for is_b in _flavours(config):
        jets = quark_jets(events, config, truth, is_b)
        changes["b" if is_b else "light"] = fit_quark(jets, config, is_b, displaced)
    if config.selection.light_quarks:
        # The W recoils against the b's shower, which lowers both tops' masses. The light quarks'
        # correction makes up for that in the hadronic top, so the leptonic b needs it as well.
        (changes["leptonic_b"],) = rounded([1 / axis_correction(events, config)])
        warnings += mass_warnings(events, config)
    layout = truth.layout
    counts = [(kind & truth.readable[:, None]).sum() for kind in (layout.near, layout.far)]
    if min(counts) >= MIN_ENTRIES:
        changes["radiation"] = _fit_radiation(events, config, truth)
        changes |= _fit_recoil(events, truth)
    else:
        warnings.append(
            f"only {counts[0]} near and {counts[1]} far jets of radiation are there, and "
            f"{MIN_ENTRIES} of each are needed, so radiation and its recoil stay as configured in "
            "detector.showers. Give more simulation"
        )
    detector = replace(config.detector, showers=replace(showers, **changes))
    missing = _fit_missing(events, replace(config, detector=detector), truth)
    detector = replace(detector, showers=replace(detector.showers, missing=missing))
    return replace(config, detector=detector), warnings


def _spectrum_log_density(x: Array, log_pt: Array) -> Array:
    return jnp.log(radiation.spectrum(jnp.exp(x), log_pt, jnp) + 1e-12)


def _eta_log_density(x: Array, data: tuple[Array, list[tuple[Array, Array]]]) -> Array:
    """A Gaussian, normalised over the room that the other objects leave in each cell of eta."""
    eta, cells = data
    rate = -0.5 * jnp.exp(-2 * x[0])
    return rate * eta**2 - jnp.log(sum(room * jnp.exp(rate * at**2) for at, room in cells) + 1e-9)


def _far_eta_width(events: Events, config: Config, truth: Truth, far: np.ndarray) -> float:
    cuts, event = config.selection, far.nonzero()[0]
    phi = np.linspace(-np.pi, np.pi, _PHI_CELLS, endpoint=False)[:, None, None]
    jet_eta = np.where(truth.source != NO_ROLE, events.jet_eta, np.inf)[event]
    leptons = [lepton_columns(events, part)[event] for part in ("eta", "phi")]
    cells = []
    for eta in cuts.jet_eta * (2 * (np.arange(_ETA_CELLS) + 0.5) / _ETA_CELLS - 1):
        gaps = distance(jet_eta[None], events.jet_phi[event][None], eta, phi)
        free = ~(gaps < radiation.near_radius(cuts)).any(axis=2)
        lepton_gap = distance(leptons[0], leptons[1], eta, phi).min(axis=2)
        cells.append((eta, (free & (lepton_gap > cuts.delta_r)).mean(axis=0)))
    data = events.jet_eta[far], cells
    x = maximise(_eta_log_density, [0.5], data, events.weight[event], "far jets")
    return rounded(np.exp(x))[0]


def _fit_radiation(events: Events, config: Config, truth: Truth) -> Radiation:
    showers = config.detector.showers
    near, far = (kind & truth.readable[:, None] for kind in truth.layout[:2])
    weight = np.broadcast_to(events.weight[:, None], near.shape)
    changes: dict[str, Any] = {"far_eta_width": _far_eta_width(events, config, truth, far)}
    for name, pick in (("near", near), ("far", far)):
        log_pt = np.log(events.jet_pt[pick] / config.selection.jet_pt)
        x = maximise(_spectrum_log_density, [0.5, -0.5], log_pt, weight[pick], f"{name} jets")
        changes[f"{name}_pt"] = rounded(np.exp(x))
    if showers.masses:
        pick = (near | far) & masses.known_masses(events, showers)
        log_mass = masses.log_masses(events, showers)[pick]
        terms = [np.log(events.jet_pt[pick] / masses.PIVOT_PT)]
        changes["mass"] = fit_masses(log_mass, terms, weight[pick], "jets of radiation")
    return replace(showers.radiation, **changes)


def _fit_recoil(events: Events, truth: Truth) -> dict[str, Gaussians]:
    """The truth has only the size of the pair's pT."""
    assert events.pair_pt is not None
    layout, pair = truth.layout, events.pair_pt
    far = np.nansum(events.jet_pt * np.exp(1j * events.jet_phi) * layout.far, axis=1)
    complete = truth.lost_light + truth.lost_b == 0
    radiates = truth.readable & (layout.near | layout.far).any(axis=1)

    def fit(pick: np.ndarray, length: Any, other: Any, what: str) -> Gaussians:
        pick = pick & (pair >= 0)
        lengths = np.abs(length)[pick], np.abs(other)[pick]
        return Gaussians(**fit_gaussians(*lengths, events.weight[pick], _COMPONENTS, what))

    return {
        "pair_pt": fit(radiates, pair, far, "events with radiation"),
        "balance": fit(complete, balance_of(events), 0 * pair, "events with all their quarks"),
    }


def _missing_log_density(x: Array, data: tuple[Array, ...]) -> Array:
    """The pair's pT as the missing momentum implies it, about a true one of unknown direction."""
    base_x, base_y, error_x, error_y, true = data
    coupling = jax.nn.sigmoid(x[0])
    size = jnp.sqrt((base_x + coupling * error_x) ** 2 + (base_y + coupling * error_y) ** 2)
    # The angles crowd where the two vectors are parallel, since there the density peaks.
    t = (np.arange(_ANGLES)[:, None] + 0.5) / _ANGLES
    along, across = size - true * np.cos(np.pi * t**2), true * np.sin(np.pi * t**2)
    return jnp.log((2 * t * noise_density(along, across, jnp.exp(x[1]))).mean(axis=0))


def _fit_missing(events: Events, config: Config, truth: Truth) -> Missing:
    """From the events whose quarks all have matched jets."""
    assert events.pair_pt is not None
    showers = config.detector.showers
    mean = np.full(events.jet_pt.shape, np.nan)
    energy, _ = effective_energies(events, config, truth)
    for is_b in _flavours(config):
        jets = quark_jets(events, config, truth, is_b)
        rows = matched_rows(jets, config, showers.quark(is_b), is_b)
        mean[jets.place] = mean_energy(rows, jets.parton)
    matched = (np.isfinite(mean) & ~truth.displaced).sum(axis=1)
    clean = (matched == config.selection.least_jets) & (events.pair_pt >= 0)
    turn = np.exp(1j * events.jet_phi)
    measured = np.where(np.isfinite(mean), events.jet_pt, np.nan) * turn
    along = turn * (1 / np.cosh(events.jet_eta))
    error = np.nansum(measured - mean * along, axis=1)[clean]
    base = balance_of(events) - np.nansum(events.jet_pt * turn, axis=1)
    base = (base + np.nansum(np.where(np.isfinite(mean), energy, 0) * along, axis=1))[clean]
    data = base.real, base.imag, error.real, error.imag, events.pair_pt[clean]
    x = maximise(_missing_log_density, [0.5, 2.2], data, events.weight[clean], "matched events")
    coupling, width = float(jax.nn.sigmoid(x[0])), np.exp(x[1])
    spread = coupling**2 * np.average(np.abs(error) ** 2, weights=events.weight[clean]) / 2
    coupling, *widths = rounded([coupling, width, np.sqrt(width**2 + spread)])
    return replace(showers.missing, coupling=coupling, widths=tuple(widths))
