"""A drawn event of either process as it is measured and selected."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxme.detector.acceptance import JetLists, passes_selection, separation_squared
from jaxme.detector.events import Events, lepton_fields
from jaxme.detector.recoil import draw_vector
from jaxme.detector.transfer import draw_stray_pt
from jaxme.physics.couplings import Z_MASS
from jaxme.physics.vectors import FourVector, transverse
from jaxme.processes.dilepton.radiation import Radiated
from jaxme.processes.model import Model
from jaxme.processes.smearing import measured_jet, measured_lepton
from jaxme.qmc.fusion import pin
from jaxme.settings.selection import Selection

OBSERVATION_DIMENSION = 10
#: Where the selection asks for tags, a rare one is drawn this often, with a weight.
_LEAST_TAG_CHANCE = 0.35
Direction = tuple[Array, Array]  # eta and phi


class Truth(NamedTuple):
    """Pairs of what makes the leptons, the positive first, and the two jets."""

    leptons: tuple[FourVector, FourVector]
    flavours: tuple[Any, Any]  # 0 for an electron and 1 for a muon. They may have leading axes.
    partons: tuple[FourVector, FourVector]
    is_b: tuple[Any, Any]
    roles: tuple[int, int]  # Only a jet that has one can be a stray one instead.


class Observed(NamedTuple):
    """The weight has the axes of the flavours and of k, and is zero if the event fails a cut."""

    weight: Array
    columns: dict[str, list[Any]]


def _direction(p: FourVector) -> Direction:
    return pin((jnp.arcsinh(p.z / transverse(p)), jnp.arctan2(p.y, p.x)))


def _jet(model: Model, truth: Truth, i: int, eta: Array, kjes: Any, u: Array) -> tuple[Array, ...]:
    """Its pT at k = 1, its tag, its role, and a weight."""
    parton = truth.partons[i]
    # Soft partons abound in Z + jets. Left to chance, the few that pass would have huge weights.
    least = None if truth.roles[i] else model.config.selection.jet_pt * jnp.cosh(eta) / kjes.max()
    energy, weight = measured_jet(model, parton.e, abs(eta), truth.is_b[i], u[0], least)
    pt = energy * transverse(parton) / parton.e
    stray = jnp.zeros_like(pt, bool)
    if truth.roles[i] and model.config.detector.stray.fraction > 0:
        stray = u[1] < model.detector.stray[0]
        pt = jnp.where(
            stray, draw_stray_pt(model.detector.stray, u[1] / model.detector.stray[0]), pt
        )
    rate = jnp.where(truth.is_b[i] & ~stray, model.detector.tags[1], model.detector.tags[0])
    chance = rate
    if model.config.selection.min_tags and not truth.roles[i]:
        chance = jnp.where(rate > 0, jnp.maximum(rate, _LEAST_TAG_CHANCE), 0)
    tagged = u[2] < chance
    weight = weight * jnp.where(tagged, rate, 1 - rate) / jnp.where(tagged, chance, 1 - chance)
    return pin((pt, tagged, jnp.where(stray, 0, truth.roles[i]), weight))


def _passes_pair_cuts(
    cuts: Selection, truth: Truth, pt: list[Array], axes: list[Direction]
) -> Array:
    (eta, phi), (other_eta, other_phi) = axes
    opening = pin(2 * (jnp.cosh(eta - other_eta) - jnp.cos(phi - other_phi)))
    apart = pin(separation_squared(eta, phi, other_eta, other_phi) > cuts.delta_r**2)
    mass = jnp.sqrt(jnp.maximum(pt[0] * pt[1] * opening, 0))
    near_z = (truth.flavours[0] == truth.flavours[1]) & (abs(mass - Z_MASS) < cuts.z_window)
    return apart & (mass > cuts.lepton_pair_mass) & ~near_z


def observe(model: Model, truth: Truth, radiated: Radiated, kjes: Any, u: Array) -> Observed:
    """From ``OBSERVATION_DIMENSION`` uniform numbers. ``detector.recoil`` has the missing pT."""
    cuts = model.config.selection
    axes = [_direction(p) for p in (*truth.leptons, *truth.partons)]
    lepton_pt = [
        pin(measured_lepton(model, p, flavour, u[i]) * transverse(p) / p.e)
        for i, (p, flavour) in enumerate(zip(truth.leptons, truth.flavours, strict=True))
    ]
    each = [_jet(model, truth, i, axes[2 + i][0], kjes, u[2 + 3 * i : 5 + 3 * i]) for i in range(2)]
    unscaled, tagged, roles, weights = zip(*each, strict=True)
    jet_pt = [kjes * pt for pt in unscaled]

    noise = draw_vector(model.detector.met, u[8], u[9])
    met = []
    for q, error, part_fn in zip(radiated.recoil, noise, (jnp.cos, jnp.sin), strict=True):
        units = pin([part_fn(phi) for _, phi in axes])
        seen = sum(pt * unit for pt, unit in zip((*lepton_pt, *jet_pt), units, strict=True))
        met.append(pin(q + error) - seen)

    def with_radiation(own: Any, others: Array) -> Array:
        return jnp.concatenate([jnp.stack(own), others])

    jets = JetLists(
        present=with_radiation([jnp.ones_like(tagged[0])] * 2, radiated.present),
        pt=[*jet_pt, *radiated.pt],
        eta=with_radiation([eta for eta, _ in axes[2:]], radiated.eta),
        phi=with_radiation([phi for _, phi in axes[2:]], radiated.phi),
        tagged=with_radiation(tagged, radiated.tagged),
    )
    passed = _passes_pair_cuts(cuts, truth, lepton_pt, axes[:2])
    for flavour, pt, axis in zip(truth.flavours, lepton_pt, axes, strict=False):
        passed &= passes_selection(cuts, flavour, (pt, *axis), jets, met[0] ** 2 + met[1] ** 2)
    columns: dict[str, list[Any]] = {
        "lepton_pt": lepton_pt,
        "lepton_eta": [eta for eta, _ in axes[:2]],
        "lepton_phi": [phi for _, phi in axes[:2]],
        "lepton_parton_energy": [p.e for p in truth.leptons],
        **{f"jet_{name}": list(values) for name, values in jets._asdict().items()},
        "role": list(roles),
        "energy": [p.e for p in truth.partons],
        "met": met,
        "pair": list(radiated.recoil),
    }
    return Observed(jnp.where(passed, weights[0] * weights[1], 0), columns)


def as_events(columns: dict[str, np.ndarray], lepton_id: np.ndarray) -> Events:
    """From the columns of ``observe`` as (events, parts), and the leptons' codes."""
    by_pt = np.argsort(-columns["lepton_pt"], axis=1)
    parts = {name: columns[f"lepton_{name}"] for name in ("pt", "eta", "phi", "parton_energy")}
    leptons = {k: np.take_along_axis(v, by_pt, 1) for k, v in (parts | {"id": lepton_id}).items()}
    present = columns["jet_present"] > 0
    order = np.argsort(np.where(present, -columns["jet_pt"], np.inf), axis=1)

    def jets(values: np.ndarray, absent: float = np.nan) -> np.ndarray:
        spare = ((0, 0), (0, present.shape[1] - values.shape[1]))
        padded = np.pad(values, spare, constant_values=absent)
        return np.take_along_axis(np.where(present, padded, absent), order, axis=1)

    return Events(
        event=np.zeros(len(order), np.int64),
        weight=np.ones(len(order)),
        **lepton_fields(**leptons),
        met_pt=np.hypot(*columns["met"].T),
        met_phi=np.arctan2(columns["met"][:, 1], columns["met"][:, 0]),
        jet_pt=jets(columns["jet_pt"]),
        jet_eta=jets(columns["jet_eta"]),
        jet_phi=jets(columns["jet_phi"]),
        jet_mass=jets(np.zeros(order.shape)),
        jet_btag=jets(columns["jet_tagged"], 0) > 0,
        jet_role=jets(columns["role"], 0).astype(np.int8),
        jet_parton_energy=jets(np.where(columns["role"] > 0, columns["energy"], np.nan)),
        pair_pt=np.hypot(*columns["pair"].T),
    )


def lepton_codes(flavours: np.ndarray) -> np.ndarray:
    """PDG codes as (events, 2), from (2, events) flavours with the positive lepton first."""
    return (11 + 2 * flavours.T.astype(np.int64)) * np.array([-1, 1])


def allowed_flavours(cuts: Selection) -> list[int]:
    return [number for number, name in enumerate(("electron", "muon")) if name in cuts.leptons]
