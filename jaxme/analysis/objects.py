"""Shifted and smeared jets, leptons and missing momentum, before the selection.

An object's momentum is multiplied by exp(x), with

    x = ln(1 + sign scale) - s^2 / 2 + sign s z.

z is a unit Gaussian that the object's direction and the seed fix, and s the relative smearing. The
term -s^2 / 2 keeps the mean momentum. A resolution that is wider by the fraction r takes
s = sigma sqrt((1 + r)^2 - 1), with sigma the detector's own. The missing momentum takes up what
the objects gain. A change of a jet's mass does the same to that alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxme.analysis import corrections
from jaxme.analysis.plan import (
    GENERIC_RESOLUTION,
    LIKE_A_FACTOR,
    Change,
    Corrected,
    OfSome,
    Resolution,
    Systematic,
)
from jaxme.detector import widening
from jaxme.detector.events import BOTTOM, CHARM, LIGHT
from jaxme.detector.raw import Objects, RawEvents, with_missing_less
from jaxme.errors import InputError
from jaxme.processes.jet_response import Exponents
from jaxme.settings import Config


class Direction(NamedTuple):
    """One version of the events."""

    scale: int = 1  # the sign of the scales
    smear: int = 1  # the sign of z. The mean over both has no noise of first order.


def directions(systematic: Systematic, sign: int) -> list[Direction]:
    """The versions whose mean is the variation."""
    smears = any(change.kind != "scale" and change.amount for change in systematic.changes)
    return [Direction(sign, 1), Direction(sign, -1)] if smears else [Direction(sign)]


def true_flavours(raw: RawEvents) -> np.ndarray | None:
    """Each jet's ``jet_flavour``. Without that column, a b from a top is known by its role."""
    if raw.jet_flavour is not None:
        return raw.jet_flavour
    roles = raw.jet_role if raw.jet_source is None else raw.jet_source
    return None if roles is None else BOTTOM * (roles > LIGHT)


def jets_of_flavour(raw: RawEvents, flavour: str) -> np.ndarray:
    truth = true_flavours(raw)
    code = np.zeros(raw.jets.pt.shape, int) if truth is None else truth
    return {
        "": np.ones(code.shape, bool),
        "b": code == BOTTOM,
        "not b": code != BOTTOM,
        "c": code == CHARM,
        "light": code == 0,
        "b or c": code != 0,
        "tagged": raw.jet_btag == 1,
        "untagged": raw.jet_btag != 1,
    }[flavour]


def leptons_of_flavour(raw: RawEvents, flavour: str) -> np.ndarray:
    codes = {"": (11, 13), "electron": (11,), "muon": (13,)}[flavour]
    return np.isin(np.abs(raw.lepton_id), codes)


def _lepton_widths(raw: RawEvents, config: Config) -> np.ndarray:
    """The model's relative width at each lepton's energy."""
    model = config.detector.leptons
    is_muon = np.abs(raw.lepton_id) == 13
    first, constant = np.moveaxis(
        np.array([model.electron, model.muon])[is_muon.astype(int)], -1, 0
    )
    pt = np.nan_to_num(raw.leptons.pt, nan=1.0).clip(1)
    energy = pt * np.cosh(np.nan_to_num(raw.leptons.eta).clip(-10, 10))
    curved = is_muon & (model.muon_variable == "curvature")
    return np.minimum(
        np.hypot(first * np.where(curved, pt, energy**-0.5), constant), widening.WIDEST
    )


def column(raw: RawEvents, name: str, shape: tuple[int, ...], flavour: str) -> np.ndarray:
    """For each object: a column of the event, of all objects, or of the electrons or muons."""
    values = raw.extras[name]
    spare = shape[1] - values.shape[1]
    if values.shape[1] > 1 and spare > 0 and flavour in ("electron", "muon"):
        sides = (0, spare) if flavour == "electron" else (spare, 0)
        return np.pad(values, ((0, 0), sides), constant_values=np.nan)
    if values.shape[1] > 1 and spare:
        raise InputError(f"{name} has neither one value for each event nor one for each object")
    return np.broadcast_to(values, shape)


def corrected(
    entry: Corrected, raw: RawEvents, objects: Objects, chosen: np.ndarray, flavour: str
) -> np.ndarray:
    """A correction's values for the chosen objects."""
    given = {"pt": objects.pt, "eta": objects.eta, "phi": objects.phi}
    given["abs_eta"] = np.abs(objects.eta)
    if objects is raw.jets and (truth := true_flavours(raw)) is not None:
        given["flavour"] = truth
    for name in corrections.columns_for(entry):
        given[corrections.COLUMN + name] = column(raw, name, chosen.shape, flavour)
    return corrections.evaluate(entry, {name: values[chosen] for name, values in given.items()})


def _nominal(change: Change) -> Change:
    return replace(change, inputs=change.inputs | change.relative_to)


def within_ranges(entry: OfSome, objects: Objects, chosen: np.ndarray) -> np.ndarray:
    chosen = chosen & objects.present
    for ends, values in ((entry.pt, objects.pt), (entry.eta, np.abs(objects.eta))):
        if ends:
            chosen = chosen & (values >= ends[0]) & (values < ends[1])
    return chosen


def missing_momentum(raw: RawEvents) -> Objects:
    """As the one object that every event has."""
    pt = raw.met_pt[:, None]
    return Objects(np.ones(pt.shape, bool), pt, np.zeros(pt.shape), raw.met_phi[:, None])


def amounts(change: Change, raw: RawEvents, objects: Objects, chosen: np.ndarray) -> np.ndarray:
    """The change's amount for each object, and 0 for those that it leaves alone."""
    chosen = within_ranges(change, objects, chosen)
    found = np.where(chosen, change.amount, 0.0)
    if not change.correction or not chosen.any():
        return found
    given = raw, objects, chosen, change.flavour
    sizes = corrected(change, *given) - change.subtract
    found[chosen] *= (
        sizes / corrected(_nominal(change), *given) - 1 if change.relative_to else sizes
    )
    if not np.isfinite(found).all():
        raise InputError(f"{change.correction} is 0 at the inputs of relative_to")
    is_relative = change.kind != "scale" and (objects is raw.jets or objects is raw.leptons)
    if is_relative and (usual := np.median(found[chosen])) >= LIKE_A_FACTOR:
        raise InputError(
            f"{change.correction} gives a {change.kind} of {usual:.3g}, but that is the change, "
            "such as 0.1 for 10%. If it gives factors, set relative_to, or subtract = 1"
        )
    if change.kind == "scale" and (np.abs(found) >= 0.5).any():
        raise InputError(
            f"{change.correction} gives a scale of {np.abs(found).max():.3g}, but a scale is the "
            "change, such as 0.01 for 1%. If it gives factors, set subtract = 1"
        )
    if change.kind != "scale" and (found < 0).any():
        raise InputError(
            f"{change.correction} gives a negative {change.kind}: nothing is sharpened"
        )
    return found


def _exponents(
    sized: list[tuple[Change, np.ndarray]],
    sigma_fn: Callable[[Change, np.ndarray], np.ndarray],
    z: np.ndarray,
    direction: Direction,
) -> Exponents:
    """``sigma_fn`` gives the relative resolution of at least the objects that a change widens."""
    shifted, variance = np.zeros(z.shape), np.zeros(z.shape)
    for change, amount in sized:
        if change.kind == "scale":
            shifted += np.log1p(direction.scale * amount)
        elif change.kind == "resolution":
            variance += widening.added_variance(sigma_fn(change, amount != 0), amount)
        else:
            variance += amount**2
    return Exponents(shifted - variance / 2, direction.smear * np.sqrt(variance) * z)


def _jet_widths(
    raw: RawEvents, resolution: Resolution, change: Change, chosen: np.ndarray
) -> np.ndarray:
    """An experiment publishes its simulation's resolution, and factors to that of its data."""
    if not resolution.correction:
        terms = resolution.noise, resolution.stochastic, resolution.constant
        return widening.calorimeter_resolution(raw.jets.pt, raw.jets.eta, *terms)
    sigma = np.zeros(chosen.shape)
    sigma[chosen] = corrected(resolution, raw, raw.jets, chosen, "")
    if chosen.any() and not 0 < (usual := np.median(sigma[chosen])) < LIKE_A_FACTOR:
        raise InputError(f"{resolution.correction} gives {usual:.3g}, which is no sigma / pT")
    if change.relative_to:
        sigma[chosen] *= corrected(_nominal(change), raw, raw.jets, chosen, "")
    return sigma


def jet_exponents(
    raw: RawEvents,
    systematic: Systematic,
    direction: Direction,
    config: Config,
    of_mass: bool = False,
) -> Exponents:
    """Of the jets' momenta, or of their masses alone, which get other random numbers."""
    jets, changes = raw.jets, [each for each in systematic.jets if each.of_mass == of_mass]
    sized = [(c, amounts(c, raw, jets, jets_of_flavour(raw, c.flavour))) for c in changes]
    sigma_fn = partial(_jet_widths, raw, systematic.jet_resolution or GENERIC_RESOLUTION)
    z = widening.gaussians(jets.eta, jets.phi, config, int(of_mass))
    return _exponents(sized, sigma_fn, z, direction)


def with_jets(raw: RawEvents, x: Exponents) -> RawEvents:
    factor = np.exp(x.shifted + x.smeared)
    jets = replace(raw.jets, pt=raw.jets.pt * factor)
    varied = replace(raw, jets=jets, jet_mass=raw.jet_mass * factor)
    return with_missing_less(varied, jets.pt - raw.jets.pt, jets.phi)


def _with_leptons(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config
) -> RawEvents:
    sized = [
        (c, amounts(c, raw, raw.leptons, leptons_of_flavour(raw, c.flavour)))
        for c in systematic.leptons
    ]
    z = widening.gaussians(raw.leptons.eta, raw.leptons.phi, config)
    x = _exponents(sized, lambda *_: _lepton_widths(raw, config), z, direction)
    leptons = replace(raw.leptons, pt=raw.leptons.pt * np.exp(x.shifted + x.smeared))
    varied = replace(raw, leptons=leptons)
    return with_missing_less(varied, leptons.pt - raw.leptons.pt, leptons.phi)


def _with_met(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config
) -> RawEvents:
    """Its size is scaled, and each component is smeared by so many GeV."""
    met = missing_momentum(raw)
    pt, phi = met.pt, met.phi
    factor, variance = np.ones(pt.shape), np.zeros(pt.shape)
    for change in systematic.met:
        amount = amounts(change, raw, met, met.present)
        if change.kind == "scale":
            factor *= 1 + direction.scale * amount
        else:
            variance += amount**2
    z = np.hstack([widening.gaussians(met.eta, phi, config, axis) for axis in (0, 1)])
    noise = direction.smear * np.sqrt(variance) * z
    axes = np.broadcast_to([0, np.pi / 2], noise.shape)
    return with_missing_less(replace(raw, met_pt=(pt * factor)[:, 0]), noise, axes)


def varied(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config
) -> RawEvents:
    """The events with all of a variation's changes."""
    if systematic.met:
        raw = _with_met(raw, systematic, direction, config)
    if systematic.leptons:
        raw = _with_leptons(raw, systematic, direction, config)
    if systematic.jets:
        by_mass = jet_exponents(raw, systematic, direction, config, of_mass=True)
        raw = with_jets(raw, jet_exponents(raw, systematic, direction, config))
        raw = replace(raw, jet_mass=raw.jet_mass * np.exp(by_mass.shifted + by_mass.smeared))
    return raw
