"""Learn the detector model from simulated events by unbinned maximum likelihood."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import log_ndtr, ndtr

from jaxme.detector.events import CHANNELS, LIGHT, NO_ROLE, Events, least_jets, lepton_columns
from jaxme.detector.fit_dilepton import as_if_untagged, fit_radiation, radiated
from jaxme.detector.maximise import fit_gaussians, maximise, rounded
from jaxme.detector.responses import response_of
from jaxme.detector.showers.fit import fit_showers
from jaxme.detector.training import (
    MIN_ENTRIES,
    Sample,
    jet_sample,
    lepton_sample,
    measured_pair_pt,
    recoil_sample,
    tag_probes,
)
from jaxme.detector.transfer import (
    jet_density,
    jet_survival,
    lepton_density,
    lepton_resolution,
    unbounded_to_row,
)
from jaxme.errors import InputError
from jaxme.settings import Config
from jaxme.settings.detector import Detector, Jets, Stray, Tags
from jaxme.settings.recoil import Met, PairPt

_PRIOR_COMPONENTS = 4
_NOISE_COMPONENTS = 2


def fit_detector(events: Events, config: Config) -> tuple[Config, list[str]]:
    """``config`` with its detector's numbers learned from selected events with truth columns.

    Its switches and |eta| regions are kept. Event weights are honoured. Warnings come second.
    """
    columns = {
        "jetN_role": events.jet_role,
        "jetN_parton_energy": events.jet_parton_energy,
        "lepton_parton_energy": events.lepton_parton_energy if config.detector.leptons.smear else 0,
        "pair_pt": events.pair_pt,
    }
    two_leptons = config.selection.lepton_count == 2 and config.detector.leptons.smear
    if two_leptons:
        del columns["lepton_parton_energy"]
        columns["lepton1_parton_energy and lepton2_parton_energy"] = events.lepton2_parton_energy
    if missing := [name for name, column in columns.items() if column is None]:
        raise InputError(
            f"fitting the detector needs the truth columns {', '.join(missing)}, or in every file "
            "NanoAOD's GenPart or Delphes's Particle"
        )
    if two_leptons and np.array_equal(*lepton_columns(events, "parton_energy").T):
        raise InputError("both leptons have one true energy; give each its own column")
    with jax.enable_x64(True):
        pair_pt, met = _fit_recoil(recoil_sample(events), config.detector)
        leptons = replace(config.detector.leptons, **_fit_leptons(events, config))
        jets = _fit_jets(events, config)
        tags = _tag_rates(events, config)
        stray, warnings = _fit_stray(events, config, jets, tags)
        detector = replace(config.detector, jets=jets, leptons=leptons, tags=tags, stray=stray)
        detector = replace(detector, pair_pt=pair_pt, met=met)
        if config.selection.has_radiation:
            detector = replace(detector, radiation=fit_radiation(events, config))
        fitted = replace(config, detector=detector)
        if response_of(fitted).whole_event:
            fitted, warnings = fit_showers(events, fitted)
    return fitted, warnings


def _jet_log_density(x: Array, sample: Sample) -> Array:
    """A jet is in the sample only because it passed the pT cut, so that chance is divided out."""
    density = jet_density(unbounded_to_row(x), sample.measured, sample.parton)
    passing = jet_survival(unbounded_to_row(x), sample.threshold, sample.parton)
    # The constant keeps one mismatched jet from pulling the tail out to meet it.
    return jnp.log(density / (passing + 1e-12) + 1e-6)


def _fit_jets(events: Events, config: Config) -> Jets:
    def fit(is_b: bool, region: int) -> tuple[float, ...]:
        sample = jet_sample(events, config, is_b, region)
        what = f"{'b' if is_b else 'light'} jets in |eta| region {region + 1}"
        return rounded(
            unbounded_to_row(maximise(_jet_log_density, np.zeros(10), sample, sample.weight, what))
        )

    edges = config.detector.jets.eta_edges
    regions = range(len(edges) + 1)
    light = config.detector.jets.light  # Dilepton top pairs have no light quark to learn from.
    if config.selection.light_quarks:
        light = tuple(fit(False, i) for i in regions)
    return Jets(edges, light, tuple(fit(True, i) for i in regions))


def _stray_log_density(x: Array, data: tuple[Array, float]) -> Array:
    (log_pt, log_cut), width = data, jnp.exp(x[1])
    return -0.5 * ((log_pt - x[0]) / width) ** 2 - x[1] - log_ndtr((x[0] - log_cut) / width)


def _fit_stray(events: Events, config: Config, jets: Jets, tags: Tags) -> tuple[Stray, list[str]]:
    """From events with no extra jet. Of four jets both b's must be matched, so a stray is light."""
    before = config.detector.stray
    if before.fraction == 0:  # This is the switch.
        return before, []
    assert events.jet_role is not None
    only_b = not config.selection.light_quarks
    usable = only_b | ((events.jet_role > LIGHT).sum(axis=1) == 2)
    events = events[usable & (np.isfinite(events.jet_pt).sum(axis=1) == least_jets(events))]
    if only_b:
        events = as_if_untagged(events, config.selection, tags)
    pick = (events.jet_role == NO_ROLE) & np.isfinite(events.jet_pt)
    if pick.sum() < MIN_ENTRIES:
        return before, [
            f"only {pick.sum()} unmatched jets are there to learn the stray jets from, and "
            f"{MIN_ENTRIES} are needed, so detector.stray stays as it was configured "
            f"(fraction = {before.fraction:g}). Give more simulation, or set that fraction to 0"
        ]
    weight, log_cut = events.weight[pick.nonzero()[0]], np.log(config.selection.jet_pt)
    data = np.log(events.jet_pt[pick]), log_cut
    x = maximise(_stray_log_density, [log_cut, -0.5], data, weight, "unmatched jets")
    # The fraction holds before the pT cut, so each kind of jet is divided by its chance to pass.
    strays, matched = weight.sum() / ndtr((x[0] - log_cut) / jnp.exp(x[1])), 0.0
    for region, row in enumerate(np.array(jets.b if only_b else jets.light)):
        sample = jet_sample(events, config, only_b, region)
        matched += (
            sample.weight / np.maximum(jet_survival(row, sample.threshold, sample.parton), 0.05)
        ).sum()
    return Stray(*rounded([strays / (strays + matched), *jnp.exp(x)])), []


def _lepton_log_density(x: Array, data: tuple[Sample, Array, Array]) -> Array:
    (measured, parton, threshold, _), curved, sin_theta = data
    density = lepton_density(jnp.exp(x), curved, measured, parton, sin_theta)
    width = lepton_resolution(jnp.exp(x), curved, parton, sin_theta)
    passing = ndtr(jnp.where(curved, parton / threshold - 1, 1 - threshold / parton) / width)
    # The constant bounds the pull of a lepton that radiated a hard photon.
    return jnp.log(density / (passing + 1e-6) + 1e-4)


def _fit_leptons(events: Events, config: Config) -> dict[str, Any]:
    def fit(name: str) -> tuple[float, ...]:
        sample = lepton_sample(events, config, CHANNELS.index(name))
        curved = name == "muon" and config.detector.leptons.muon_variable == "curvature"
        data = sample, curved, config.selection.lepton_pt / sample.threshold
        start = np.log([0.001 if curved else 0.1, 0.03])
        return rounded(
            jnp.exp(maximise(_lepton_log_density, start, data, sample.weight, f"{name}s"))
        )

    return {name: fit(name) for name in config.selection.leptons if config.detector.leptons.smear}


def _tag_rates(events: Events, config: Config) -> Tags:
    """Rates among matched jets whose event would pass the tag cuts without them, so unbiased."""
    assert events.jet_role is not None
    only_b = not config.selection.light_quarks
    used = slice(None if only_b else 4)
    tagged, role = events.jet_btag[:, used], events.jet_role[:, used]
    light = radiated(events) if only_b else role == LIGHT
    probe = tag_probes(tagged, events.jet_pt[:, used], config.selection)
    weights = [(probe & chosen) * events.weight[:, None] for chosen in (role > LIGHT, light)]
    if config.selection.max_jets == 2:  # No light jet is there to learn from.
        weights.pop()
    if min(np.count_nonzero(weight) for weight in weights) < MIN_ENTRIES:
        raise InputError(
            "too few jets to measure the tag rates without bias from the selection: "
            "fit with a lower selection.min_tags, on simulation that has no tag cut"
        )
    rates = rounded([(weight * tagged).sum() / weight.sum() for weight in weights])
    return replace(config.detector.tags, **dict(zip(("b", "light"), rates, strict=False)))


def _fit_recoil(events: Events, detector: Detector) -> tuple[PairPt, Met]:
    true, what = np.asarray(events.pair_pt), "fully matched events"
    prior = fit_gaussians(true, 0 * true, events.weight, _PRIOR_COMPONENTS, what)
    noise = fit_gaussians(measured_pair_pt(events), true, events.weight, _NOISE_COMPONENTS, what)
    return replace(detector.pair_pt, **prior), replace(detector.met, **noise)
