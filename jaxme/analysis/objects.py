"""Shifted and smeared jets, leptons and missing momentum, before the selection.

An object's momentum is multiplied by exp(x), with

    x = ln(1 + sign scale) - s^2 / 2 + sign s z.

z is a unit Gaussian that the object's direction and the seed fix, and s the relative smearing. The
term -s^2 / 2 keeps the mean momentum. A resolution that is wider by the fraction r takes
s = sigma sqrt((1 + r)^2 - 1), with sigma the detector model's. The missing momentum takes up what
the objects gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxme.analysis import corrections
from jaxme.analysis.plan import Change, Systematic
from jaxme.analysis.pools import uniform
from jaxme.detector.events import B_HAD, B_LEP, BOTTOM, CHARM
from jaxme.detector.raw import Objects, RawEvents, with_missing_less
from jaxme.detector.repeats import hash_rows
from jaxme.detector.transfer import jet_shape
from jaxme.errors import InputError
from jaxme.settings import Config

#: The model's relative resolution is limited to this, for jets far below any cut.
_WIDEST = 0.5


class Direction(NamedTuple):
    """One version of the events."""

    scale: int = 1  # the sign of the scales
    smear: int = 1  # the sign of z. The mean over both has no noise of first order.


class Exponents(NamedTuple):
    """The two parts of x, as (events, objects)."""

    shifted: np.ndarray
    smeared: np.ndarray


def directions(systematic: Systematic, sign: int) -> list[Direction]:
    """The versions whose mean is the variation."""
    smears = any(change.kind != "scale" and change.amount for change in systematic.changes)
    return [Direction(sign, 1), Direction(sign, -1)] if smears else [Direction(sign)]


def true_flavours(raw: RawEvents) -> np.ndarray | None:
    """Each jet's ``jet_flavour``. Without that column, a b from a top is known by its role."""
    if raw.jet_flavour is not None:
        return raw.jet_flavour
    roles = raw.jet_role if raw.jet_source is None else raw.jet_source
    return None if roles is None else BOTTOM * np.isin(roles, (B_HAD, B_LEP))


def _jets_of_flavour(raw: RawEvents, flavour: str) -> np.ndarray:
    truth = true_flavours(raw)
    code = np.zeros(raw.jets.pt.shape, int) if truth is None else truth
    return {
        "": np.ones(code.shape, bool),
        "b": code == BOTTOM,
        "not b": code != BOTTOM,
        "c": code == CHARM,
        "light": code == 0,
        "tagged": raw.jet_btag == 1,
        "untagged": raw.jet_btag != 1,
    }[flavour]


def _leptons_of_flavour(raw: RawEvents, flavour: str) -> np.ndarray:
    codes = {"": (11, 13), "electron": (11,), "muon": (13,)}[flavour]
    return np.isin(np.abs(raw.lepton_id), codes)


def jet_resolution(raw: RawEvents, config: Config) -> np.ndarray:
    """The relative r.m.s. width of the transfer function's two Gaussians, at each jet's energy."""
    model = config.detector.jets
    eta = np.nan_to_num(np.abs(raw.jets.eta))
    energy = np.nan_to_num(raw.jets.pt, nan=1.0).clip(1) * np.cosh(eta.clip(max=10))
    is_b = _jets_of_flavour(raw, "b").astype(int)
    rows = np.array([model.light, model.b])[is_b, np.searchsorted(model.eta_edges, eta, "right")]
    _, core, _, tail, share = jet_shape(np.moveaxis(rows, -1, 0), energy)  # type: ignore[arg-type]
    return np.minimum(np.sqrt((1 - share) * core**2 + share * tail**2) / energy, _WIDEST)


def lepton_resolution(raw: RawEvents, config: Config) -> np.ndarray:
    """The model's relative width at each lepton's energy."""
    model = config.detector.leptons
    is_muon = np.abs(raw.lepton_id) == 13
    first, constant = np.moveaxis(
        np.array([model.electron, model.muon])[is_muon.astype(int)], -1, 0
    )
    pt = np.nan_to_num(raw.leptons.pt, nan=1.0).clip(1)
    energy = pt * np.cosh(np.nan_to_num(raw.leptons.eta).clip(-10, 10))
    curved = is_muon & (model.muon_variable == "curvature")
    return np.minimum(np.hypot(first * np.where(curved, pt, energy**-0.5), constant), _WIDEST)


def _gaussians(objects: Objects, seed: int, number: int = 0) -> np.ndarray:
    bits = [np.nan_to_num(x).astype(np.float64).view(np.int64) for x in (objects.eta, objects.phi)]
    return ndtri(uniform(hash_rows([*bits, np.array([seed]), np.array([number])])))


def amounts(
    change: Change, objects: Objects, chosen: np.ndarray, flavour: np.ndarray | None = None
) -> np.ndarray:
    """The change's amount for each object, and 0 for those that it leaves alone."""
    chosen = chosen & objects.present
    for ends, values in ((change.pt, objects.pt), (change.eta, np.abs(objects.eta))):
        if ends:
            chosen = chosen & (values >= ends[0]) & (values < ends[1])
    found = np.where(chosen, change.amount, 0.0)
    if change.correction:
        given = {"pt": objects.pt, "eta": objects.eta, "phi": objects.phi}
        given["abs_eta"] = np.abs(objects.eta)
        given |= {} if flavour is None else {"flavour": flavour}
        found[chosen] *= corrections.evaluate(change, {k: v[chosen] for k, v in given.items()})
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
    sized: list[tuple[Change, np.ndarray]], sigma: np.ndarray, z: np.ndarray, direction: Direction
) -> Exponents:
    shifted, variance = np.zeros(z.shape), np.zeros(z.shape)
    for change, amount in sized:
        if change.kind == "scale":
            shifted += np.log1p(direction.scale * amount)
        elif change.kind == "resolution":
            variance += sigma**2 * ((1 + amount) ** 2 - 1)
        else:
            variance += amount**2
    return Exponents(shifted - variance / 2, direction.smear * np.sqrt(variance) * z)


def jet_exponents(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config, seed: int
) -> Exponents:
    sized = [
        (c, amounts(c, raw.jets, _jets_of_flavour(raw, c.flavour), true_flavours(raw)))
        for c in systematic.jets
    ]
    return _exponents(sized, jet_resolution(raw, config), _gaussians(raw.jets, seed), direction)


def with_jets(raw: RawEvents, x: Exponents) -> RawEvents:
    factor = np.exp(x.shifted + x.smeared)
    jets = replace(raw.jets, pt=raw.jets.pt * factor)
    varied = replace(raw, jets=jets, jet_mass=raw.jet_mass * factor)
    return with_missing_less(varied, jets.pt - raw.jets.pt, jets.phi)


def _with_leptons(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config, seed: int
) -> RawEvents:
    sized = [
        (c, amounts(c, raw.leptons, _leptons_of_flavour(raw, c.flavour)))
        for c in systematic.leptons
    ]
    x = _exponents(sized, lepton_resolution(raw, config), _gaussians(raw.leptons, seed), direction)
    leptons = replace(raw.leptons, pt=raw.leptons.pt * np.exp(x.shifted + x.smeared))
    varied = replace(raw, leptons=leptons)
    return with_missing_less(varied, leptons.pt - raw.leptons.pt, leptons.phi)


def _with_met(raw: RawEvents, systematic: Systematic, direction: Direction, seed: int) -> RawEvents:
    """Its size is scaled, and each component is smeared by so many GeV."""
    pt, phi = raw.met_pt[:, None], raw.met_phi[:, None]
    met = Objects(np.ones(pt.shape, bool), pt, np.zeros(pt.shape), phi)
    factor, variance = np.ones(pt.shape), np.zeros(pt.shape)
    for change in systematic.met:
        amount = amounts(change, met, met.present)
        if change.kind == "scale":
            factor *= 1 + direction.scale * amount
        else:
            variance += amount**2
    z = np.hstack([_gaussians(met, seed, axis) for axis in (0, 1)])
    noise = direction.smear * np.sqrt(variance) * z
    axes = np.broadcast_to([0, np.pi / 2], noise.shape)
    return with_missing_less(replace(raw, met_pt=(pt * factor)[:, 0]), noise, axes)


def varied(
    raw: RawEvents, systematic: Systematic, direction: Direction, config: Config, seed: int
) -> RawEvents:
    """The events with all of a variation's changes."""
    if systematic.met:
        raw = _with_met(raw, systematic, direction, seed)
    if systematic.leptons:
        raw = _with_leptons(raw, systematic, direction, config, seed)
    if systematic.jets:
        raw = with_jets(raw, jet_exponents(raw, systematic, direction, config, seed))
    return raw
